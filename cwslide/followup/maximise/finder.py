"""The best fits to a signal: as a source of the searched space, and as any source at all.

A loud source outside the space leaves side lobes inside it. So each signal is fitted twice, once with the
parameters that the space fixes held, and once with them free. `Fits.belongs_to_space` compares the two.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cwslide.demod.whitened import SFTTimes, WhitenedSFTs, stretch_count
from cwslide.followup.maximise.branches import CONTENDS
from cwslide.followup.maximise.edges import nearest_with_held
from cwslide.followup.maximise.frame import Freedom
from cwslide.followup.maximise.maximisation import maximise, stages_for
from cwslide.followup.maximise.orbit_steps import ALL_STEPS, ECCENTRIC
from cwslide.followup.maximise.peak import Peak, climb
from cwslide.followup.maximise.rivals import exact_peaks, with_rivals
from cwslide.followup.threshold import KEPT_OFF_PEAK, noise_gain
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.templates import build_bank
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.stage import COHERENT_MISMATCH, segment_metric

# The 2F above which a source must be fitted finely: a mismatch of 1% then leaves more behind than noise makes.
LOUD = 2000.0
FREEING_GAIN = noise_gain(3)  # the most 2F that noise adds when the direction and the spin-down are freed


class Fits(NamedTuple):
    """Two fits to one signal. Each is a list of its best peak and then the rivals of that."""

    held: list[Peak]  # with the parameters that the space fixes held
    free: list[Peak]  # with them free; empty if that is the same fit, or is no better

    @property
    def belongs_to_space(self) -> bool:
        """Whether the signal fits about as well with the space's fixed values as without them."""
        if not self.free:
            return True
        return self.held[0].two_f >= KEPT_OFF_PEAK * self.free[0].two_f - FREEING_GAIN


@dataclass(frozen=True)
class PeakFinder:
    """Finds the `Fits` to signals in one space."""

    space: Space
    sft_times: SFTTimes

    @cached_property
    def searched(self) -> Freedom:
        """The parameters whose range is wide enough for a coherent search to need several templates."""
        if self.space.is_one_template:
            return Freedom((), sky=False)
        duration = np.ptp(self.sft_times.span)
        stretches = stretch_count(duration, self.sft_times.coherence)
        _, metric = segment_metric(self.sft_times, self.space, 0.0, stretches, duration / stretches, "equal")
        # A wedge's f3dot is measured, and not taken from the braking law.
        return Freedom.of(build_bank(self.space, metric, COHERENT_MISMATCH, ties=False))

    @property
    def fitted(self) -> Freedom:
        """The parameters that are fitted to a source of the space: the searched ones, and an unknown eccentricity."""
        if not self.space.is_binary or self.space.is_timed:
            return self.searched
        return self.searched._replace(orbit=self.searched.orbit + ECCENTRIC)

    @property
    def any_source(self) -> Freedom:
        """The parameters that fit a source anywhere on the sky or, in a binary, in any orbit unless that is known."""
        spins = tuple(sorted({0, 1, *self.searched.spins}))
        if self.space.is_binary:
            return Freedom(spins, sky=False, orbit=() if self.space.is_timed else ALL_STEPS)
        return Freedom(spins, sky=True)

    def fits_from_peak(self, whitened: WhitenedSFTs, peak: Peak, threshold: float) -> Fits:
        """Return the fits to the signal that made a peak in the space. Rivals are sought above 2F = `threshold`."""
        held = with_rivals(whitened, peak, self.fitted, self.space)
        if self.any_source == self.fitted:
            return Fits(held, [])
        floor = least_telling_two_f(held[0].two_f)
        stages = stages_for(whitened.sft_times, floor)
        maxima = maximise(whitened, [held[0].source], self.any_source, stages, floor=CONTENDS * floor)
        free = self.free_peaks(whitened, maxima)
        return Fits(self._best_held(whitened, free, held, threshold), free)

    def fits_from_free(self, whitened: WhitenedSFTs, free: list[Peak], threshold: float) -> Fits:
        """Return the fits to a signal whose `free_peaks` are known."""
        if self.any_source == self.fitted:
            return Fits(free, [])
        return Fits(self._best_held(whitened, free, [], threshold), free)

    def free_peaks(self, whitened: WhitenedSFTs, maxima: Candidates) -> list[Peak]:
        """Return the best peak and its rivals, from the `maxima` of a maximisation over `any_source`."""
        return exact_peaks(whitened, maxima, self.space, self.any_source, [])

    def _best_held(self, whitened: WhitenedSFTs, free: list[Peak], held: list[Peak], threshold: float) -> list[Peak]:
        """Return the `held` peaks, unless the `free` ones lead to a higher peak in the space."""
        starts = [nearest_with_held(whitened, peak.source, self.space, self.fitted) for peak in free]
        climbed = [climb(whitened, start, self.fitted) for start in starts]
        best = max([*held[:1], *climbed], key=lambda peak: peak.two_f)
        if held and best.two_f < held[0].two_f + 1:
            return held
        if best.two_f <= threshold:
            return [best]
        return with_rivals(whitened, best, self.fitted, self.space)


def least_telling_two_f(held_two_f: float) -> float:
    """Return the 2F below which a free fit would change nothing, given that of the held fit.

    Above it, the signal does not belong to the space; or it is loud, and the free fit subtracts it better.
    """
    if held_two_f > LOUD:
        return held_two_f + FREEING_GAIN
    return (held_two_f + FREEING_GAIN) / KEPT_OFF_PEAK
