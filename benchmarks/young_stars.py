"""The paper's own search, and the searches of two supernova remnants in O3a."""

import time
import warnings

import cwslide
from benchmarks.measure import ours, process
from benchmarks.surveys import O3A
from cwslide.pipeline.report import survey_tables, tables
from cwslide.pipeline.settings.display import show_duration
from tests.helpers import write_toml

PAPER_DATA = {"detectors": ["H1"], "freq": [5.0, 1100.0], "duration": "365 d", "t_sft": 900, "sqrt_sn": 1e-23}
PAPER_SNR = 39.7
REMNANTS = {
    "Cas A": {"alpha": 6.12377, "delta": 1.02646, "tau_min": "300 yr"},
    "Vela Jr": {"alpha": 2.32139, "delta": -0.80805, "tau_min": "700 yr"},
}


def paper_search(folder, low, high):
    simulation = write_toml(folder / "sim.toml", PAPER_DATA)
    space = {"freq": [low, high], "tau_min": "40 yr"}
    return {"data": {"simulation": str(simulation)}, "space": space, "search": {"snr": PAPER_SNR}}


def show(table):
    print(*("  ".join(row) for row in [table.headings, *table.rows]), sep="\n", flush=True)


def borne_out(folder, config, **strength):
    """Print a plan's pilot beside its forecast, and how many of 100 injections of that strength are found."""
    made = cwslide.plan(config, pilot=True)
    pilot = made["pilot"]
    show(tables.plan(made))
    print(
        f"the pilot is {pilot['cpu_seconds'] / made['cpu_seconds']:.2f} +- {pilot['error'] / made['cpu_seconds']:.2f} "
        f"of the forecast (within 25%), with the candidates {[f'{count:.2g}' for count in pilot['candidates']]}",
        flush=True,
    )
    began = time.process_time()
    (level,) = cwslide.campaign(config, folder / "campaign", injections=100, overwrite=True, threads=1, **strength)[
        "levels"
    ]
    print(
        f"{level['recovered']} of 100 found at {strength}, in {(time.process_time() - began) / 100:.1f} s each; "
        f"lost at {level['lost']}",
        flush=True,
    )


def paper_bands(folder, repeats, frequencies=(100, 800)):
    """A tenth of a hertz of the paper's search."""
    for freq in frequencies:
        path = write_toml(folder / "search.toml", paper_search(folder, freq, freq + 0.1))
        usage = process(ours("plan", path, "--out", folder / f"{freq}.toml"))
        print(f"at {freq} Hz: planned in {usage.wall:.0f} s (60) and {usage.memory / 1e9:.2f} GB (2)")
        with warnings.catch_warnings(action="ignore"):
            borne_out(folder, folder / f"{freq}.toml", snr=PAPER_SNR)


def paper_whole(folder, repeats):
    """All of the paper's search, planned. The table has the highest tier's stages, and the counts of all the tiers."""
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        made = cwslide.plan(paper_search(folder, 20, 1000))
    show(survey_tables.tiers(made))
    show(tables.plan(made))
    flop = sum(stage["flop"] for _, stage in tables.steps(made))
    print(f"{flop:.2g} flop in {show_duration(made['cpu_seconds'])}; planned in {time.process_time() - began:.0f} s")


def remnants(folder, repeats, names=REMNANTS):
    """Each in its published space, with 100 CPU years. A tenth of a hertz at 500 Hz then bears out its tier's plan."""
    simulation = write_toml(folder / "sim.toml", O3A | {"freq": [19, 980], "seed": 7})
    for name in names:
        space = REMNANTS[name] | {"freq": [20, 976], "braking_index": [0, 5]}
        config = {"data": {"simulation": str(simulation)}, "space": space, "search": {"budget": "100 yr"}}
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            made = cwslide.plan(config)
            show(survey_tables.tiers(made))
            depths = [tier["expected_depth"] for tier in made["tiers"]]
            print(
                f"{name}: {show_duration(made['cpu_seconds'])} (100 yr), at depths from {min(depths):.1f} (85) to "
                f"{max(depths):.1f}; planned in {time.process_time() - began:.0f} s"
            )
            index = next(index for index, tier in enumerate(made["tiers"]) if tier["freq"][1] > 500)
            band = made["config"] | {"tier": [made["config"]["tier"][index] | {"freq": [500, 500.1]}]}
            band["space"] = band["space"] | {"freq": [500, 500.1]}
            borne_out(folder, band, depth=depths[index])
