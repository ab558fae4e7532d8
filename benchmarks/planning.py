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


def random_plans(folder, repeats, seeds=range(100), most_checked=20):
    """Each problem must get a plan within its budget and its memory, or a refusal.

    The first plans that take over a second are also piloted, and every other one of those is planned for other targets.
    """
    refused = over = 0
    pilots = []
    targets = []
    for seed in seeds:
        config = random_problem(folder, seed)
        target = random_target(seed)
        began = time.process_time()
        made = planned(config, **target)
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
        if made["cpu_seconds"] > 1 and len(pilots) < most_checked:
            pilots.append(piloted(made))
            if made["snr"] and 2 * len(targets) < len(pilots):
                targets.append(retargeted(config, made))

    print(f"of {len(seeds)}, {refused} were refused, and {over} are over their budget or memory (0)")
    costs = np.array([cost for cost, _ in pilots])
    counts = np.concatenate([counts for _, counts in pilots])
    louder, bought = np.transpose(targets)
    print(f"{np.sum(np.abs(costs - 1) <= 0.25)} of {len(costs)} pilots are within 25%: {np.sort(costs).round(2)}")
    print(f"{np.sum(np.abs(np.log2(counts)) <= 1)} of {len(counts)} counts of candidates are within a factor of 2")
    print(
        f"of {len(targets)}, {np.sum(louder > 1)} cost more at a louder target (0); their cost buys {bought.round(3)}"
    )


def piloted(made, seconds=8.0):
    """Return a short pilot's cost over the plan's, and the same for the candidates of each stage that has enough."""
    with mock.patch("cwslide.pipeline.studies.pilot.PILOT_SECONDS", seconds), warnings.catch_warnings(action="ignore"):
        pilot = cwslide.plan(made["config"], pilot=True)["pilot"]
    expected = np.array([stage["expected_candidates"] for _, stage in tables.steps(made)])
    found = np.array(pilot["candidates"])
    is_counted = np.maximum(expected, found) * min(seconds / made["cpu_seconds"], 1) > COUNTED
    cost = pilot["cpu_seconds"] / made["cpu_seconds"]
    counts = found[is_counted] / expected[is_counted]
    print(f"  the pilot is {cost:.2f} of that, with {counts.round(2)} of the candidates", flush=True)
    return cost, counts


def retargeted(config, made):
    """Return the cost of a 5% louder target over the plan's, and the SNR that the plan's cost buys over its own."""
    louder = planned(config, snr=1.05 * made["snr"])["cpu_seconds"] / made["cpu_seconds"]
    bought = planned(config, budget=made["cpu_seconds"])["snr"] / made["snr"]
    print(f"  5% louder costs {louder:.2f} of it, and its cost buys {bought:.3f} of its SNR", flush=True)
    return louder, bought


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
