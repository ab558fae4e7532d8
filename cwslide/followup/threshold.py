"""The law of false alarms, which gives both the p-values and the final threshold. docs/significance.md derives it.

A false alarm is a peak of the coherent 2F in noise, to which the stages have led. So their expected number above u is

    N(u) = integral from u upwards of S(v) |dn(v)|.

n(v) is the number of peaks over v in the whole space (`expected_peaks`). S(v) is the chance that a peak of height v
survives the stages. To them it is a signal like any other, so S follows from their detection probability for weak
signals (`passing_all`, `peak_survival`), however they pick their candidates. `FalseAlarms` puts the two together.

A sum over several coherent stretches has `extra_dof` degrees of freedom beyond the 4 of a coherent 2F. A `level` is a
value of that sum. A signal's `power` is its SNR squared.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from cwslide.stackslide.bank.counts import Extent

# The probability that noise makes a real source fail any one test of the follow-up. There are a handful
# of tests, so together they dismiss under 0.1% of sources.
FALSE_DISMISSAL = 1e-4
# The share of its 2F that a peak keeps a little off its top: at the last stage's nearest template, for a typical
# mismatch, or at the values which its space fixes.
KEPT_OFF_PEAK = 0.7
# The correlation of two stages on the same data is the ratio of their information to this power. Nested sums at one
# template have 1/2. It is fitted to searches of noise, and `python -m benchmarks p_values` checks it on others.
_CORRELATION_POWER = 0.42


def noise_gain(parameters: int) -> float:
    """Return the most 2F that noise adds to a source's when that many more parameters are fitted.

    The gain is chi-squared with one degree of freedom for each, and exceeds this value with the
    probability `FALSE_DISMISSAL`.
    """
    return float(special.chdtri(parameters, FALSE_DISMISSAL))


@dataclass(frozen=True)
class FalseAlarms:
    """The distribution of the loudest peak that a search reports in Gaussian noise."""

    extent: Extent  # of the whole search, under the coherent metric
    extra_dof: float
    levels: np.ndarray  # increasing
    log_reported: np.ndarray  # [level]: the log of the share of the peaks over each level that the search reports

    @staticmethod
    def of_coherent_search(extent: Extent, extra_dof: float) -> "FalseAlarms":
        """Return the law of a search that reports every peak. No other search of the space has more false alarms."""
        return FalseAlarms(extent, extra_dof, levels=np.zeros(1), log_reported=np.zeros(1))

    @staticmethod
    def of_hierarchy(extent: Extent, extra_dof: float, levels: np.ndarray, survival: np.ndarray) -> "FalseAlarms":
        """Return the law of stages that lead to a peak at each of the increasing `levels` with the chance `survival`.

        Every peak above the last level is taken to survive.
        """
        over = np.array([expected_peaks(level, extra_dof, extent) for level in levels])
        over = np.maximum.accumulate(over[::-1])[::-1]  # the formula is for high levels, and turns over at low ones
        survival_between = np.sqrt(survival[:-1] * survival[1:])
        reported_between = np.append(survival_between * -np.diff(over), over[-1])
        reported_over = np.cumsum(reported_between[::-1])[::-1]
        return FalseAlarms(extent, extra_dof, levels, np.log(reported_over / over))

    def probability(self, level: float, searches: float = 1.0) -> float:
        """Return the probability that any of that many such `searches` reports a peak over `level`.

            P = 1 - (1 - Q)^(searches R N)

        Q is one template's chi-squared tail, N the number of trials in the space, and R the share that is reported.
        """
        tail = min(special.chdtrc(4 + self.extra_dof, level), 1 - 1e-16)
        reported = np.exp(np.interp(level, self.levels, self.log_reported))
        trials = max(reported * _trials(level, self.extra_dof, self.extent), 1.0)  # a search has at least one
        return float(-np.expm1(searches * trials * np.log1p(-tail)))

    def threshold(self, probability: float) -> float:
        """Return the level that the search's loudest peak exceeds with that probability."""
        of_one_template = special.chdtri(4 + self.extra_dof, probability)
        of_every_peak = false_alarm_threshold(probability, self.extra_dof, self.extent)
        bracket = (of_one_template - 1e-3, of_every_peak + 1e-3)
        return float(optimize.brentq(lambda level: np.log(self.probability(level) / probability), *bracket, xtol=1e-6))


def expected_peaks(level: float, extra_dof: float, extent: Extent) -> float:
    """Return the expected number of peaks over `level` that Gaussian noise makes in the whole space, N Q.

    That is the expected Euler characteristic of the excursions of a chi-squared field (Worsley 1994). Q is the tail
    at one point. The number of trials N is (level - dof) / sqrt(2 pi level) for each unit of metric length, in each
    dimension. We add 4 to level - dof, which errs on the safe side.
    """
    return float(_trials(level, extra_dof, extent) * special.chdtrc(4 + extra_dof, level))


