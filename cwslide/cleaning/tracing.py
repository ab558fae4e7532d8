"""From a feature of excess power to the source that could have made it: anywhere on the sky, or in a binary."""

from typing import NamedTuple

import numpy as np

from cwslide.cleaning.feature_sweep import FADES, sweep_round
from cwslide.cleaning.features import Feature
from cwslide.cleaning.power_map import CELL, PowerMap
from cwslide.demod.track import along
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.followup.maximise.branches import CONTENDS
from cwslide.followup.maximise.frame import Freedom, source_at, template_of
from cwslide.followup.maximise.maximisation import aliases, maximise, segments_of, stages_from
from cwslide.followup.maximise.peak import climb_sum, two_f_in
from cwslide.signals.geometry import DAY
from cwslide.signals.source import Source, spin_shift
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.candidates import Candidates, cluster, loudest


class _Starts(NamedTuple):
    """Where the climb to a coherent peak begins."""

    whitened: WhitenedSFTs  # without the SFTs in which the best track is notched
    sources: list[Source]  # the best templates of a sweep, the loudest first
    segments: list[np.ndarray]  # the bounds of ever longer segments, from the sweep's to the whole of the data


def trace(power: PowerMap, feature: Feature, space: Space, freedom: Freedom) -> Candidates | None:
    """Return the coherent peaks of the source that makes a feature, at the space's reference time.

    There are none if no source does. It returns None if it cannot tell, since a binary has too many orbits to sweep.

    A sweep with short segments tries every direction, each with the spins that put its track on the feature. Its best
    templates are climbed through ever longer segments. A line's signal fades on the way, and a source's does not.
    """
    starts = _sweep(power, feature, space, shortest=CELL / 2, most=4)
    if not starts.sources:
        return None if space.is_binary else Candidates()
    sft_times = starts.whitened.sft_times
    sources = list(starts.sources)
    if freedom.sky:
        mirror_image = aliases(sft_times, sources[0], freedom, starts.segments[0])[-1]
        sources.append(mirror_image)
    peaks = maximise(starts.whitened, sources, freedom, starts.segments, FADES)
    if space.is_binary:
        return peaks
    is_network = len(sft_times.detectors) > 1  # in one detector, a wrong direction can keep nearly all of the power
    if len(peaks) and is_network and is_whole(starts.whitened, source_at(peaks, space.ref_time), peaks.value[0]):
        return peaks
    if not len(peaks) and is_network and not power.is_sparse:
        return peaks  # the delays between the detectors would have led to any source

    # The climb may have started in the wrong direction, which only the antenna pattern tells from the right one. That
    # takes segments of a day, and exact climbs.
    best = _climb_exactly(_sweep(power, feature, space, shortest=DAY, most=12), freedom)
    if len(best) and best.value[0] > peaks.value.max(initial=0):
        return loudest([peaks, best])
    return peaks


def is_whole(whitened: WhitenedSFTs, source: Source, two_f: float, missing: float = 0.01) -> bool:
    """Return whether a coherent peak of that 2F holds all but a `missing` share of what short segments find.

    The sum of 2F over N segments exceeds the signal's by 4 N, with a scatter of sqrt(8 N).
    """
    bounds = segments_of(whitened.sft_times, CELL / 2)
    parts = two_f_in(whitened, source, np.column_stack([bounds[:-1], bounds[1:]]))
    in_segments = parts.sum() - 4 * len(parts)
    scatter = np.sqrt(8 * len(parts))
    return bool(in_segments < (1 + missing) * two_f + 4 * scatter)


def _sweep(power: PowerMap, feature: Feature, space: Space, shortest: float, most: int) -> _Starts:
    """Return up to `most` starts, from a sweep round a feature whose segments last at least `shortest` seconds."""
    whitened = power.whitened
    stage, found = sweep_round(power, feature, space, shortest)
    contenders = cluster(found, stage.bank, 2.0)[:most]
    spins = contenders.spins @ spin_shift(space.ref_time - stage.space.ref_time).T
    sources = [Source.at(place, own, space.ref_time) for place, own in zip(contenders.place, spins, strict=True)]
    if sources:
        whitened = along(whitened, sources[0])
    start = whitened.sft_times.span[0]
    span = (start + stage.setup.start, start + stage.setup.end)
    return _Starts(whitened, sources, stages_from(whitened.sft_times, stage.setup.segment_length, span))


def _climb_exactly(starts: _Starts, freedom: Freedom, most: int = 4) -> Candidates:
    """Return the highest coherent peak that exact climbs lead to, or none if the signal fades.

    After the first segments, only the `most` highest distinct tops go on.
    """
    sources = starts.sources
    if not sources:
        return Candidates()
    weight_before = np.append(0, np.cumsum(starts.whitened.sft_times.weight))
    first_strength = None
    for bounds in starts.segments:
        tops = [climb_sum(starts.whitened, source, freedom, bounds) for source in sources]
        tops.sort(key=lambda top: -top[1])
        excess = np.array([height for _, height in tops]) - 4 * (len(bounds) - 1)
        strength = excess[0] / max(np.ptp(weight_before[bounds]), 1e-300)
        if first_strength is None:
            first_strength = strength
        if not strength > FADES * first_strength > 0:
            return Candidates()
        is_distinct = np.append(True, np.diff(excess) < -1e-4 * excess[0])
        contends = excess > CONTENDS * excess[0]
        sources = [tops[i][0] for i in np.flatnonzero(is_distinct & contends)[:most]]
    return template_of(*tops[0])
