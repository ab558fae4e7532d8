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


def borne_out(folder, config, injections=100, **strength):
    """Print a plan's pilot beside its forecast, and how many injections of that strength are found.

    Return the plan with its pilot, and the number found.
    """
    made = cwslide.plan(config, pilot=True)
    pilot = made["pilot"]
    show(tables.plan(made))
    print(
        f"the pilot is {pilot_ratio(made)} of the forecast (within 25%), with the candidates "
        f"{[f'{count:.2g}' for count in pilot['candidates']]}",
        flush=True,
    )
    began = time.process_time()
    found = cwslide.campaign(config, folder / "campaign", injections=injections, overwrite=True, threads=1, **strength)
    (level,) = found["levels"]
    print(
        f"{level['recovered']} of {injections} found at {strength}, in "
        f"{(time.process_time() - began) / injections:.1f} s each; lost at {level['lost']}",
        flush=True,
    )
    return made, level["recovered"]


def pilot_ratio(made):
    """Return a pilot's CPU time over its plan's forecast, with its error, as text."""
    pilot = made["pilot"]
    ratio = f"{pilot['cpu_seconds'] / made['cpu_seconds']:.2f}"
    if not pilot["error"]:  # it ran every unit
        return ratio
    return f"{ratio} ± {pilot['error'] / made['cpu_seconds']:.2f}"


def one_band(made, low, high):
    """Return the tier of a plan that holds some frequencies, and the settings that search only those with its plan."""
    index = next(index for index, tier in enumerate(made["tiers"]) if tier["freq"][1] > low)
    config = made["config"]
    band = {"freq": [low, high]}
    return made["tiers"][index], config | {"tier": [config["tier"][index] | band], "space": config["space"] | band}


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
        config = paper_search(folder, 20, 1000)
        made = cwslide.plan(config | {"search": config["search"] | {"rescore": False}})  # as the paper has it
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
            tier, band = one_band(made, 500, 500.1)
            borne_out(folder, band, depth=tier["expected_depth"])
