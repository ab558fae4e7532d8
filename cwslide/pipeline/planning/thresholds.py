"""Lowering thresholds while that is nearly free.

The paper sets each threshold from the weakest signal sought, to save the next stage's work. Where that work is slight,
a high threshold only throws away discoveries that are a little weaker. So the dismissal rates are upper bounds.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from cwslide.pipeline.planning.cost.forecast import Forecaster, StageForecast, price
from cwslide.pipeline.planning.cost.timings import NOMINAL, Timings
from cwslide.stackslide.prediction.population import SAMPLES
from cwslide.stackslide.prediction.rescored import StageResponse
from cwslide.stackslide.prediction.statistics import Threshold
from cwslide.stackslide.stage import Setup

ALLOWANCE = 0.06  # the share by which the noise that lower thresholds admit may raise a search's cost

Cost = Callable[[np.ndarray], float]  # the CPU seconds of a search with those thresholds [stage, 2]


def with_lowest_thresholds(
    forecaster: Forecaster,
    setups: Sequence[Setup],
    n_stages: int,
    power: np.ndarray | None,
    given: Sequence[Threshold | float | None],
    first: StageResponse | None,
    timings: Timings = NOMINAL,
) -> list[StageForecast]:
    """Return the forecast, with each threshold that is not `given` as low as the allowance lets it be.

    The later thresholds fall together, as if they were set for a weaker signal. The earliest of them has the most
    candidates, so it stops first, and the rest fall further, and so on. The first stage's has what is left of the
    allowance, since the later ones decide whether what it passes is found. The other arguments are those of
    `Forecaster.forecast`.
    """
    search = forecaster.search
    forecasts = forecaster.forecast(setups, n_stages, power, given, first)
    free = [index for index in range(len(setups) - 1) if not any(Threshold.of(given[index]))]
    if power is None or search.toplist or not search.followup or not free:
        return forecasts

    highest = _as_array([forecast.thresholds for forecast in forecasts])
    floors = highest.copy()
    for index in free:
        useful = lowest_useful(forecaster, setups, index, final_threshold=forecasts[-1].threshold)
        floors[index] = np.minimum(_as_array([useful]), highest[index])

    def cost(thresholds: np.ndarray) -> float:
        return price(timings, setups, forecaster.forecast(setups, n_stages, None, _as_list(thresholds)))

    def for_weaker_signals(thresholds: np.ndarray, start: int, progress: float) -> np.ndarray:
        """Return the thresholds, with those from `start` on set for a power that falls to 1% of the target's."""
        weaker_power = (1 - 0.99 * progress) * power
        kept = [*_as_list(thresholds[:start]), *given[start:]]
        weaker = forecaster.forecast(setups, n_stages, weaker_power, kept, first)
        return np.clip(_as_array([forecast.thresholds for forecast in weaker]), floors, thresholds)

    least_cost = cost(highest)
    thresholds = highest
    for index, share in allowance_shares(free):
        if index:
            path = partial(for_weaker_signals, thresholds, index)
        else:
            path = partial(_with_first_lowered, thresholds, floors[0])
        thresholds = furthest_within(path, cost, least_cost * (1 + ALLOWANCE * share))
    return forecaster.forecast(setups, n_stages, power, _as_list(thresholds), first)


def _as_array(thresholds: Sequence[Threshold]) -> np.ndarray:
    """Return thresholds as an array [stage, 2], with zero for one that a stage does not use."""
    return np.array([[one.sum, one.rescored or 0.0] for one in thresholds])


def _as_list(thresholds: np.ndarray) -> list[Threshold]:
    return [Threshold(on_sum, rescored or None) for on_sum, rescored in thresholds.tolist()]


def allowance_shares(free: Sequence[int]) -> list[tuple[int, float]]:
    """Return the `free` stages in turn, each with the share of the allowance that may be spent by its turn's end.

    Each later stage, from the earliest on, may spend two thirds of what the turns before have left. The first stage
    comes last, and takes the rest.
    """
    later = [index for index in free if index > 0]
    turns = [(index, 1 - 3.0**-turn) for turn, index in enumerate(later, 1)]
    if 0 in free:
        turns.append((0, 1.0))
    return turns


def lowest_useful(forecaster: Forecaster, setups: Sequence[Setup], index: int, final_threshold: float) -> Threshold:
    """Return the threshold under which a stage would gain nothing.

    It need dismiss no fewer of the faintest signals that the final threshold passes than the first stage does at the
    target. Nor does it narrow the search once unrelated noise makes a crossing round each candidate that it is given.
    """
    setup = setups[index]
    dismissal = forecaster.search.first_dismissal
    faintest = np.full(SAMPLES, max(final_threshold - forecaster.sft_times.extra_dof, 1.0))
    response = forecaster.response(setup, index == 0, faintest)
    for_faintest = response.completed(Threshold(), dismissal, faintest, np.ones(SAMPLES))
    searched = forecaster.workload(setups, index).templates if index else 0
    for_noise = forecaster.stage(setup, index == 0).segments.noise.threshold(1 / (searched + 10))
    return for_faintest._replace(sum=max(for_faintest.sum, for_noise))


def _with_first_lowered(thresholds: np.ndarray, floor: np.ndarray, progress: float) -> np.ndarray:
    """Return the thresholds with those of the first stage that share of the way to their `floor`."""
    lowered = thresholds.copy()
    lowered[0] += progress * (floor - thresholds[0])
    return lowered


def furthest_within(path: Callable[[float], np.ndarray], cost: Cost, limit: float, bisections: int = 6) -> np.ndarray:
    """Return the thresholds that lie furthest along a path, from 0 to 1, and whose cost is within the limit."""
    end = path(1.0)
    if cost(end) <= limit:
        return end
    within = 0.0
    beyond = 1.0
    for _ in range(bisections):
        middle = (within + beyond) / 2
        if cost(path(middle)) <= limit:
            within = middle
        else:
            beyond = middle
    return path(within)
