"""Workload W3: a year of gappy data at 600 Hz and the whole sky, beside release 0.1.0."""

import itertools
import time

import numpy as np

import cwslide
from benchmarks import release
from benchmarks.measure import ours, process, ratio
from cwslide.pipeline.report.tables import show_segments
from cwslide.pipeline.settings.display import show_duration
from tests.helpers import DAY, simulated, write_toml

SPACE = {"freq": [600.0, 600.05], "f1dot": [-1e-9, 0.0]}
KEYS = ("segments", "segment_length", "mismatch", "coarse_mismatch", "method")
GIVEN = [(36, 3.2 * DAY, 0.45, 0.2, "resample"), (30, 7.5 * DAY, 0.4, 0.4, "dirichlet")]


def data(folder, seed=6):
    return {
        "data": {"files": [simulated(folder / f"{seed}.h5", 365, 599.75, 600.3, seed=seed, duty_cycle=0.75)]},
        "space": SPACE,
    }


def w3(folder, repeats):
    """Ours is a pilot. The release's is its plan's counts, times the seconds of a sample of each stage."""
    config, old = data(folder), release.install(folder)
    cwslide.plan(config | {"space": SPACE | {"alpha": 1, "delta": 0}, "search": {"snr": 30}})  # compiles the kernels
    for snr, target in [(25.9, 10), (21.3, 50)]:
        path = write_toml(folder / "search.toml", config | {"search": {"snr": snr}})
        theirs = release.run(old, "-m", "cwslide", "plan", path, "--json")
        steps = theirs["stages"] + theirs["followup"]
        # A step that takes it minutes for one candidate is left out, which can only understate its cost.
        each = [step["cpu_seconds"] / before["expected_candidates"] for before, step in itertools.pairwise(steps)]
        timed = release.probe(old, str(path), steps[: [*(np.array(each) < 3), False].index(False) + 1], 8)
        seconds = timed["sweep"] * steps[0]["templates"]
        seconds += sum(one * step["expected_candidates"] for one, step in zip(timed["refine"], steps, strict=False))
        usage = process(ours("plan", path, "--out", folder / f"{snr}.toml"))
        made = cwslide.plan(folder / f"{snr}.toml", pilot=True)
        pilot = made["pilot"]
        print(
            f"snr {snr}: {', '.join(map(show_segments, made['stages']))}; the release's "
            f"{', '.join(map(show_segments, steps))}"
        )
        ratio("  the release's cost over ours", seconds / DAY, pilot["cpu_seconds"] / DAY, target, "d")
        counts = np.array([step["expected_candidates"] for step in made["stages"]])
        print(
            f"  forecast over pilot {made['cpu_seconds'] / pilot['cpu_seconds']:.2f} (within 25%), of which the "
            f"pilot's error is {pilot['error'] / pilot['cpu_seconds']:.0%}; candidates forecast "
            f"{counts.round().tolist()}, found {np.round(pilot['candidates']).tolist()}; planned in {usage.wall:.0f} "
            f"s (30) and {usage.memory / 1e9:.2f} GB",
            flush=True,
        )


def w3_injections(folder, repeats):
    plan = cwslide.plan(data(folder) | {"search": {"snr": 25.9}})["config"]
    began = time.process_time()
    found = cwslide.campaign(plan, folder / "campaign", injections=100 * repeats, snr=25.9, threads=1)
    (level,) = found["levels"]
    print(
        f"{level['recovered']} of {level['injections']} recovered, against {found['planned_efficiency']:.1%} "
        f"planned, at {(time.process_time() - began) / level['injections']:.1f} s each (3); lost at {level['lost']}"
    )


def w3_kernels(folder, repeats):
    config, old = data(folder) | {"search": {"snr": 25.9}}, release.install(folder)
    stages = [dict(zip(KEYS, stage, strict=True)) for stage in GIVEN]
    runs = [[release.probe(where, config, stages, 5) for where in (old, release.ROOT)] for _ in range(repeats)]
    for key, label, target in [
        ("sums", "track sums", 2.5),
        ("demod", "demodulation", None),
        ("sweep", "the sweep", 2.2),
    ]:
        ratio(f"{label}, per template", *([run[k][key] for run in runs] for k in (0, 1)), target, "ns", 1e9)
    ratio("refinement, per candidate", *([run[k]["refine"][0] for run in runs] for k in (0, 1)), 4, "ms", 1e3)


def w3_targets(folder, repeats):
    """With the reference timings, so that only the optimizer and the data differ."""
    targets, costs = np.geomspace(18, 35, 12).round(1).tolist(), []
    for seed in range(6, 6 + repeats):
        config = data(folder, seed)
        costs.append(
            [cwslide.plan(config | {"search": {"snr": snr, "calibrate": False}})["cpu_seconds"] for snr in targets]
        )
        print(f"seed {seed}: {', '.join(map(show_duration, costs[-1]))}", flush=True)
    spread = np.abs(np.array(costs) / np.mean(costs, axis=0) - 1).max(axis=0)
    print(
        f"over {targets}: cost rises {np.sum(np.diff(costs) > 0)} times (0); the seeds are within {spread.round(2)} "
        "of their mean"
    )
    for k in (2, 6, 10):
        bought = cwslide.plan(config | {"search": {"budget": costs[-1][k], "calibrate": False}})["snr"]
        print(f"the cost of snr {targets[k]} buys {bought:.2f}: {bought / targets[k] - 1:+.1%} (2%)", flush=True)


def mirror(folder, repeats):
    """90 days, of which one half is three times as noisy."""
    costs = []
    for levels in [(3e-23, 1e-23), (1e-23, 3e-23)]:
        halves = zip((1238166018, 1242054018), levels, strict=True)
        files = [simulated(folder / f"{t}.h5", 45, 99.8, 100.25, seed=t, start=t, sqrt_sn=level) for t, level in halves]
        where = {"freq": [100.0, 100.05], "f1dot": [-1e-9, 0.0]}
        costs.append(
            cwslide.plan({"data": {"files": files}, "space": where, "search": {"snr": 15, "calibrate": False}})[
                "cpu_seconds"
            ]
        )
    print(
        f"a noisy start costs {costs[0]:.3g} s, and a noisy end {costs[1]:.3g} s: {costs[0] / costs[1] - 1:+.0%} (15%)"
    )
