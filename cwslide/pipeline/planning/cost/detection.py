"""What a plan will detect once its thresholds are set: its depth, and the signals that it loses to lines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from cwslide.pipeline.planning.cost.forecast import Forecaster, shares_data
from cwslide.simd import LANES
from cwslide.stackslide.prediction.population import SAMPLES
from cwslide.stackslide.prediction.rescored import StageResponse
from cwslide.stackslide.prediction.statistics import Threshold, still_alive
from cwslide.stackslide.stage import Setup


@dataclass(frozen=True)
class Sensitivity:
    """Follows signals of any power through stages whose thresholds are set."""

    forecaster: Forecaster
    setups: Sequence[Setup]
    thresholds: Sequence[Threshold | float]
    first: StageResponse | None  # the first stage's Monte Carlo response, if that has been measured

    def detection(self, power: np.ndarray, blanked: np.ndarray | None = None) -> float:
        """Return the share of signals with that SNR squared that pass every stage.

        `blanked` [detector, bin] is the share of each bin of the typical band that is blanked for lines.
        """
        forecaster = self.forecaster
        alive = np.ones(SAMPLES)
        for index, threshold in enumerate(self.thresholds):
            power_left = power
            if blanked is not None:
                segments = forecaster.stage(self.setups[index], index == 0).segments
                first_bin = forecaster.whitened.first_bin + LANES  # after the padding
                power_left = power * forecaster.population.unblanked(segments, first_bin, blanked)
            response = forecaster.likely_response(self.setups, index, power, self.first)
            chance = response.chance(Threshold.of(threshold), power_left)
            alive = still_alive(alive, chance, shares_data(self.setups, index))
        return float(alive.mean())

    def line_loss(self, power: np.ndarray, blanked: np.ndarray, clean_detection: float) -> float:
        """Return how far blanking lowers the detection probability, from its value in clean bins."""
        if not blanked.any():
            return 0.0
        return max(clean_detection - self.detection(power, blanked), 0.0)

    def depth(self, confidence: float = 0.9) -> float | None:
        """Return sqrt(Sn) / h0 in Hz^(-1/2) at which that share of an isotropic population is detected, if any is."""

        def excess(log_depth: float) -> float:
            power = self.forecaster.power_at_unit_depth * np.exp(-2 * log_depth)
            return self.detection(power) - confidence

        bracket = (-8, 8)  # depths from 3e-4 to 3000
        if not excess(bracket[0]) > 0 > excess(bracket[1]):
            return None
        return float(np.exp(optimize.brentq(excess, *bracket, xtol=1e-3)))
