"""From a rough template to the highest coherent peaks that it may belong to.

Gaps give a coherent peak secondary maxima, wherever the data's window function has them, in all the
dimensions at once. The metric knows nothing of them. But short segments have no gaps, and so one broad peak.
`maximise` climbs that, lengthens the segments, and climbs again from everywhere that the source could still
be. It ends when the segments are the coherent stretches: all the data, unless the coherence is capped.

A stage is given by its `bounds`: its segment j holds the SFTs from bounds[j] up to bounds[j + 1].
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cwslide.demod.whitened import SFTTimes, WhitenedSFTs
from cwslide.followup.maximise.branches import contenders, first_branch, next_branch
from cwslide.followup.maximise.frame import Frame, Freedom
from cwslide.signals.geometry import DAY, EARTH_SPIN
from cwslide.signals.source import Source
from cwslide.stackslide.candidates import Candidates, loudest

# The 2F that a source needs in each segment, for their sum to say where it is. Noise alone gives 4 +- 2.8.
_TWO_F_PER_SEGMENT = 10.0


def maximise(
    whitened: WhitenedSFTs,
    starts: Sequence[Source],
    freedom: Freedom,
    stages: Sequence[np.ndarray],
    fades: float = 0.0,
    floor: float = 0.0,
) -> Candidates:
    """Return the coherent maxima that noise cannot tell from the highest, with their approximate 2F.

    A coherent 2F is never more than its segments' sum, so a hopeless climb can stop early. None is returned if
    a stage's excess over noise is under `floor`, or if the excess per unit of data falls under `fades` times
    the first stage's.
    """
    branches = contenders(
        [first_branch(whitened, start, freedom, stages[0], is_first=k == 0) for k, start in enumerate(starts)]
    )

    may_give_up = bool(fades or floor)
    weight_before = np.append(0, np.cumsum(whitened.sft_times.weight))
    first_weight = max(np.ptp(weight_before[stages[0]]), 1e-300)
    least_per_weight = fades * max(branches[0].excess, 0) / first_weight
    for done, bounds in itertools.pairwise(stages):
        faded = least_per_weight * np.ptp(weight_before[done])
        if may_give_up and branches[0].excess < max(floor - branches[0].depth, faded):
            return Candidates()
        branches = contenders([next_branch(whitened, branch, bounds) for branch in branches])
    if may_give_up and branches[0].excess < max(floor, least_per_weight * weight_before[-1]):
        return Candidates()
    return loudest(branch.templates for branch in branches)


def segments_of(sft_times: SFTTimes, length: float, span: tuple[float, float] | None = None) -> np.ndarray:
    """Return the bounds of segments of `length` seconds, within `span` (seconds from the epoch) or all the data.

    Each segment starts at an SFT, so that none is spent on a gap.
    """
    first, stop = np.searchsorted(sft_times.time, span or sft_times.span)
    ends = np.searchsorted(sft_times.time, sft_times.time + length - sft_times.t_sft / 2)
    bounds = [first]
    while bounds[-1] < stop:
        start = bounds[-1]
        bounds.append(min(max(ends[start], start + 1), stop))
    return np.array(bounds)


def stages_from(
    sft_times: SFTTimes, length: float, span: tuple[float, float] | None = None, growth: float = 3.0
) -> list[np.ndarray]:
    """Return stages whose segments grow by the factor `growth`, from `length` seconds to the coherent stretches.

    If the first covers only `span`, that doubles at each stage. Until it holds all the data, segments stop
    growing once they reach half a day: a sum crosses a gap far more cheaply than a coherent segment does.
    """
    low, high = span or sft_times.span
    stages: list[np.ndarray] = []
    while not stages or not np.array_equal(stages[-1], sft_times.stretches):
        bounds = segments_of(sft_times, min(length, sft_times.coherence), (low, high))
        has_all_data = bounds[0] == 0 and bounds[-1] == len(sft_times.time)
        if has_all_data and (length >= sft_times.coherence or len(bounds) == 2):
            bounds = sft_times.stretches
        is_repeat = bool(stages) and np.array_equal(bounds, stages[-1])
        if len(bounds) > 1 and not is_repeat:
            stages.append(bounds)
        if length < DAY / 2 or has_all_data:
            length *= growth
        half_span = (high - low) / 2
        low -= half_span
        high += half_span
    return stages


def stages_for(sft_times: SFTTimes, two_f: float, shortest: float = DAY / 4) -> list[np.ndarray]:
    """Return stages from the shortest segments, of `shortest` seconds or more, in which that 2F stands out."""
    max_segments = max(two_f / _TWO_F_PER_SEGMENT, 1)
    length = shortest
    while len(segments_of(sft_times, length)) - 1 > max_segments:
        length *= 1.5
    return stages_from(sft_times, length)


def stages_within_orbit(sft_times: SFTTimes, source: Source, two_f: float) -> list[np.ndarray]:
    """Return stages from segments so much shorter than the orbit that its sidebands merge into one peak.

    If the peak of that 2F is a sideband, its source has at least three times as much. The segments are the
    shortest in which that would stand out. There are no stages if it would in none, or if there is no orbit.
    """
    if not source.asini:
        return []
    for segments_per_orbit, sigmas in ((54, 10), (18, 8), (6, 5)):
        length = max(source.period / segments_per_orbit, 2 * sft_times.t_sft)
        noise_sigma = np.sqrt(8 * len(segments_of(sft_times, length)))
        if length < np.ptp(sft_times.span) and 3 * two_f > sigmas * noise_sigma:
            return stages_from(sft_times, length)
    return []


def aliases(sft_times: SFTTimes, source: Source, freedom: Freedom, bounds: np.ndarray) -> list[Source]:
    """Return the sources that even short segments may take for this one, though the metric has them far apart.

    The antenna pattern has two harmonics of the sidereal day, and so can make up for a frequency that is up to
    four of them off. If the sky is free, the last alias is the source's mirror image.
    """
    daily = EARTH_SPIN / (2 * np.pi)
    found = [replace(source, freq=source.freq + k * daily) for k in range(-4, 5) if k]
    if freedom.sky:
        frame = Frame.about(sft_times, source, freedom, bounds)
        found.append(frame.source(frame.mirror))
    return found
