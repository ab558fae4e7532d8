"""The rules by which `validate` passes or fails a plan, and corrects its thresholds."""

import numpy as np
from scipy import special

from cwslide.pipeline.studies.inference import binomial_interval, kolmogorov_limit
from cwslide.stackslide.prediction.rescored import GATE_SHARE

FALSE_FAILURE = 1e-3  # the most that a correct plan's chance of failing can be, shared among all the checks
RATE_TOLERANCE = 0.15  # on a false-alarm rate, as a share of it: that moves a threshold by about 0.03 sigma
RESCORING_TOLERANCE = 0.25  # the same past each threshold of rescoring, whose rates are measured and not derived
FIRST_TOLERANCE = 0.02  # on the first stage's dismissal rate: twice the error of the Monte Carlo that sets it
SHAPE_TOLERANCE = 0.03  # on the sums' cumulative distribution at signals: a 1% error in their power moves it that much


def interval_level(n_stages: int, n_tails: int) -> float:
    """Return the level of each check's interval, at which all together fail a correct plan at most FALSE_FAILURE.

    Each stage has a dismissal rate, two distributions and its tails. Three more checks are of the detections in noise,
    and of the first stage's rescoring.
    """
    return 1 - FALSE_FAILURE / (n_stages * (3 + n_tails) + 3)


def dismisses_too_many(lost: int, signals: int, asked: float, level: float, is_first: bool) -> bool:
    """Return whether a stage's whole interval on its dismissal rate lies over the rate that was asked."""
    allowed = asked + FIRST_TOLERANCE if is_first else asked
    return binomial_interval(lost, signals, level)[0] > allowed


def can_tell(signals: int, asked: float, level: float, too_many: float = 2.5) -> bool:
    """Return whether so many signals would probably fail a first stage that lost `too_many` times the share asked."""
    rate = min(too_many * asked + FIRST_TOLERANCE, (1 + asked) / 2)
    return dismisses_too_many(round(signals * rate), signals, asked, level, is_first=True)


def is_rate_wrong(interval: tuple[float, float], expected: float, tolerance: float = RATE_TOLERANCE) -> bool:
    """Return whether an interval on a count of noise crossings lies wholly beyond the tolerance of the prediction."""
    low, high = interval
    return low > (1 + tolerance) * expected or high < (1 - tolerance) * expected


def distance_from_uniform(ranks: np.ndarray) -> float:
    """Return the greatest distance of a sample's cumulative distribution, at mid-step, from the uniform one."""
    uniform = (np.arange(len(ranks)) + 0.5) / len(ranks)
    return float(np.abs(np.sort(ranks) - uniform).max())


def allowed_distance(independent: float, level: float, at_signals: bool) -> float:
    """Return the greatest `distance_from_uniform` that passes, for so many independent values."""
    allowed = kolmogorov_limit(independent, 1 - level)
    return allowed + SHAPE_TOLERANCE if at_signals else allowed


def threshold_for(sums: np.ndarray, dismissal: float) -> float:
    """Return the threshold under which that share of signals fall, from their sums of 2F at one stage.

    The root of a sum is nearly Gaussian. So where under ten of the signals would be dismissed, the threshold is
    extrapolated from the quantile that ten reach, and from another 0.3 above that.
    """
    reached = min(max(dismissal, 10 / len(sums)), 0.3)
    shares = np.array([reached, reached + 0.3])
    low, high = np.sqrt(np.quantile(sums, shares))
    low_sigmas, high_sigmas = special.ndtri(shares)
    sigma = (high - low) / (high_sigmas - low_sigmas)
    root = low + sigma * (special.ndtri(dismissal) - low_sigmas)
    return float(max(root, 1.0) ** 2)


def hurdle_dismissals(dismissal: float) -> list[float]:
    """Return the shares that a rescored stage may dismiss at its gate, and then of the rest at its pairs."""
    at_gate = GATE_SHARE * dismissal
    return [at_gate, (dismissal - at_gate) / (1 - at_gate)]


def corrected_thresholds(
    sums: np.ndarray, dismissals: list[float], planned: list[float], least_last: float = 0.0
) -> list[float]:
    """Return each stage's measured threshold, or the planned one where that is lower.

    `sums` [signal, stage] are the signals' sums of 2F. A stage is measured on those that pass the corrected thresholds
    before it. The last is never under `least_last`, which the false-alarm limit sets. A stage with
    rescoring counts as two, of which the second has sigmas in place of sums.
    """
    thresholds = []
    for stage, dismissal in enumerate(dismissals):
        thresholds.append(min(threshold_for(sums[:, stage], dismissal), float(planned[stage])))
        passes = sums[:, stage] > thresholds[-1]
        if passes.any():
            sums = sums[passes]
    thresholds[-1] = max(thresholds[-1], float(least_last))
    return thresholds