def false_alarm_threshold(probability: float, extra_dof: float, extent: Extent) -> float:
    """Return the level over which `expected_peaks` is `probability`. No search of the space needs a higher one."""
    level = 50.0 + 1.5 * extra_dof
    for _ in range(12):  # N changes far more slowly than Q, so this converges from any start
        tail = probability / _trials(level, extra_dof, extent)
        level = float(special.chdtri(4 + extra_dof, tail))
    return level


def amplitude_of(power: np.ndarray, extra_dof: float) -> np.ndarray:
    """Return x = sqrt(power + dof / 2). On that scale, noise scatters a signal's coherent sum by 1 at any power."""
    return np.sqrt(power + (4 + extra_dof) / 2)


def stage_correlations(information: np.ndarray, shares_data: np.ndarray) -> np.ndarray:
    """Return the correlation [stage, stage] of the stages' statistics at a signal.

    A stage's `information` is the square of the share of the power that it keeps, over its degrees of freedom. Two
    stages are independent unless `shares_data` [stage, stage] says that they search some of the same data.
    """
    ratio = np.minimum.outer(information, information) / np.maximum.outer(information, information)
    return np.where(shares_data, ratio**_CORRELATION_POWER, 0.0)


def passing_all(passing: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Return the chance [signal] of passing every stage, from the chance [stage, signal] of passing each by itself.

    The stages' statistics are taken as normal, with those `correlations`. Each stage in turn selects those signals that
    noise has lifted, which shifts and narrows the later statistics. These are then taken as normal again.
    """
    margin = special.ndtri(np.clip(passing, 1e-15, 1 - 1e-15))  # the mean over the threshold [stage, signal]
    covariance = np.repeat(correlations[:, :, None], passing.shape[1], axis=2)
    log_chance = np.zeros(passing.shape[1])
    for stage in range(len(passing)):
        sigma = np.sqrt(np.maximum(covariance[stage, stage], 1e-6))
        score = margin[stage] / sigma
        log_chance += special.log_ndtr(score)
        lift = _lift(score)
        coupling = covariance[stage] / sigma
        margin = margin + coupling * lift
        covariance = covariance - lift * (lift + score) * coupling[:, None] * coupling[None, :]
    return np.exp(log_chance)


def peak_survival(levels: np.ndarray, extra_dof: float, powers: np.ndarray, detection: np.ndarray) -> np.ndarray:
    """Return the chance that the stages lead to a coherent peak at each of the `levels`.

    They pass signals of the increasing `powers` with the chance `detection`. That is the peaks' survival, blurred by
    the noise that scatters a signal's amplitude x by 1. Where the detection probability is Phi(z), with b = dz/dx,
    the signals that pass have been lifted by g = b phi(z) / Phi(z), and taking out the blur gives

        S(x + g) = Phi((z + b g) / sqrt(1 - b^2)).
    """
    amplitude = amplitude_of(powers, extra_dof)
    score = special.ndtri(np.clip(detection, 1e-300, 1 - 1e-12))
    slope = np.clip(np.gradient(score, amplitude), 0, 0.95)  # at 1, the stages would be the coherent 2F itself
    lift = slope * _lift(score)
    log_survival = special.log_ndtr((score + slope * lift) / np.sqrt(1 - slope**2))

    median_in_noise = 3 + extra_dof  # of a chi-squared sum, less the signal's power
    seen = amplitude_of(np.maximum(levels - median_in_noise, 0), extra_dof)
    return np.exp(np.interp(seen, np.maximum.accumulate(amplitude + lift), np.maximum.accumulate(log_survival)))


def _lift(score: np.ndarray) -> np.ndarray:
    """Return phi(z) / Phi(z): the mean of a standard normal variable, given that it is over -z."""
    return np.exp(-(score**2) / 2 - special.log_ndtr(score)) / np.sqrt(2 * np.pi)


def gate(threshold: float, extra_dof: float) -> float:
    """Return the sum of 2F below which a template of the last stage cannot climb to `threshold`."""
    return extra_dof + KEPT_OFF_PEAK * (threshold - extra_dof)


def _trials(level: float, extra_dof: float, extent: Extent) -> float:
    """Return the number of independent trials in `extent`, for excursions above 2F = `level`."""
    excess = max(level - extra_dof, np.sqrt(level))
    cell_side = np.sqrt(2 * np.pi * level) / excess  # in the root of mismatch
    return extent.cells(cell_side)
