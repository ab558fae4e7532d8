"""An efficiency curve from a few dozen injections, and the upper limit that it gives a population.

The chance that a source is found is

    P = (1 - miss) Phi(ln(SNR / middle) / width)

`miss` is the share that is lost however loud, which matters greatly at a confidence of 95%. The three parameters are
inferred on a grid, so that few injections give wide errors and not a failed fit. Everything is then worked out for
each of some draws from that posterior, and the scatter between the draws is the error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cwslide.pipeline.studies.limits.exposure import Exposure

DRAWS = 48  # from the posterior: enough to know an error to a tenth of itself
USUAL_WIDTH = 0.14  # in ln SNR, a prior's centre: noise moves an SNR of 10 by 10%, and a lattice's mismatch as much
LOUDEST_SNR = 2000.0  # no limit is claimed at an h0 that would give the median source more than this in clean data


@dataclass(frozen=True)
class Curves:
    """Draws from the posterior of an efficiency curve. Each array has DRAWS values."""

    log_middle: np.ndarray  # ln SNR
    width: np.ndarray
    miss: np.ndarray

    @staticmethod
    def fitted(snr: np.ndarray, found: np.ndarray, least_middle: float = 1.0) -> "Curves":
        """Infer the curve from the SNRs of some injections, and whether each was found.

        The prior is flat in ln(middle) and in the log odds of a miss. It starts at the SNR `least_middle`, which
        decides the fit if every injection was found. The width is within a factor of 2 of USUAL_WIDTH, at one sigma.
        """
        log_middles = np.arange(0, np.log(LOUDEST_SNR / 5), 0.01)
        log_middles = log_middles[log_middles >= min(np.log(least_middle), log_middles[-1])]
        widths = USUAL_WIDTH * 2 ** np.linspace(-2, 2, 12)
        log_odds, odds_step = np.linspace(-9, 4, 30, retstep=True)
        misses = special.expit(log_odds)

        sigmas = (np.log(snr) - log_middles[:, None, None]) / widths[:, None]  # [middle, width, injection]
        passes = special.ndtr(sigmas).astype(np.float32)
        of_found = np.log(passes[..., found] + 1e-9).sum(axis=2)[..., None] + found.sum() * np.log1p(-misses)
        of_lost = [np.log1p(passes[..., ~found] * np.float32(miss - 1)).sum(axis=2) for miss in misses]
        log_prior = -0.5 * np.log2(widths / USUAL_WIDTH)[:, None] ** 2
        log_posterior = of_found + np.stack(of_lost, axis=2) + log_prior  # [middle, width, miss]

        cumulative = np.cumsum(np.exp(log_posterior - log_posterior.max()))
        cells = np.searchsorted(cumulative, (np.arange(DRAWS) + 0.5) / DRAWS * cumulative[-1])
        rng = np.random.default_rng([len(snr), int(found.sum())])
        cells = rng.permutation(cells)  # so that two curves' errors do not line up
        middle, width, odds = np.unravel_index(cells, log_posterior.shape)
        within_cell = odds_step * rng.uniform(-0.5, 0.5, DRAWS)
        return Curves(log_middles[middle], widths[width], special.expit(log_odds[odds] + within_cell))

    def chance(self, log_snr: np.ndarray) -> np.ndarray:
        """Return the chance [draw, source] of finding sources with those ln SNR [draw, source]."""
        sigmas = (log_snr - self.log_middle[:, None]) / self.width[:, None]
        return (1 - self.miss[:, None]) * special.ndtr(sigmas)


class Limit(NamedTuple):
    """An upper limit on h0, with its one-sigma error."""

    h0: float
    error: float


@dataclass(frozen=True)
class Efficiency:
    """The share of a band's sources that its search finds, against h0. Those of a kind with no curve count as lost."""

    exposure: Exposure
    clear: Curves | None  # for the sources that cleaning left alone
    touched: Curves | None

    def limit(self, confidence: float) -> Limit | None:
        """Return the h0 at which that share of the sources is found, or None if that is in doubt at one sigma."""
        low = np.full(DRAWS, self._log_loudest - np.log(LOUDEST_SNR))
        high = np.full(DRAWS, self._log_loudest)
        if np.mean(self.most_found < confidence) > special.ndtr(-1):
            return None
        while np.max(high - low) > 1e-3:  # bisection, for all the draws at once
            middle = (low + high) / 2
            is_enough = self._chances(middle).mean(axis=1) >= confidence
            low = np.where(is_enough, low, middle)
            high = np.where(is_enough, middle, high)
        below, median, above = np.exp(np.quantile(high, special.ndtr([-1, 0, 1])))
        return Limit(float(median), float(above - below) / 2)

    def curve(self, points: int = 41) -> dict[str, np.ndarray]:
        """Return the "share" that is found at each "h0" across the curve's rise, and its "low" and "high" at 1 sigma.

        The h0 are from a quarter to six times that at which half of the most that can be found are.
        """
        half = self.limit(float(np.median(self.most_found)) / 2)
        middle = half.h0 if half else np.exp(self._log_loudest) / 6
        h0 = middle * np.geomspace(1 / 4, 6, points)
        shares = [self._chances(np.full(DRAWS, np.log(one))).mean(axis=1) for one in h0]
        low, median, high = np.quantile(shares, special.ndtr([-1, 0, 1]), axis=1)
        return {"h0": h0, "share": median, "low": low, "high": high}

    @cached_property
    def most_found(self) -> np.ndarray:
        """The share [draw] of the sources that is found at the greatest h0."""
        return self._chances(np.full(DRAWS, self._log_loudest)).mean(axis=1)

    @property
    def reachable_confidence(self) -> float:
        """The highest confidence, in whole percent, at which a limit holds under every draw."""
        return float(np.floor(100 * self.most_found.min()) / 100)

    def losses(self) -> dict[str, float]:
        """Return the share of the sources that each cause loses however loud they are, the greatest first."""
        lost = 1 - self._chances(np.full(DRAWS, self._log_loudest)).mean(axis=0)
        obstacles = self.exposure.obstacles
        shares = {str(cause): float(lost[obstacles == cause].sum() / len(lost)) for cause in np.unique(obstacles)}
        return dict(sorted(shares.items(), key=lambda item: -item[1]))

    @cached_property
    def _log_loudest(self) -> float:
        return float(np.log(LOUDEST_SNR / np.median(self.exposure.optimal_snr)))

    def _chances(self, log_h0: np.ndarray) -> np.ndarray:
        """Return the chance [draw, source] of finding each source, at each draw's own ln h0."""
        with np.errstate(divide="ignore"):  # a source that is wholly blanked has no SNR
            log_snr = np.log(self.exposure.snr) + log_h0[:, None]
        chances = np.zeros(log_snr.shape)
        is_touched = self.exposure.is_touched
        for curves, is_of_kind in ((self.clear, ~is_touched), (self.touched, is_touched)):
            if curves:
                chances[:, is_of_kind] = curves.chance(log_snr[:, is_of_kind])
        return chances
