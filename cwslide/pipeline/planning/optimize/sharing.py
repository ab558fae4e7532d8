"""Sharing a survey's budget among its tiers.

The best stages for a target hardly depend on the frequency. So the highest tier's stages are priced in every tier,
which gives each one's cost c for each hertz at one SNR. Each tier's cost falls as about the same power p of its SNR.

For an equal SNR everywhere, a hertz gets a budget in proportion to c. The mean depth is greatest where a further second
would buy the same in every tier. A hertz then gets a budget in proportion to its depth, or to c^(-1 / (p - 1)).
"""

from collections.abc import Sequence

import numpy as np

from cwslide.pipeline.planning.cost.forecast import Forecaster, price
from cwslide.pipeline.planning.cost.timings import Timings
from cwslide.pipeline.planning.optimize.optimizer import Choice
from cwslide.pipeline.planning.optimize.target import Planner
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.settings.search_config import SearchConfig

# The dimensionless power p in cost ~ SNR^-p. It is a round figure, since the mean depth hardly depends on it.
# `python -m benchmarks w3_targets` prints the cost at each SNR.
_STEEPNESS = 10.0


def budget_shares(problem: Problem, tiers: Sequence[SearchConfig], timings: Timings) -> tuple[np.ndarray, Choice]:
    """Return each tier's share of the budget, and stages that are nearly the best for the highest tier."""
    search = problem.config.search
    assert search.budget
    widths = np.array([np.ptp(tier.space.freq) for tier in tiers])
    highest = tiers[-1].between(*tiers[-1].space.freq, budget=search.budget * widths[-1] / widths.sum())
    model = Forecaster(problem.part(highest))
    planner = Planner(model, timings)
    choice = planner.estimated_best(planner.budget)
    costs = []
    for tier in tiers:
        forecaster = Forecaster(problem.part(tier), like=model.rough)
        forecasts = forecaster.forecast(choice.stages, len(choice.stages), forecaster.power_at(choice.strength))
        costs.append(price(timings, choice.stages, forecasts))
    return shares_of(np.array(costs), widths, search.sharing == "equal_depth"), choice


def shares_of(costs: np.ndarray, widths: np.ndarray, is_equal: bool) -> np.ndarray:
    """Return the shares of a budget for tiers of those widths in Hz, given their costs at one SNR."""
    exponent = 1 if is_equal else -1 / (_STEEPNESS - 1)
    weights = widths * (costs / widths) ** exponent
    return weights / weights.sum()
