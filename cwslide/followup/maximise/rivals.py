"""The highest peak that a signal makes, and its rivals: the other peaks that the data cannot tell from it."""

import numpy as np

from cwslide.demod.whitened import WhitenedSFTs
from cwslide.followup.maximise.branches import CONTENDS, MODEL_ERROR
from cwslide.followup.maximise.frame import SAME_PEAK, Frame, Freedom, source_at, template_of
from cwslide.followup.maximise.maximisation import aliases, maximise, stages_for, stages_within_orbit
from cwslide.followup.maximise.peak import Peak, climb
from cwslide.signals.source import Source
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.candidates import Candidates, loudest

INDISTINCT = 2 * np.log(100)  # a peak within this much 2F of the best is over a hundredth as likely


def with_rivals(whitened: WhitenedSFTs, peak: Peak, freedom: Freedom, space: Space) -> list[Peak]:
    """Return the highest peak of the signal that made `peak`, followed by its rivals."""
    if not freedom.dimensions:
        return [peak]
    sft_times = whitened.sft_times
    while True:
        stages = stages_for(sft_times, peak.two_f)
        starts = [peak.source, *aliases(sft_times, peak.source, freedom, stages[0])]
        nearby = maximise(whitened, starts, freedom, stages)
        maxima = loudest([nearby, _main_lobe(whitened, peak, freedom)])
        peaks = exact_peaks(whitened, maxima, space, freedom, [peak])
        if peak.two_f >= CONTENDS * peaks[0].two_f:
            return peaks
        peak = peaks[0]  # it is much stronger, and so shows in shorter segments, which see further


def _main_lobe(whitened: WhitenedSFTs, peak: Peak, freedom: Freedom) -> Candidates:
    """Return the maxima of a far louder source, if the peak is only a side lobe or a sideband of one.

    Such a source has about three times the peak's 2F or more. So it stands out in shorter segments than the peak
    itself does, and those see further. For an isolated star, the climb ends once it cannot reach twice the peak's 2F.
    """
    sft_times = whitened.sft_times
    within_orbit = stages_within_orbit(sft_times, peak.source, peak.two_f)
    if within_orbit:
        return maximise(whitened, [peak.source], freedom, within_orbit)
    shorter = stages_for(sft_times, 3 * peak.two_f)
    if len(shorter[0]) == len(stages_for(sft_times, peak.two_f)[0]):
        return Candidates()
    return maximise(whitened, [peak.source], freedom, shorter, floor=2 * peak.two_f)


def exact_peaks(
    whitened: WhitenedSFTs, maxima: Candidates, space: Space, freedom: Freedom, known: list[Peak], max_rivals: int = 8
) -> list[Peak]:
    """Return the highest peak and its rivals, among `known` and the exact peaks above approximate `maxima`.

    The highest 1 + `max_rivals` are climbed, and the highest two that lie in the space.
    """
    best = maxima.value.max(initial=0)
    maxima = maxima[maxima.value > (1 - MODEL_ERROR) * best - INDISTINCT]  # with room for their approximation
    highest = np.arange(min(len(maxima), 1 + max_rivals))
    inside = np.flatnonzero(_is_in_space(maxima, space, freedom))[:2]
    peaks = list(known)
    for index in np.union1d(highest, inside):
        start = source_at(maxima[index : index + 1], space.ref_time)
        if not _is_new(whitened, start, peaks, freedom):
            continue
        peak = climb(whitened, start, freedom)
        if _is_new(whitened, peak.source, peaks, freedom):
            peaks.append(peak)
    return best_and_rivals(peaks)


def best_and_rivals(peaks: list[Peak]) -> list[Peak]:
    """Return the peaks whose 2F is within `INDISTINCT` of the highest, in descending order."""
    peaks = sorted(peaks, key=lambda peak: -peak.two_f)
    return [peak for peak in peaks if peak.two_f > peaks[0].two_f - INDISTINCT]


def _is_in_space(templates: Candidates, space: Space, freedom: Freedom) -> np.ndarray:
    """Return which templates have their direction and their free spins in the space."""
    is_in_range = np.abs(templates.spins - space.centre) <= space.widths / 2
    is_on_sky = space.holds(templates.sky) | space.is_directed
    return is_on_sky & is_in_range[:, freedom.spins].all(axis=1)


def _is_new(whitened: WhitenedSFTs, source: Source, peaks: list[Peak], freedom: Freedom) -> bool:
    """Return whether a source is at none of `peaks`."""
    frame = Frame.about(whitened.sft_times, source, freedom)
    points = [frame.coordinates(template_of(peak.source))[0] for peak in peaks]
    return all(frame.mismatch(point) > SAME_PEAK for point in points)
