"""The planner on random problems, against pilots, and the paper's claim that more stages cost less."""

import time
import warnings
from unittest import mock

import numpy as np

import cwslide
from benchmarks.random_problems import random_problem, random_target
from cwslide.pipeline.report import tables
from tests.helpers import simulated

SPIN = {"f1dot": [-1e-9, 0.0]}
COUNTED = 20  # candidates that a pilot must see or expect in a stage, for their number to be compared


def planned(config, **search):
    """Return the plan of a problem for a target, or the message that refuses it. A warning of NumPy's is an error."""
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        try:
            return cwslide.plan(config | {"search": config["search"] | search})
        except cwslide.InputError as refusal:
            return str(refusal)


def random_plans(folder, repeats, seeds=range(100)):
    """Each problem must get a plan within its budget and its memory, or a refusal."""
    refused = over = 0
    for seed in seeds:
        target = random_target(seed)
        began = time.process_time()
        made = planned(random_problem(folder, seed), **target)
        if isinstance(made, str):
            refused += 1
            print(f"{seed}: refused: {made}", flush=True)
            continue
        memory = max(stage["memory_bytes"] for _, stage in tables.steps(made))
        over += made["cpu_seconds"] > target.get("budget", np.inf) or memory > made["config"]["search"]["memory"]
        asked = ", ".join(f"{key} {value:.3g}" for key, value in target.items())
        print(
            f"{seed}: {asked}: {made['cpu_seconds']:.3g} s, {memory / 1e9:.2f} GB, {made['detection_probability']:.0%} "
            f"found, in {len(made['stages'])} stages; planned in {time.process_time() - began:.0f} s",
            flush=True,
        )
    print(f"of {len(seeds)}, {refused} were refused, and {over} are over their budget or memory (0)")


def random_targets(folder, repeats, seeds=range(24)):
    """The cost must not rise with the SNR, and a plan's cost must buy its SNR."""
    rises = 0
    misses = []
    for seed in seeds:
        config = random_problem(folder, seed)
        snrs = np.random.default_rng(seed).uniform(12, 22) * np.array([1, 1.05, 1.3])
        plans = [planned(config, snr=snr) for snr in snrs]
        if any(isinstance(made, str) for made in plans):
            continue
        costs = np.array([made["cpu_seconds"] for made in plans])
        rises += np.sum(np.diff(costs) > 0)
        misses.append(planned(config, budget=costs[0])["snr"] / plans[0]["snr"] - 1)
        is_free = bool(costs[0] == costs[-1])
        print(
            f"{seed}: snr {snrs.round(1)} cost {costs} s; the first buys {misses[-1]:+.1%}",
            "(free)" * is_free,
            flush=True,
        )
        if is_free:  # its cost buys the most sensitive of the searches that are alike, which is no worse
            misses[-1] = max(misses[-1], 0)
    print(
        f"the cost rose {rises} times (0); {np.sum(np.abs(misses) > 0.02)} of {len(misses)} budgets missed by over 2%"
    )


def random_pilots(folder, repeats, seeds=range(100), count=20):
    """Pilots of the first problems whose plans take over a second. Each pilot has 12 s, and not its usual minute."""
    ratios = []
    factors = []
    for seed in seeds:
        made = planned(random_problem(folder, seed), **random_target(seed))
        if isinstance(made, str) or made["cpu_seconds"] < 1:
            continue
        with mock.patch("cwslide.pipeline.studies.pilot.PILOT_SECONDS", 12.0), warnings.catch_warnings(action="ignore"):
            pilot = cwslide.plan(made["config"], pilot=True)["pilot"]
        ratios.append(pilot["cpu_seconds"] / made["cpu_seconds"])
        expected = np.array([stage["expected_candidates"] for _, stage in tables.steps(made)])
        found = np.array(pilot["candidates"])
        is_counted = np.maximum(expected, found) * min(12 / made["cpu_seconds"], 1) > COUNTED
        factors.append((found / expected)[is_counted])
        print(
            f"{seed}: {made['cpu_seconds']:.3g} s; pilot {ratios[-1]:.2f} of it; candidates {factors[-1].round(2)}",
            flush=True,
        )
        if len(ratios) == count:
            break
    factors = np.concatenate(factors)
    print(
        f"{np.sum(np.abs(np.array(ratios) - 1) <= 0.25)} of {len(ratios)} pilots are within 25%: {min(ratios):.2f} "
        f"to {max(ratios):.2f}; {np.sum((factors >= 0.5) & (factors <= 2))} of {len(factors)} counts of candidates are "
        f"within a factor of 2, from {factors.min():.2f} to {factors.max():.2f}"
    )


def calibrations(folder, repeats):
    """The forecasts of one plan under five calibrations in a row."""
    config = {
        "data": {"files": [simulated(folder / "data.h5", 60, 99.9, 100.15)]},
        "space": {"freq": [100.0, 100.05], **SPIN},
        "search": {"snr": 14},
    }
    saved = cwslide.plan(config)["config"]
    seconds = np.array([cwslide.plan(saved, recalibrate=True)["cpu_seconds"] for _ in range(5)])
    print(f"{seconds.round(2)} s: the greatest is {seconds.max() / seconds.min() - 1:.0%} over the least (15%)")


def stages(folder, repeats):
    """The best one, two and three stages for one target, each with its measured time and efficiency."""
    files, snr = simulated(folder / "data.h5", 30, 99.9, 100.2), 14
    for count in (1, 2, 3):
        config = {
            "data": {"files": [files]},
            "space": {"freq": [100.0, 100.1], **SPIN},
            "search": {"snr": snr, "stages": count},
        }
        planned = cwslide.plan(config)["config"]
        found = cwslide.search(planned, threads=1).summary
        level = cwslide.campaign(planned, folder / f"campaign{count}", injections=40 * repeats, snr=snr)["levels"][0]
        print(
            f"{', '.join(map(tables.show_segments, found['stages']))}: {found['cpu_seconds']:.1f} s, "
            f"{level['recovered']} of {level['injections']} recovered",
            flush=True,
        )
