"""A plan's false alarms: what its stages bring to the law in followup/threshold.py.

All that is asked of a stage is how much noise it passes, and how strong a signal: see `as_plain`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy import optimize

from cwslide.followup.threshold import FalseAlarms, amplitude_of, passing_all, peak_survival, stage_correlations
from cwslide.pipeline.planning.cost.forecast import Forecaster, StageForecast
from cwslide.stackslide.prediction.population import SAMPLES
from cwslide.stackslide.prediction.rescored import StageResponse
from cwslide.stackslide.prediction.statistics import Response, Threshold
from cwslide.stackslide.stage import Setup

# A band with no candidate still follows its loudest template, but by a single path. That leads to as loud a peak as
# thresholds would that pass this many candidates in each band. Measured by `python -m benchmarks p_values`.
FEWEST_CANDIDATES = 0.3


class PlainStage(NamedTuple):
    """A stage that has one threshold, on its sum of 2F."""

    setup: Setup
    threshold: float
    gain: float = 1.0  # the factor on the power of every signal


def false_alarms(forecaster: Forecaster, setups: Sequence[Setup], thresholds: Sequence[Threshold]) -> FalseAlarms:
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
    estimates = forecaster.without_samples()  # so that the saved settings give the same law again
    forecasts = estimates.forecast(setups[:-1], len(setups) - 1, None, thresholds)
    stages = [
        as_plain(forecaster, setups[index], index == 0, forecast, powers) for index, forecast in enumerate(forecasts)
    ]
    detection = _detection(forecaster, with_fewest_candidates(estimates, stages), powers)
    levels = np.linspace(1, 4 + extra_dof + powers[-1], 400)
    return FalseAlarms.of_hierarchy(extent, extra_dof, levels, peak_survival(levels, extra_dof, powers, detection))


def as_plain(
    forecaster: Forecaster, setup: Setup, is_first: bool, forecast: StageForecast, powers: np.ndarray
) -> PlainStage:
    """Return a plain stage that passes as much noise as this one, and half of the signals at the same power.

    The law needs the chance of passing very weak signals. A sum of 2F has a model that reaches so far, and any other
    statistic lies close to one that agrees with it at both ends. `powers` are increasing, from 0.
    """
    if not setup.rescore:
        return PlainStage(setup, forecast.threshold)
    noise = forecaster.stage(setup, is_first).segments.noise
    plain = PlainStage(replace(setup, rescore=False), noise.threshold(max(forecast.tail, 1e-300)))
    as_sum = _passing(_response(forecaster, plain, is_first), Threshold(plain.threshold), powers)
    own_response = forecaster.response(setup, is_first, np.full(SAMPLES, plain.threshold), cautious=False)
    own = _passing(own_response, forecast.thresholds, powers)
    gain = np.interp(0.5, as_sum, powers) / max(np.interp(0.5, own, powers), powers[1])
    return plain._replace(gain=max(float(gain), 1.0))


def with_fewest_candidates(forecaster: Forecaster, stages: Sequence[PlainStage]) -> list[PlainStage]:
    """Return the stages, with each threshold lowered in turn until noise leaves FEWEST_CANDIDATES in a band."""
    fewest = FEWEST_CANDIDATES * len(forecaster.problem.bands)
    setups = [stage.setup for stage in stages]
    settled: list[float] = []

    def surplus(threshold: float) -> float:
        """Return the log of the next stage's candidates at that threshold, over the fewest."""
        count = len(settled) + 1
        forecasts = forecaster.forecast(setups[:count], count, None, [*settled, threshold])
        return float(np.log(max(forecasts[-1].candidates, 1e-300) / fewest))

    for stage in stages:
        if surplus(stage.threshold) >= 0:
            settled.append(stage.threshold)
        elif surplus(0.0) <= 0:
            settled.append(0.0)
        else:
            settled.append(optimize.brentq(surplus, 0.0, stage.threshold, xtol=0.01))
    return [stage._replace(threshold=threshold) for stage, threshold in zip(stages, settled, strict=True)]


def _detection(forecaster: Forecaster, stages: Sequence[PlainStage], powers: np.ndarray) -> np.ndarray:
    """Return the chance that a signal of each of those powers passes all the stages."""
    passing = []
    information = []
    for index, stage in enumerate(stages):
        response = _response(forecaster, stage, index == 0)
        passing.append(_passing(response, Threshold(stage.threshold), stage.gain * powers))
        information.append(stage.gain**2 * response.information)
    shares_data = np.array([[one.setup.overlap(other.setup) > 0 for one in stages] for other in stages])
    return passing_all(np.array(passing), stage_correlations(np.array(information), shares_data))


def _response(forecaster: Forecaster, stage: PlainStage, is_first: bool) -> Response:
    """Return a stage's response, as fitted for the signals that it decides. Their power is about its threshold."""
    response = forecaster.response(stage.setup, is_first, np.full(SAMPLES, max(stage.threshold, 1.0)), cautious=False)
    return cast(Response, response)


def _passing(response: StageResponse, threshold: Threshold, powers: np.ndarray) -> np.ndarray:
    """Return the share of the signals at each power that pass."""
    return np.array([response.chance(threshold, np.full(SAMPLES, power)).mean() for power in powers])
