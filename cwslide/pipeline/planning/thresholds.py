"""Lowering thresholds while that is nearly free.

The paper sets each threshold from the weakest signal sought, to save the next stage's work. Where that work is slight,
a high threshold only throws away discoveries that are a little weaker. So the dismissal rates are upper bounds.
"""

from collections.abc import Callable, Sequence

import numpy as np

from cwslide.pipeline.planning.cost.forecast import Forecaster, StageForecast, price
from cwslide.pipeline.planning.cost.timings import NOMINAL, Timings
from cwslide.stackslide.prediction.population import SAMPLES
from cwslide.stackslide.prediction.rescored import StageResponse
from cwslide.stackslide.prediction.statistics import Threshold
from cwslide.stackslide.stage import Setup

ALLOWANCE = 0.06  # the share by which the noise that lower thresholds admit may raise a search's cost
_LATER_SHARE = 0.85  # of that, for the later stages together: they decide whether what the first passes is found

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

    The later thresholds first fall together, as if they were set for a weaker signal. What is left of the allowance
    then goes to each stage by itself. The other arguments are those of `Forecaster.forecast`.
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

    def for_weaker_signals(progress: float) -> np.ndarray:
        """Return the later thresholds for a power that falls from the target's to a tenth, as `progress` nears 1."""
        weaker_power = (1 - 0.9 * progress) * power
        weaker = forecaster.forecast(setups, n_stages, weaker_power, [forecasts[0].thresholds, *given[1:]], first)
        return np.clip(_as_array([forecast.thresholds for forecast in weaker]), floors, highest)

    least_cost = cost(highest)
    thresholds = highest
    if any(index > 0 for index in free):
        thresholds = furthest_within(for_weaker_signals, cost, least_cost * (1 + _LATER_SHARE * ALLOWANCE))
    for index, share in allowance_shares(free):
        thresholds = _lower_one(thresholds, index, floors[index], cost, least_cost * (1 + ALLOWANCE * share))
    return forecaster.forecast(setups, n_stages, power, _as_list(thresholds), first)


def _as_array(thresholds: Sequence[Threshold]) -> np.ndarray:
    """Return thresholds as an array [stage, 2], with zero for one that a stage does not use."""
    return np.array([[one.sum, one.rescored or 0.0] for one in thresholds])


def _as_list(thresholds: np.ndarray) -> list[Threshold]:
    return [Threshold(on_sum, rescored or None) for on_sum, rescored in thresholds.tolist()]


def allowance_shares(free: Sequence[int]) -> list[tuple[int, float]]:
    """Return the `free` stages in turn, each with the share of the allowance that may be spent by its turn's end.

    The later stages go from last to first, and divide half of what they did not have together. The first stage comes
    last, and takes all that is left.
    """
    later = [index for index in reversed(free) if index > 0]
    turns = []
    for turn, index in enumerate(later, 1):
        share_of_rest = 0.5 * turn / len(later)
        turns.append((index, _LATER_SHARE + (1 - _LATER_SHARE) * share_of_rest))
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


def _lower_one(thresholds: np.ndarray, index: int, floor: np.ndarray, cost: Cost, limit: float) -> np.ndarray:
    """Return the thresholds with those of one stage as near to their floor as the limit on the cost allows."""
    drop = np.zeros_like(thresholds)
    drop[index] = thresholds[index] - floor
    return furthest_within(lambda progress: thresholds - progress * drop, cost, limit)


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
