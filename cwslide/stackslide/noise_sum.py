"""The distribution in noise of a weighted sum of the segments' 2F."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special


def sigmas_of(excess: Any, variance: Any, third: Any) -> Any:
    """Return how rare an `excess` over the mean is, in the sigmas of a normal distribution with the same tail.

    The sum is taken as a gamma distribution with that variance and `third` cumulant, whose cube root is nearly normal
    (Wilson and Hilferty 1931). With the skewness g = third / variance^(3/2), and z = excess / sqrt(variance),

        sigmas = 6 / g ((1 + g z / 2)^(1/3) - 1) + g / 6.
    """
    deviation = np.sqrt(variance)
    skewness = third / (variance * deviation)
    return 6 / skewness * (np.cbrt(1 + skewness * excess / deviation / 2) - 1) + skewness / 6


def excess_at(sigmas: Any, variance: float, third: float) -> Any:
    """Return the excess for which `sigmas_of` gives those sigmas."""
    deviation = np.sqrt(variance)
    skewness = third / (variance * deviation)
    return 2 * deviation / skewness * ((1 + (sigmas - skewness / 6) * skewness / 6) ** 3 - 1)


@dataclass(frozen=True)
class NoiseSum:
    """The sum over j of weights[j] times a chi-squared variable with dofs[j] degrees of freedom."""

    weights: np.ndarray
    dofs: np.ndarray

    @cached_property
    def mean(self) -> float:
        """The mean, sum w_j n_j, where n_j are the degrees of freedom."""
        return float(self.weights @ self.dofs)

    @cached_property
    def variance(self) -> float:
        """The variance, 2 sum w_j^2 n_j."""
        return float(2 * self.weights**2 @ self.dofs)

    @cached_property
    def third(self) -> float:
        """The third cumulant, 8 sum w_j^3 n_j."""
        return float(8 * self.weights**3 @ self.dofs)

    def sigmas(self, value: Any) -> Any:
        """Return `sigmas_of` a value of the sum."""
        return sigmas_of(value - self.mean, self.variance, self.third)

    def at_sigmas(self, sigmas: Any) -> Any:
        """Return the value of the sum that has those `sigmas`."""
        return self.mean + excess_at(sigmas, self.variance, self.third)

    def typical_above(self, threshold: Any) -> Any:
        """Return a typical value among those over a threshold: one scale length of the tail more, or one sigma."""
        scale, dof, offset = self.as_chi_squared
        fall = 1 - scale * dof / np.maximum(threshold - offset, 1.0)
        return threshold + 2 * scale / np.maximum(fall, np.sqrt(2 / dof))

    @cached_property
    def as_chi_squared(self) -> tuple[float, float, float]:
        """The (scale, dof, offset) for which scale chi-squared(dof) + offset has the same first three moments."""
        scale = float(self.weights**3 @ self.dofs / (self.weights**2 @ self.dofs))
        dof = self.variance / (2 * scale**2)
        return scale, dof, self.mean - scale * dof

    def tail(self, threshold: float | np.ndarray) -> np.ndarray:
        """Return the chance of exceeding the threshold: exact for equal weights, and otherwise to a few percent."""
        scale, dof, offset = self.as_chi_squared
        matched = special.gammaincc(dof / 2, np.maximum(threshold - offset, 0) / scale / 2)
        if np.ptp(self.weights) == 0:
            return matched
        # Three moments do not fix the far tail.
        one_sigma = self.mean + np.sqrt(self.variance)
        is_far = threshold > one_sigma
        return np.where(is_far, self._saddle_point_tail(np.where(is_far, threshold, one_sigma)), matched)

    def _saddle_point_tail(self, threshold: np.ndarray) -> np.ndarray:
        """Return the tail above the mean, in Barndorff-Nielsen's form of the Lugannani and Rice (1980) formula.

        With K(t) = -sum n_j log(1 - 2 w_j t) / 2, and t the root of K'(t) = x, it is

            P = Phi(-r - log(u / r) / r),    r = sqrt(2 (t x - K)),    u = t sqrt(K'').
        """
        x = threshold[..., None]
        w = self.weights
        top = self.weights.argmax()
        t = (1 - w[top] * self.dofs[top] / x) / (2 * w[top])  # above the root, from where Newton descends
        for _ in range(40):
            terms = w / (1 - 2 * w * t)
            slope = terms @ self.dofs[:, None]
            curve = 2 * terms**2 @ self.dofs[:, None]
            t = t - slope / curve * (slope / x - 1)  # a step on 1 / slope, which is nearly linear
            if np.all(np.abs(slope / x - 1) < 1e-9):
                break
        r = np.sqrt(2 * t * x + np.log1p(-2 * w * t) @ self.dofs[:, None])
        u = t * np.sqrt(curve)
        return special.ndtr(-r - np.log(u / r) / r)[..., 0]

    def threshold(self, chance: float) -> float:
        """Return the threshold that noise exceeds with that chance.

        The matched chi-squared is inverted, and the chance that it is asked for is corrected until `tail` agrees.
        """
        scale, dof, offset = self.as_chi_squared
        asked = chance
        for _ in range(6):
            threshold = float(offset + 2 * scale * special.gammainccinv(dof / 2, asked))
            asked *= chance / float(self.tail(threshold))
        return threshold
