"""Are the p-values honest? Small searches of Gaussian noise, of many kinds.

`--repeats 3` is the full size.
"""

from typing import Any, NamedTuple

import numpy as np

import cwslide
from cwslide.pipeline.planning.survey import make_survey
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.significance import PValues
from cwslide.pipeline.studies.injection.small_search import search_injected
from cwslide.pipeline.studies.injection.trials import Trial
from tests.helpers import SCO_X1, SCO_X1_ORBITS, simulated, stage_list

FALSE_ALARM = 0.1  # so high that a few hundred searches can test the final threshold
SPIN = {"f1dot": [-1e-9, 0.0]}
DIRECTED = {**SPIN, "alpha": 4.1, "delta": -0.3}
PATCH = {**SPIN, "alpha": [0.8, 1.3], "delta": [-0.9, -0.4]}
BINARY = {**SCO_X1, **SCO_X1_ORBITS, "asini": [1.8, 2.0]}
ALONE = {"detectors": ["L1"]}


class Kind(NamedTuple):
    """One kind of search. With no stages, the optimizer chooses them."""

    days: float
    data: dict[str, Any]  # keys of the simulation
    freq: list[float]
    space: dict[str, Any]
    search: dict[str, Any]
    stages: list[dict[str, Any]] = []  # noqa: RUF012


KINDS = {
    "whole sky": Kind(8, {"duty_cycle": 0.85}, [75.0, 75.02], SPIN, {"snr": 13}),
    "whole sky, long": Kind(36, ALONE | {"duty_cycle": 0.75}, [50.0, 50.02], SPIN, {"snr": 17}),
    "patch, gaps": Kind(18, {"duty_cycle": 0.4}, [140.0, 140.01], PATCH, {"snr": 13}),
    "directed, f2dot": Kind(25, ALONE, [220.0, 220.01], DIRECTED | {"f2dot": [0, 2e-17]}, {"snr": 12}),
    "three stages": Kind(27, ALONE, [90.0, 90.02], PATCH, {"snr": 13}, stage_list((27, 1), (9, 3), (3, 9))),
    "fine lattice": Kind(9, ALONE, [120.0, 120.01], PATCH, {"snr": 12}, stage_list((9, 1), mismatch=0.15)),
    "two segments": Kind(6, {}, [100.0, 100.02], DIRECTED, {"snr": 9}, stage_list((2, 3))),
    "fresh data": Kind(20, ALONE, [110.0, 110.02], PATCH, {"snr": 14, "mode": "fresh"}, stage_list((8, 1), (4, 3))),
    "top list": Kind(15, ALONE, [100.0, 100.03], DIRECTED, {"toplist": 20}, stage_list((15, 1), (3, 5))),
    "four bands": Kind(8, ALONE, [100.0, 100.08], DIRECTED, {"snr": 13, "band_width": 0.02}, stage_list((8, 1))),
    "binary": Kind(5, ALONE | {"t_sft": 600}, [50.0, 50.002], BINARY, {"snr": 12}),
    "rescored": Kind(16, ALONE, [130.0, 130.03], PATCH, {"snr": 12}, stage_list((16, 1), rescore=True)),
    "rescored, directed": Kind(30, ALONE, [70.0, 70.05], DIRECTED, {"snr": 12}, stage_list((30, 1), rescore=True)),
    "rescored twice": Kind(32, ALONE, [60.0, 60.02], PATCH, {"snr": 13}, stage_list((32, 1), (8, 4), rescore=True)),
    "capped coherence": Kind(12, ALONE, [80.0, 80.02], PATCH, {"snr": 14, "max_coherence": "4 d"}),
}


def p_values(folder, repeats):
    """The share of searches of noise whose loudest peak has a p-value under x, which should be from x / 3 to x."""
    every = []
    for number, (name, kind) in enumerate(KINDS.items()):
        search = planned(folder, kind)
        p_value = PValues(search)
        seeds = range(1000 * number, 1000 * number + 20 * repeats)
        outcomes = np.array([search_noise(search, p_value, seed) for seed in seeds])
        every.append(outcomes)
        print(f"{name}: {shares_of(outcomes)}", flush=True)
    outcomes = np.vstack(every)
    print(f"All {len(outcomes)}: {shares_of(outcomes)} (targets: a third of each limit, up to all of it)")


def planned(folder, kind):
    """Return the planned search of one kind."""
    low, high = kind.freq
    config = {
        "data": {"files": [simulated(folder / "data.h5", kind.days, low - 0.2, high + 0.2, **kind.data)]},
        "space": {"freq": kind.freq, **kind.space},
        "search": {"false_alarm": FALSE_ALARM, "calibrate": False, **kind.search},
        "stage": kind.stages,
    }
    problem = open_problem(cwslide.plan(config)["config"])
    return Search(problem, make_survey(problem))


def search_noise(search, p_value, seed):
    """Search every band in new noise. Return the least p-value of any peak, and whether there was a detection."""
    least = 1.0
    has_detection = False
    for index in range(len(search.problem.bands)):
        noise = Trial(seed, "snr", 1.0, index).injected(search.band(index), None, narrow=False)
        found = search_injected(search, noise, with_diagnostics=True)
        peaks = [found.result.loudest, *found.result.outliers, *found.result.unreached]
        least = min([least, *(p_value(peak) for peak in peaks if peak)])
        has_detection |= bool(found.detections)
    return least, has_detection


def shares_of(outcomes):
    """Return a line of text on some rows of `search_noise`."""
    least, has_detection = outcomes.T
    under = ", ".join(f"{np.mean(least < x):.1%} under {x}" for x in (0.01, 0.1, 0.3))
    return f"p-values {under}; {has_detection.mean():.1%} have a detection, at a limit of {FALSE_ALARM:.0%}"
