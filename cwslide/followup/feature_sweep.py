"""A quick sweep, with short segments, of the sources that could make a feature of excess power."""

from dataclasses import replace

import numpy as np

from cwslide.demod.band import Band, Schedule
from cwslide.followup.excess import Feature, PowerMap
from cwslide.signals.geometry import DAY, MAX_DOPPLER
from cwslide.signals.source import spin_shift
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Selection, Slider, as_batch, merge, sweep
from cwslide.stackslide.partition import patches
from cwslide.stackslide.space import Space
from cwslide.stackslide.stage import Setup, Stage, build_stage
from cwslide.stackslide.tracks import Ellipsoids
from cwslide.stackslide.workload import count_templates

_AMPLE = 600.0  # the excess power at which a source stands far out of the sweep's noise
_TWO_F_PER_SEGMENT = 12.0
_MISMATCH, _COARSE_MISMATCH, _TERMS = 0.7, 1.0, 8
_ERROR_BINS = 1.5  # of a feature's track
_ACCELERATION = 2e-10  # over c, per second: more than any detector's
_DAILY_DOPPLER = 1e-6  # the rms shift from the Earth's turning, over the frequency
_MOST_PLACED = 2e7  # tracks times segments in the sweep: about a second
_MOST_ADDED = 2e9  # templates times segments in a sweep of orbits
SHORTEST, LEAST_SPAN = 3 * 3600.0, 2 * DAY
Span = tuple[float, ...]  # a start and an end, in the schedule's time


def sweep_round(power: PowerMap, feature: Feature, space: Space, shortest: float) -> tuple[Stage, Candidates]:
    """The stage that was swept, and its loudest templates."""
    if space.orbit is not None:
        return _sweep_orbits(power, feature, space, space.orbit)
    seen, stage = _sweep_for(power, feature, space, shortest)
    return stage, _sweep(power.band, stage, power, feature, seen)


def _sweep_orbits(power: PowerMap, feature: Feature, space: Space, orbit: np.ndarray) -> tuple[Stage, Candidates]:
    """A feature can be any part of a binary's track, so this tries every frequency that could reach it.

    The orbits are those of the space and some more. It finds nothing if even the shortest segments are too dear.
    """
    schedule, period = power.band.schedule, orbit[1].mean()
    seen = np.array(_stretch(power, feature, min(_AMPLE / feature.excess / 3, 1.0))[0])
    start, end = np.clip(seen + max(period - np.ptp(seen) / 2, 0) * np.array([-1, 1]), *schedule.span)
    middle, wider = schedule.epoch + seen.mean(), orbit.copy()
    wider[0], wider[2] = orbit[0] * [0.7, 1.3], orbit[2] + period / 50 * np.array([-1, 1])
    space = replace(
        space, spins=np.sort(spin_shift(middle - space.ref_time) @ space.spins), ref_time=middle, orbit=wider
    )
    freq = power.bins_of(feature, seen).mean() / schedule.t_sft
    space.spins[0] = freq + (freq * (space.speed + MAX_DOPPLER) + 2 / schedule.t_sft) * np.array([-1, 1])
    length = min(period / 8, DAY, schedule.coherence)
    while True:
        count = max(round((end - start) / max(length, 2 * schedule.t_sft)), 1)
        setup = Setup(count, (end - start) / count, _MISMATCH, _COARSE_MISMATCH, "resample", start - schedule.span[0])
        stage = build_stage(schedule, space, setup, True)
        if count_templates(stage) * count < _MOST_ADDED:
            return stage, merge(
                [sweep(power.band, stage, Selection(None, 300), patch) for patch in patches(stage)], 300
            ).kept
        if (length := length / 1.5) < 2 * schedule.t_sft:
            return stage, Candidates()


def _sweep_for(power: PowerMap, feature: Feature, space: Space, shortest: float) -> tuple[Span, Stage]:
    """The part of a feature that the templates follow, and an affordable stage whose span holds that."""
    schedule, share = power.band.schedule, min(_AMPLE / feature.excess, 1.0)
    while True:
        seen, held = _stretch(power, feature, share)
        length = np.ptp(seen) * _TWO_F_PER_SEGMENT / (2 * feature.excess * held)
        length = max(length, shortest, 2 * schedule.t_sft)
        stage = _stage(power, feature, seen, seen, length, space)
        if _size(stage, seen, schedule) < _MOST_PLACED or np.ptp(seen) <= 1.01 * LEAST_SPAN or share < 1e-3:
            break
        share = min(share, held) / 2
    while _size(stage, seen, schedule) > _MOST_PLACED and length > 2 * max(SHORTEST, 2 * schedule.t_sft):
        stage = _stage(power, feature, seen, seen, length := length / 2, space)
    # An ascent cannot leap far from a faint start, or over a long gap. The sweep then has to.
    span, own = seen, _weight(schedule, seen)
    while _weight(schedule, span) < _weight(schedule, schedule.span):
        wider = tuple(np.clip(np.array(span) + np.ptp(span) * np.array([-0.5, 0.5]), *schedule.span))
        is_ample = feature.excess * held * _weight(schedule, span) / own > 0.7 * _AMPLE
        if is_ample and _weight(schedule, wider) > 1.3 * _weight(schedule, span):
            break
        if _weight(schedule, wider) > _weight(schedule, span):
            trial = _stage(power, feature, seen, wider, length, space)
            if _size(trial, seen, schedule) > _MOST_PLACED / 2:
                break
            stage = trial
        span = wider
    return seen, stage


