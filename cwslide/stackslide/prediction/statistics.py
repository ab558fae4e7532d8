"""The distribution of a stage's sum of 2F at a signal, and the thresholds that follow from it.

At the signal itself, the sum over N equal segments is chi-squared with 4 N degrees of freedom, and a non-centrality
equal to the SNR squared, here called `power`. A search sees less, because its templates miss the signal. This module
has a cautious model of that loss and a fitted one, and `monte_carlo` measures it.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.constants import day

from cwslide.stackslide.bank import lattice
from cwslide.stackslide.prediction.population import SAMPLES
from cwslide.stackslide.segments import Segments
from cwslide.stackslide.stage import Setup

# The correlation of a signal's sums in two stages on the same data: three quarters of the most that
# benchmarks/fit_survivors.py finds, at the signal itself, since each stage's candidate is off it in its own way.
_SHARED = 0.6
# Each sample's loss to the coarse grid, over the mean loss: uniform from 0.4 to 1.6.
_COARSE_SCATTER = 0.4 + 1.2 * lattice.even_points(SAMPLES, 12)[:, 9]


def noncentral_cdf(x: float | np.ndarray, dof: float, power: np.ndarray) -> np.ndarray:
    """Return the chance that a chi-squared variable with the non-centrality `power` is below x.

    This is Sankaran's (1963) approximation, which is quick. It takes (x / mean)^h as normal, and is good to
    4e-3 for 4 degrees of freedom and to 4e-4 for 40.
    """
    mean = dof + power
    spread = dof + 2 * power
    h = 1 - 2 / 3 * mean * (dof + 3 * power) / spread**2
    p = spread / mean**2
    m = (h - 1) * (1 - 3 * h)
    centred = (np.maximum(x, 0) / mean) ** h - 1 - h * p * (h - 1 - (2 - h) * m * p / 2)
    return special.ndtr(centred / (h * np.sqrt(2 * p) * (1 + m * p / 2)))


class Threshold(NamedTuple):
    """A stage's thresholds. One that is None has yet to be set, or is not used."""

    sum: Any = None  # on the sum of 2F
    rescored: Any = None  # on the sigmas that rescoring gives

    @staticmethod
    def of(given: "Threshold | float | None") -> "Threshold":
        """Return the thresholds that are `given`, where a bare number is that on the sum."""
        return given if isinstance(given, Threshold) else Threshold(given)


@dataclass(frozen=True)
class Response:
    """The distribution of the sum at the loudest candidate that a stage finds near a signal.

    For a signal whose SNR squared over all the data is `power`, each of `SAMPLES` equally likely cases gives

        sum = scale chi-squared(dof, kept power) + offset.
    """

    dof: float
    kept: np.ndarray  # [SAMPLES]
    offset: np.ndarray | float = 0.0
    scale: float = 1.0

    @property
    def information(self) -> float:
        """A weak signal's squared excess over the noise's variance, for a unit of its power, times two."""
        return float(self.kept.mean() ** 2 / self.dof)

    def survival(self, threshold: float | np.ndarray, power: np.ndarray) -> np.ndarray:
        """Return the chance [SAMPLES] that each signal's sum exceeds the threshold."""
        return 1 - noncentral_cdf((threshold - self.offset) / self.scale, self.dof, self.kept * power)

    def chance(self, threshold: Threshold, power: np.ndarray) -> np.ndarray:
        """Return the chance [SAMPLES] that each signal passes a stage with no rescoring."""
        return self.survival(threshold.sum, power)

    def completed(self, given: Threshold, dismissal: float, power: np.ndarray, alive: np.ndarray) -> Threshold:
        """Return the `threshold` of a stage with no rescoring, unless it is `given`."""
        return Threshold(given.sum or self.threshold(dismissal, power, alive))

    def threshold(self, dismissal: float, power: np.ndarray, alive: np.ndarray, at_most: Any = 1.0) -> float:
        """Return the threshold that dismisses that share of the signals, each weighted by `alive` [SAMPLES].

        Another threshold may leave each signal a chance of `at_most` [SAMPLES], and its dismissals then count too.

        It is found by secant steps on the normal quantile of the dismissed share, which is nearly linear in it. The
        optimizer calls this very often, and those need only a few evaluations. Bisection keeps them in a bracket.
        """
        weights = alive / alive.sum()
        means = self.scale * (self.dof + self.kept * power) + self.offset
        sigma = self.scale * np.sqrt(2 * self.dof + 4 * np.min(self.kept * power))
        wanted = special.ndtri(dismissal)
        low = means.min() - 6 * sigma
        high = 2 * means.max() + 6 * sigma
        rank = int(dismissal * SAMPLES)
        x = np.partition(means, rank)[rank] + wanted * sigma / 2
        last_x = None
        last_miss = None
        for step in range(60):
            miss = _normal_quantile(1 - weights @ np.minimum(self.survival(x, power), at_most)) - wanted
            if abs(miss) < 1e-3:
                break
            if miss > 0:
                high = x
            else:
                low = x
            slope = 1 / sigma
            if last_x is not None and last_miss != miss:
                slope = (miss - last_miss) / (x - last_x)
            last_x = x
            last_miss = miss
            x = x - miss / slope
            is_stalled = step >= 4 and step % 2 == 0  # on a plateau, between signals of very unequal power
            if is_stalled or not low < x < high:
                x = (low + high) / 2
        return float(x)


