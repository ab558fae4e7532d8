"""A plan's false alarms: what its stages bring to the law in followup/threshold.py.

All that is asked of a stage is its response to weak signals, and its number of candidates in noise.
"""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from cwslide.followup.threshold import FalseAlarms, amplitude_of, passing_all, peak_survival, stage_correlations
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.stackslide.prediction.population import SAMPLES
from cwslide.stackslide.prediction.statistics import Threshold
from cwslide.stackslide.stage import Setup

# A band with no candidate still follows its loudest template, but by a single path. That leads to as loud a peak as
# thresholds would that pass this many candidates in each band. Measured by `python -m benchmarks p_values`.
FEWEST_CANDIDATES = 0.3


def false_alarms(
    forecaster: Forecaster, setups: Sequence[Setup], thresholds: Sequence[Threshold | float]
) -> FalseAlarms:
    """Return the law of a search's false alarms. The last of its `setups` is coherent, and its threshold is not used.

    Candidates from a list were chosen by a search whose response is unknown, so there every peak counts. So it does in
    a space of one template, whose law is then exact.
    """
    extent = forecaster.extents(setups[0])
    extra_dof = forecaster.sft_times.extra_dof
    if forecaster.problem.listed or extent.cells(1.0) == 1:
        return FalseAlarms.of_coherent_search(extent, extra_dof)

    in_noise = amplitude_of(np.zeros(1), extra_dof)
    powers = (in_noise + np.linspace(0, 20, 61)) ** 2 - in_noise**2  # to 20 sigmas, beyond the noise of any search
    stages = setups[:-1]
    in_effect = thresholds_in_effect(forecaster.without_samples(), stages, thresholds[: len(stages)])
    detection = _detection(forecaster, stages, in_effect, powers)
    levels = np.linspace(1, 4 + extra_dof + powers[-1], 400)
    return FalseAlarms.of_hierarchy(extent, extra_dof, levels, peak_survival(levels, extra_dof, powers, detection))


def thresholds_in_effect(
    forecaster: Forecaster, stages: Sequence[Setup], thresholds: Sequence[Threshold | float]
) -> list[Threshold]:
    """Return the thresholds, with each lowered in turn until noise leaves at least FEWEST_CANDIDATES in a band."""
    fewest = FEWEST_CANDIDATES * len(forecaster.problem.bands)
    settled: list[Threshold] = []

    def lowered(on_sum: float) -> Threshold:
        """Return the next stage's thresholds with that one on its sum. Any on its rescoring falls in proportion."""
        index = len(settled)
        given = Threshold.of(thresholds[index])
        if given.rescored is None:
            return Threshold(on_sum)
        mean = forecaster.stage(stages[index], index == 0).segments.noise.mean
        return Threshold(on_sum, given.rescored * max(on_sum - mean, 1) / max(given.sum - mean, 1))

    def surplus(on_sum: float) -> float:
        """Return the log of the next stage's candidates at that threshold, over the fewest."""
        count = len(settled) + 1
        forecasts = forecaster.forecast(stages[:count], count, None, [*settled, lowered(on_sum)])
        return float(np.log(max(forecasts[-1].candidates, 1e-300) / fewest))

    for threshold in thresholds:
        on_sum = Threshold.of(threshold).sum
        if surplus(on_sum) < 0:
            on_sum = optimize.brentq(surplus, 0.0, on_sum, xtol=0.01) if surplus(0.0) > 0 else 0.0
        settled.append(lowered(on_sum))
    return settled


def _detection(
    forecaster: Forecaster, stages: Sequence[Setup], thresholds: Sequence[Threshold], powers: np.ndarray
) -> np.ndarray:
    """Return the chance that a signal of each of those powers passes all the stages."""
    passing = []
    information = []
    for index, (setup, threshold) in enumerate(zip(stages, thresholds, strict=True)):
        # A response is a fit for signals of one power. Those that a threshold decides have about as much as it.
        decided = np.full(SAMPLES, max(threshold.sum, 1.0))
        response = forecaster.response(setup, index == 0, decided, cautious=False)
        passing.append([response.chance(threshold, np.full(SAMPLES, power)).mean() for power in powers])
        information.append(response.information)
    shares_data = np.array([[one.overlap(other) > 0 for one in stages] for other in stages])
    return passing_all(np.array(passing), stage_correlations(np.array(information), shares_data))
