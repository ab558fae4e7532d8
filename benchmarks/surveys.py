"""Surveys with O3a's segments and noise curves, and their upper limits."""

import json

import numpy as np
from astropy.table import Table

import cwslide
from benchmarks.limits import with_lalsuite_signal
from benchmarks.measure import ours, process, ratio, search
from benchmarks.trust import is_at, random_signal
from cwslide.pipeline.report import survey_tables
from cwslide.pipeline.search.finished import open_finished
from cwslide.pipeline.settings.display import show_duration
from cwslide.pipeline.studies.injection.recovery import box_round, is_of
from cwslide.pipeline.studies.injection.small_search import search_injected
from cwslide.pipeline.studies.injection.trials import Trial
from tests.helpers import SHARED, random_source, write_toml

O3A = {
    "segments": {name: str(SHARED / f"segments/o3a_{name}.txt") for name in ("H1", "L1")},
    "asd": {name: str(SHARED / f"asd/o3a_{name}.txt.gz") for name in ("H1", "L1")},
}
SPIN = {"f1dot": [-1e-9, 0.0]}


def settings(folder, low, high, wanted, **more):
    """Return the settings of a search of the whole sky from `low` to `high` Hz, in data that are made on demand."""
    simulation = write_toml(folder / "sim.toml", O3A | {"freq": [low - 1, high + 1], "seed": 1} | more)
    return {"data": {"simulation": str(simulation)}, "space": {"freq": [low, high], **SPIN}, "search": wanted}


def o3a(folder, repeats):
    """The whole run and the whole sky, planned but not searched."""
    path = write_toml(folder / "survey.toml", settings(folder, 20, 1000, {"budget": "300 yr"}))
    usage = process(ours("plan", path, "--out", folder / "plan.toml"))
    made = cwslide.plan(folder / "plan.toml", pilot=True)
    print(*("  ".join(row) for row in survey_tables.tiers(made).rows), sep="\n")
    print(
        f"planned in {usage.wall:.0f} s (120) and {usage.memory / 1e9:.2f} GB (2), for "
        f"{show_duration(made['cpu_seconds'])}"
    )
    for band in made["pilot"]["bands"]:
        measured = band["cpu_seconds"] / band["expected_cpu_seconds"]
        error = band["error"] / band["expected_cpu_seconds"]
        print(f"at {band['freq'][0]:.0f} Hz the pilot is {measured:.2f} +- {error:.2f} of the plan")


def searched(folder, rng, duration, budget, *options):
    """Search from 20 to 60 Hz, with ten lines and ten sources. Return the settings, the usage and the summary."""
    signals = [random_signal(rng, low, low + 3.5, rng.uniform(22, 40)) for low in np.arange(21, 58, 3.8)]
    lines = [
        {
            "detector": [["H1"], ["L1"], ["H1", "L1"]][k % 3],
            "freq": freq,
            "snr": rng.uniform(2, 30),
            "wander": 1e-4 * (k % 2),
        }
        for k, freq in enumerate(rng.uniform(20, 60, 10).tolist())
    ]
    config = settings(folder, 20, 60, {"budget": budget}, duration=duration, signal=signals, line=lines)
    usage, summary = search(folder, config, *options)
    hits = sum(any(is_at(found, signal) for found in summary["detections"]) for signal in signals)
    counts = {key: len(summary[key]) for key in ("detections", "outside", "vetoed", "disturbed", "bands", "tiers")}
    print(f"{hits} of the 10 found; {counts}; {usage.cpu:.0f} s of CPU and {usage.memory / 1e9:.2f} GB", flush=True)
    return config, usage, summary


def report_limits(folder):
    """Print where a run's limits hold, and return their table."""
    found = json.loads((folder / "out" / "limits.json").read_text())
    table = Table.read(folder / "out" / "limits.ecsv")
    print(survey_tables.limits_outlook(found), f"The worst error is {np.nanmax(table['h0_error'] / table['h0']):.1%}.")
    return table


def long_survey(folder, repeats):
    """60 days with a budget of two hours, and what its limits cost beside that."""
    _, usage, _ = searched(folder, np.random.default_rng(6), "60 d", "2 h")
    limits = process(ours("limits", folder / "out"))
    report_limits(folder)
    ratio("the search's CPU over the limits'", usage.cpu, limits.cpu, 1, "min", 1 / 60)


def survey(folder, repeats):
    """20 days; then its limits, against LALSuite's injections."""
    rng = np.random.default_rng(5)
    config, _, summary = searched(folder, rng, "20 d", 40, "--threads", 1)
    from_tiers = cwslide.plan(summary["config"])
    top = summary["config"]["tier"][-1]["stage"]
    for stages in (top, summary["config"]["tier"][-2]["stage"]):
        stages = [{key: value for key, value in stage.items() if key != "threshold"} for stage in stages]
        one = cwslide.plan(config | {"stage": stages, "search": {"budget": from_tiers["cpu_seconds"], "ladder": False}})
        print(
            f"mean depth {from_tiers['expected_depth']:.1f} for {from_tiers['cpu_seconds']:.0f} s; one plan gives "
            f"{one['expected_depth']:.1f} for {one['cpu_seconds']:.0f} s"
        )
    cwslide.limits(folder / "out", threads=1)
    table = report_limits(folder)
    held = table[np.isfinite(table["h0"])]
    clean = held[held["status"] == "clean"]
    blanked = held[held["status"] == "blanked"]
    chosen = {"clean": clean[-1], "steep": clean[0], "beside a line": blanked[np.argmin(blanked["depth"])]}
    count = round(200 * repeats / 3)
    for name, row in chosen.items():
        found = count_found(folder, summary, row, count, rng)
        print(f"{name}, {row['freq_low']:.2f} Hz: {found} of {count} recovered (target 95%)", flush=True)


def count_found(folder, summary, row, count, rng):
    """Return how many sources at a band's limit are found, once LALSuite has made them and they are in its data."""
    index = [band["freq"][0] for band in summary["bands"]].index(row["freq_low"])
    with open_finished(folder / "out", 1, None, False) as driver:
        planned = driver.search
    raw = planned.band(index)
    found = 0
    for number in range(count):
        source = random_source(rng, rng.uniform(row["freq_low"], row["freq_high"]), summary["ref_time"], h0=row["h0"])
        injected = with_lalsuite_signal(raw, source)
        box = box_round(injected, Trial(0, "h0", 1.0, number), source)
        detections = search_injected(planned, injected, box).detections
        found += any(is_of(raw, detection, source) for detection in detections)
    return found


def many_bands(folder, repeats):
    """Memory at ten times the band."""
    for width in (2, 20):
        config = settings(folder, 100, 100 + width, {"snr": 40, "band_width": 0.1}, duration="5 d")
        config["space"] |= {"alpha": [2.0, 2.2], "delta": [0.2, 0.4]}
        usage, summary = search(folder, config, "--threads", 1)
        print(f"{len(summary['bands'])} bands: {usage.memory / 1e9:.2f} GB, {usage.cpu:.0f} s", flush=True)
