"""Rescoring: judging the crossings of a low threshold by a better statistic, from the Fa and Fb that are at hand.

The sum of 2F forgets that a source has one polarisation, and that its phase runs on between segments. With rescoring
it is only a *screen*, and its crossings go down a cascade, in which each step costs about ten times the one before:

1. `crossings` lists the templates whose sums exceed the screen.
2. `polarisation` finds each one's power in one polarisation. A tenth of those of noise go on.
3. `pairs` adds neighbouring segments in that polarisation, with their phases, at finer templates round the crossing.

Both powers are turned into sigmas of their own distribution in noise, which depends on the gaps, the direction and the
polarisation. So one threshold suits them all. A crossing passes if its pairs, or its plain sum, reach that many sigmas.
docs/method.md derives all this.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cwslide.compiling import kernel
from cwslide.demod import work as counter
from cwslide.demod.amplitudes import COUNTS_PER_SIGMA, MOST_COUNTS, Amplitudes
from cwslide.stackslide.noise_sum import NoiseSum, sigmas_of
from cwslide.stackslide.summing.crossings import Screen
from cwslide.stackslide.summing.locating import Layout, locate_crossings
from cwslide.stackslide.summing.pairs import PairPlan, score_pairs
from cwslide.stackslide.summing.polarisation import antenna_tables, fit_polarisations

POLARISED_SHARE = 0.1  # of noise's crossings that go on to the pairs, so that the two steps cost about the same


class Hurdles(NamedTuple):
    """The thresholds of the cascade."""

    screen: float  # on the sum of 2F
    polarised: float  # sigmas
    paired: float  # sigmas
    sure: float  # the sum of 2F that needs no pairs: one of as many sigmas, or a `loud_sum`

    @staticmethod
    def of(noise: NoiseSum, screen: float, paired: float) -> "Hurdles":
        """Return them all, for a stage whose sum has that distribution in `noise`."""
        return Hurdles(
            screen, polarised_threshold(noise, screen), paired, min(noise.at_sigmas(paired), loud_sum(noise))
        )


def loud_sum(noise: NoiseSum) -> float:
    """Return the sum of 2F above which the packed amplitudes may be clipped, so that rescoring cannot judge a crossing.

    Its mean segment has half of the 2F at which one part of an amplitude clips. Noise has 4.
    """
    clipped_two_f = (MOST_COUNTS / COUNTS_PER_SIGMA) ** 2
    return clipped_two_f / 2 * noise.mean / 4


def polarised_threshold(noise: NoiseSum, screen: Any) -> Any:
    """Return the sigmas in one polarisation that POLARISED_SHARE of the noise just over the screen exceeds.

    For N equal segments with the sum S, the greater polarisation's power is S (1 + x) / 2. Whatever S is, x^2 has the
    distribution Beta(3/2, N - 1), as in any complex Wishart matrix of rank 2. It rises no further once the screen is
    half of a `loud_sum`, so that clipping fails no source.
    """
    screen = np.minimum(screen, loud_sum(noise) / 2)
    _, dof, _ = noise.as_chi_squared
    segments = dof / 4
    split = np.sqrt(special.betaincinv(1.5, max(segments - 1, 1e-3), 1 - POLARISED_SHARE))
    power = (dof + (noise.typical_above(screen) - noise.mean) * np.sqrt(2 * dof / noise.variance)) * (1 + split) / 2
    return sigmas_of(power - 2 * segments, 4 * segments, 16 * segments)


def highest_screen(noise: NoiseSum, sums: np.ndarray, polarised: np.ndarray) -> np.ndarray:
    """Return the highest screen that each crossing passes, together with the polarisation's threshold that it sets."""
    screens = np.geomspace(noise.mean / 2, loud_sum(noise) / 2, 200)
    return np.minimum(sums, np.interp(polarised, polarised_threshold(noise, screens), screens, right=np.inf))


class Scores(NamedTuple):
    """Crossings that have passed the screen and the polarisation's threshold, and their statistics."""

    crossings: np.ndarray  # int32 [crossing, (track, bin)]
    sums: np.ndarray  # of 2F
    polarised: np.ndarray  # sigmas
    paired: np.ndarray  # sigmas, or infinity where the sum alone is enough


@dataclass(frozen=True)
class Cascade:
    """The rescoring of one batch, whose `rows` of 2F and `amplitudes` have been demodulated."""

    plan: PairPlan
    layout: Layout
    rows: np.ndarray
    amplitudes: Amplitudes
    weights: np.ndarray  # [segment]

    def scores(self, screen: Screen, hurdles: Hurdles, work: np.ndarray) -> Iterator[Scores]:
        """Yield the scores of the batch's crossings, some at a time, and add what they took to the counters `work`."""
        layout = self.layout
        packed = self.amplitudes.packed
        n_segments = len(self.weights)
        tables = antenna_tables(self.amplitudes.axes.reshape(-1, n_segments, 4), self.weights)
        for crossings in screen.crossings(hurdles.screen):
            work[counter.CROSSINGS_POLARISED] += len(crossings)
            work[counter.SEGMENTS_POLARISED] += len(crossings) * n_segments
            scores, polarisations = fit_polarisations(packed, layout.starts, layout.cell, tables, crossings)
            polarised = sigmas_of(*scores)
            kept = np.flatnonzero(polarised > hurdles.polarised)
            sums = _exact_sums(self.rows, layout.starts, crossings[kept])
            is_crossing = sums > hurdles.screen
            kept = kept[is_crossing]
            sums = sums[is_crossing]

            paired = np.full(len(kept), np.inf)
            is_open = sums <= hurdles.sure
            undecided = kept[is_open]
            paired[is_open] = self._paired(crossings[undecided], tables, polarisations[undecided], work)
            yield Scores(crossings[kept], sums, polarised[kept], paired)

    def _paired(
        self, crossings: np.ndarray, tables: np.ndarray, polarisations: np.ndarray, work: np.ndarray
    ) -> np.ndarray:
        """Return the sigmas [crossing] of the pairs."""
        positions, cycles = locate_crossings(self.layout, crossings)
        cell = self.layout.cell[crossings[:, 0]]
        scores = score_pairs(self.amplitudes.packed, self.plan, positions, cycles, tables, cell, polarisations)
        work[counter.CROSSINGS_PAIRED] += len(crossings)
        work[counter.SEGMENTS_PAIRED] += positions.size
        work[counter.PAIR_ADDITIONS] += len(crossings) * self.plan.starts.size * len(self.plan.barred)
        return sigmas_of(*scores)


@kernel
def _exact_sums(rows: np.ndarray, starts: np.ndarray, crossings: np.ndarray) -> np.ndarray:
    """Return the sums of 2F [crossing], added in the order that `sums` adds them in."""
    sums = np.zeros(len(crossings), np.float32)
    for i in range(len(crossings)):
        track = np.uint64(crossings[i, 0])
        at = crossings[i, 1]
        summed = np.float32(0)
        for j in range(starts.shape[1]):
            summed += rows[np.uint64(starts[track, j] + at)]
        sums[i] = summed
    return sums