def _weight(schedule: Schedule, span: Span) -> float:
    return float(schedule.weight[slice(*np.searchsorted(schedule.time, span))].sum())


def _size(stage: Stage, seen: Span, schedule: Schedule) -> float:
    """The tracks times the segments that they are placed in, or as many as their demodulation costs."""
    tiling = stage.tiling
    return (
        tiling.grid.count
        * 2
        * _leeway(stage, seen, schedule.t_sft)[-1, -1]
        / tiling.basis[-1, -3]
        * (len(stage.segments) + stage.setup.segment_length / 3600)
    )


def _stretch(power: PowerMap, feature: Feature, share: float) -> tuple[Span, float]:
    """The shortest part of a feature's window that holds that share of its excess, and the share that it holds."""
    excess = power.along(feature).sum(axis=0)
    total = np.concatenate([[0], np.cumsum(excess)])
    least = min(int(np.ceil(LEAST_SPAN / (power.edges[1] - power.edges[0]))), len(excess))
    width = least
    while width < len(excess) and (total[width:] - total[:-width]).max() < share * total[-1]:
        width = min(width + 1 + width // 4, len(excess))
    if share < 1 and width > max(2 * share * len(excess), least):  # by time, where the excess is too noisy to tell
        width = max(int(2 * share * len(excess)), least)
    held = total[width:] - total[:-width]
    first = feature.first + int(held.argmax())
    return (float(power.edges[first]), float(power.edges[first + width])), float(max(held.max() / total[-1], 1e-3))


def _stage(power: PowerMap, feature: Feature, seen: Span, span: Span, length: float, space: Space) -> Stage:
    schedule, count = power.band.schedule, max(round(np.ptp(span) / length), 1)
    middle, ends = schedule.epoch + np.mean(seen), power.bins_of(feature, np.array(seen)) / schedule.t_sft
    spins = np.column_stack([spin_shift(middle - space.ref_time) @ space.centre] * 2)
    freq, both = ends.mean(), np.array([-1, 1])
    spins[0] = freq + both * (2 * MAX_DOPPLER * freq + 5 / schedule.t_sft)
    spins[1] = np.diff(ends) / np.ptp(seen) + both * (_ACCELERATION * freq + 20 / schedule.t_sft / np.ptp(seen))
    start = span[0] - schedule.span[0]
    setup = Setup(count, np.ptp(span) / count, _MISMATCH, _COARSE_MISMATCH, "dirichlet", start, terms=_TERMS)
    return build_stage(schedule, Space(spins, float(middle)), setup, False)


def _leeway(stage: Stage, seen: Span, t_sft: float) -> np.ndarray:
    """The shape [free spin, free spin], in the lattice's coordinates, of the spins whose tracks lie on a feature."""
    tiling = stage.tiling
    return (
        tiling.to_lattice(np.zeros((1, 3)))[0][:, tiling.free]
        * (np.array([1, 2.5 / np.ptp(seen)]) * _ERROR_BINS / t_sft)[tiling.free]
    )


def _sweep(band: Band, stage: Stage, power: PowerMap, feature: Feature, seen: Span) -> Candidates:
    schedule, tiling, n = band.schedule, stage.tiling, len(stage.tiling.free)
    first, stop = np.searchsorted(schedule.time, seen)
    used = np.linspace(first, stop, 50, endpoint=False).astype(int)
    elapsed = schedule.time[used] + (schedule.epoch - stage.space.ref_time)
    wanted = power.bins_of(feature, schedule.time[used]) / schedule.t_sft
    span = np.ptp(seen)
    design = np.column_stack([np.ones(len(used)), elapsed / span])
    shape, slider = np.eye(n + 3), Slider(band, stage, Selection(None, 300))
    shape[:n, :n] = _leeway(stage, seen, schedule.t_sft)
    for points in tiling.grid.tiles():
        # Each direction's change of Doppler shift, less what a spin-down can take up.
        shifts = -wanted * (points.place @ (schedule.geometry.velocity[:, used]))
        lines = shifts @ np.linalg.pinv(design, 1e-3).T
        daily = _DAILY_DOPPLER * wanted.mean()
        fits = np.std(shifts - lines @ design.T, axis=1) < _ERROR_BINS / schedule.t_sft + daily
        spins = np.tile(stage.space.centre, (len(lines), 1))
        spins[:, :2] += lines / [1, span]
        if fits.any():
            order, cell = stage.coarse.group(points.place[fits])
            some, centres = points.take(fits).take(order), spins[fits][order]
            tracks = tiling.tracks(some, stage.space.spins, Ellipsoids(some.place, centres, shape))
            slider.slide(as_batch(tracks, some, cell))
    return slider.outcome().kept
