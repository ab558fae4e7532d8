"""The vetoes, which tell a peak that is an artefact from one that is a source.

To add a veto, write a function from a `Suspect` to a reason, or to "" if the peak passes, and list it in
`VETOES`. Results show the reason to the user. A real source should fail with a probability of about
`threshold.FALSE_DISMISSAL` at most.

These also judge the loud peaks that cleaning finds. The first stage's veto of lines is `consistency.like_lines`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwslide.demod.track import track
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.followup.maximise.peak import Peak, runs_between, two_f_in, two_f_of
from cwslide.followup.vetoes.at_rest import RestFit
from cwslide.followup.vetoes.consistency import is_line_in_one_detector, is_persistent


@dataclass(frozen=True)
class Suspect:
    """A peak over the threshold, with what the vetoes need to judge it."""

    whitened: WhitenedSFTs
    peak: Peak
    at_rest: list[RestFit]  # of tones with no Doppler shift, along its track

    @cached_property
    def best_weighted(self) -> tuple[WhitenedSFTs, float]:
        """The SFTs under the weights that suit the peak better, and its 2F under them.

        The usual weights are those of the band's mean noise. The others are those of the peak's own bins.
        """
        _, bins = track(self.whitened, self.peak.source)
        local = self.whitened.coloured(bins)
        local_two_f = two_f_of(local, self.peak.source)
        if local_two_f > self.peak.two_f:
            return local, local_two_f
        return self.whitened, self.peak.two_f


def line_in_one_detector(suspect: Suspect) -> str:
    """Veto a peak that is louder in one detector than in all together. A source adds up coherently."""
    whitened, two_f = suspect.best_weighted
    names = whitened.sft_times.detectors
    alone = np.array([two_f_of(whitened.only(k), suspect.peak.source) for k in range(len(names))])
    if not is_line_in_one_detector(two_f, alone, whitened.sft_times.extra_dof):
        return ""
    return f"line in {names[alone.argmax()]}: 2F is {alone.max():.0f} there alone, and {two_f:.0f} in all the detectors"


def not_persistent(suspect: Suspect) -> str:
    """Veto a peak whose 2F does not build up through the four quarters of the data as a steady source's would."""
    whitened, two_f = suspect.best_weighted
    weight_so_far = np.cumsum(whitened.sft_times.weight)
    cuts = np.searchsorted(weight_so_far, weight_so_far[-1] * np.array([0.25, 0.5, 0.75]))
    bounds = np.unique([0, *cuts, len(weight_so_far)])
    quarters = two_f_in(whitened, suspect.peak.source, runs_between(bounds))
    if is_persistent(two_f, quarters, whitened.sft_times.extra_dof):
        return ""
    listed = ", ".join(f"{quarter:.0f}" for quarter in quarters)
    return f"not persistent: the quarters of the data have 2F of {listed}, but together {two_f:.0f}"


def no_doppler_shift(suspect: Suspect) -> str:
    """Veto a peak that a tone at rest in the detectors explains as well as a source does."""
    tones = [fit.two_f for fit in suspect.at_rest if fit.two_f > fit.limit]
    if not tones:
        return ""
    return f"line: a fit with no Doppler shift has 2F of {max(tones):.0f}, against {suspect.peak.two_f:.0f} as a source"


VETOES: list[Callable[[Suspect], str]] = [line_in_one_detector, not_persistent, no_doppler_shift]


def reason_to_veto(suspect: Suspect) -> str:
    """Return the reason of the first of the `VETOES` that a peak fails, or "" if it passes them all."""
    for veto in VETOES:
        reason = veto(suspect)
        if reason:
            return reason
    return ""
