"""Taking out a peak that is not a source: an artefact, or the remnant of a source that was subtracted."""

import numpy as np

from cwslide.data.runs import run_bounds
from cwslide.data.strips import STEP_BINS
from cwslide.demod.track import track
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.followup.maximise.frame import longest_chunk
from cwslide.followup.maximise.maximisation import segments_of
from cwslide.followup.maximise.peak import Peak
from cwslide.followup.vetoes.at_rest import RestFit
from cwslide.signals.geometry import DAY
from cwslide.signals.notch import Notch

# Subtraction is imperfect, as real phases are not polynomials. These are the most that it leaves, as shares
# of the source's 2F:
_REMNANT_ON_TRACK = 0.1  # on the source's own track
_REMNANT_ELSEWHERE = 1e-3  # on a track that only crosses it, for each unit of their overlap
_GROUP_BINS = STEP_BINS // 8  # about the width of a notch on a slow track. It divides a strip's step, so notches recur.


def is_remnant(two_f: float, bins_apart: np.ndarray, source_two_f: float) -> bool:
    """Return whether a peak could be what is left of a subtracted source, whose track is `bins_apart` [SFT] away."""
    if np.median(np.abs(bins_apart)) < 1:
        return two_f < _REMNANT_ON_TRACK * source_two_f
    overlap = np.mean(1 / np.maximum(bins_apart**2, 1))  # leakage falls as the square of the bins between
    return bool(two_f < _REMNANT_ELSEWHERE * overlap * source_two_f)


def notches_for(whitened: WhitenedSFTs, peak: Peak, at_rest: list[RestFit], min_share: float = 0.3) -> list[Notch]:
    """Return the notches that remove a vetoed peak.

    They are those of the best tones at rest, if these have `min_share` of its 2F, and otherwise its own track.
    """
    line = max(at_rest, key=lambda fit: fit.two_f, default=None)
    if line and line.notches and line.two_f > min_share * peak.two_f:
        return line.notches
    return notches_along(whitened, peak)


def notches_along(whitened: WhitenedSFTs, peak: Peak) -> list[Notch]:
    """Return notches that cover a peak's track in every detector, a day or a small part of its orbit at a time.

    A day of a slanted strip's track may cross fifty bins, so there each notch covers one of fixed groups of bins.
    """
    sft_times = whitened.sft_times
    _, bins = track(whitened, peak.source)
    if whitened.is_slanted:
        group = bins // _GROUP_BINS
        bounds = run_bounds(group)
        lows = group[bounds[:-1]] * _GROUP_BINS / sft_times.t_sft
        highs = lows + _GROUP_BINS / sft_times.t_sft
    else:
        bounds = segments_of(sft_times, longest_chunk(peak.source, DAY))
        lows = np.minimum.reduceat(bins, bounds[:-1]) / sft_times.t_sft
        highs = np.maximum.reduceat(bins, bounds[:-1]) / sft_times.t_sft
    starts = sft_times.epoch + sft_times.time[bounds[:-1]] - 1
    ends = sft_times.epoch + sft_times.time[bounds[1:] - 1] + 1
    power = peak.two_f / len(bins)
    boxes = np.column_stack([starts, ends, lows, highs]).tolist()
    return [
        Notch(name, start, end, low, high, power) for name in sft_times.detectors for start, end, low, high in boxes
    ]