def _normal_quantile(chance: np.ndarray) -> np.ndarray:
    """Return the inverse of the normal distribution function, kept finite."""
    return special.ndtri(np.clip(chance, 1e-15, 1 - 1e-15))


def still_alive(alive: np.ndarray, survival: np.ndarray, shares_data: bool) -> np.ndarray:
    """Return the chance [SAMPLES] of passing the stages so far and one more, which alone has the chance `survival`.

    On shared data, noise that lifted a signal over one threshold tends to lift it over the next. The two sums are then
    taken as normal, with the correlation r, so that a signal that the noise lifted by z sigma passes with the chance

        Phi((Phi^-1(survival) + r z) / sqrt(1 - r^2)).
    """
    if shares_data:
        quantiles = (np.arange(16) + 0.5) / 16
        lift = -special.ndtri(np.outer(quantiles, alive))  # z, among the signals that have passed so far
        margin = _normal_quantile(survival)
        survival = special.ndtr((margin + _SHARED * lift) / np.sqrt(1 - _SHARED**2)).mean(axis=0)
    return np.maximum(alive * survival, 1e-300)


def exact_response(segments: Segments, efficiency: float | np.ndarray) -> Response:
    """Return the response of a template at the signal itself.

    `efficiency` is the share of the power that the demodulator keeps, for all samples or for each. With unequal
    weights, the scale and the offset are chosen to match the sum's mean and variance.
    """
    noise = segments.noise
    weighted = segments.noise.weights * segments.share
    scale = float(weighted @ noise.weights / weighted.sum())
    dof = noise.variance / (2 * scale**2)
    kept = np.full(SAMPLES, efficiency * weighted.sum() / scale)
    return Response(dof, kept, offset=noise.mean - scale * dof, scale=scale)


def demodulator_yield(setup: Setup, estimated_noise: bool) -> float:
    """Return the share of a signal's power that the demodulator keeps.

    It loses some to the bins that it does not read, and some to the change of the signal within an SFT. A running
    median, if the noise level is estimated, loses more.
    """
    truncation = 0.2 / setup.terms + 0.004 if setup.method == "dirichlet" else 0.005
    kept_within_sft = 0.997
    kept_by_median = 0.985 if estimated_noise else 1.0
    return (1 - truncation) * kept_within_sft * kept_by_median


def mismatches(setup: Setup, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's mismatch [SAMPLES] to the bank, and its share of the coarse mismatch."""
    fine = setup.mismatch * lattice.mismatch_samples(setup.lattice, dimensions, SAMPLES)
    return fine, setup.coarse_mismatch * _COARSE_SCATTER


def modelled_response(exact: Response, setup: Setup, dimensions: int) -> Response:
    """Return a cautious response: that of the nearest template, with no credit for noise at its neighbours.

    With m the mismatch to it, one segment keeps exp(-m) of the power. A sum of segments keeps 1 / (1 + m), where m also
    counts the rounding of the frequency to a bin, and the coarse grid.
    """
    fine, coarse = mismatches(setup, dimensions)
    if setup.segments == 1:
        return replace(exact, kept=exact.kept * np.exp(-fine))
    frequency_step = lattice.generator(setup.lattice, dimensions, setup.mismatch)[0, 0]
    rounding = frequency_step**2 / 12
    return replace(exact, kept=exact.kept / (1 + fine + rounding + 0.2 * coarse))


class Losses(NamedTuple):
    """The constants of `fitted_response`."""

    absorbed: float  # of the fine mismatch, by the antenna pattern of a short segment
    coarse: float  # the mean loss, over the coarse mismatch
    directed_coarse: float  # the same, where there is only one place
    forgiven: float  # the mismatch that costs nothing, up to half of it
    from_noise: float  # what choosing the loudest neighbour adds, for each dimension


LOSSES = Losses(0.64, 0.25, 0.092, 0.11, 1.7)  # fitted by benchmarks/fit_responses.py


def unabsorbed(setup: Setup, fit: Losses = LOSSES) -> float:
    """Return the share of a mismatch that is felt. In segments under a day, the fitted amplitudes absorb much of it."""
    shortness = 1 / (1 + (setup.segment_length / day) ** 2)
    return 1 - fit.absorbed * shortness


def fitted_response(
    exact: Response, setup: Setup, dimensions: int, is_one_place: bool, power: float, fit: Losses = LOSSES
) -> Response:
    """Return a fit to `monte_carlo_response` that is quick enough to optimize with.

    A signal keeps 1 / (1 + m) of its `power`, where m is its mismatch to the bank and to the coarse grid. A weak one
    gains an offset, because its candidate is whichever of many neighbours the noise has lifted most.
    """
    fine, coarse = mismatches(setup, dimensions)
    fine = fine * unabsorbed(setup, fit)
    if not is_one_place:
        coarse_loss = fit.coarse
    elif dimensions > 1:
        coarse_loss = fit.directed_coarse
    else:
        coarse_loss = 0.0  # with one place and no spin-down, there is nothing to round
    coarse = coarse * coarse_loss
    mismatch = np.maximum(fine + coarse - fit.forgiven, 0.5 * (fine + coarse))
    noise_over_signal = min(exact.dof / (exact.kept.mean() * power), 3)
    from_noise = fit.from_noise * (dimensions - 1) * noise_over_signal
    return replace(exact, kept=exact.kept / (1 + mismatch), offset=exact.offset + exact.scale * from_noise)
