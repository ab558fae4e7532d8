"""A quick sweep, with short segments, of the sources that could make a feature of excess power."""

from dataclasses import replace

import numpy as np
from scipy import special

from cwslide.cleaning.features import SITE_SPEED, Feature
from cwslide.cleaning.lines import LASTING
from cwslide.cleaning.power_map import AMPLE_EXCESS, CELL, PowerMap, noise_excess
from cwslide.demod.whitened import SFTTimes
from cwslide.followup.threshold import FALSE_DISMISSAL
from cwslide.signals.geometry import DAY, EARTH_SPIN, MAX_DOPPLER
from cwslide.signals.source import spin_shift
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.tracks import Ellipsoids
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Selection, Slider, as_batch, merge, sweep
from cwslide.stackslide.partition import patches
from cwslide.stackslide.prediction.workload import count_templates
from cwslide.stackslide.stage import Method, Setup, Stage, build_stage

FADES = 0.45  # of its strength in shorter segments, under which a signal is not coherent; a source keeps about all
_ERROR_BINS = 1.5  # by which a feature's straight track may miss its source's
_BOTH_WAYS = np.array([-1, 1])
_LOUDEST = Selection(None, 300)

Span = tuple[float, ...]  # a start and an end, in seconds from the epoch


def sweep_round(power: PowerMap, feature: Feature, space: Space, shortest: float) -> tuple[Stage, Candidates]:
    """Return a stage whose templates follow a feature, and the loudest of them.

    For isolated stars, it covers the whole sky with segments of at least `shortest` seconds, if its size allows. It
    then returns no templates if the feature fades in the sweep.
    """
    if space.orbit is not None:
        return _sweep_orbits(power, feature, space, space.orbit)
    seen, stage = _sky_stage(power, feature, space, shortest)
    found = _sweep_sky(power, feature, stage, seen)
    best_excess = found.value.max(initial=0) - stage.segments.noise.mean
    if best_excess < FADES * expected_two_f(power, feature, seen, stage):
        return stage, Candidates()
    return stage, found


def expected_two_f(power: PowerMap, feature: Feature, seen: Span, stage: Stage) -> float:
    """Return the least that a source which made a feature adds to a stage's sum of 2F, at no mismatch.

    That is twice the feature's excess power while it is `seen`, less what noise may have added, scaled by the noise
    weight to the stage's span. A source's power comes in the hours when the detectors face it, so the excess is counted
    as that of a day at least. A bump falls far short, since it is not coherent, and so does a line that soon ends.
    """
    sft_times = power.whitened.sft_times
    opens = power.edges[feature.first : feature.stop]
    is_seen = (seen[0] <= opens) & (opens < seen[1])
    count = power.counts[:, feature.first : feature.stop][:, is_seen].sum()
    excess = feature.along(power.excess)[:, is_seen].sum() - noise_excess(count, -special.ndtri(FALSE_DISMISSAL))
    start = sft_times.span[0]
    span = (start + stage.setup.start, start + stage.setup.end)
    whole_day = np.mean(seen) + max(np.ptp(seen), DAY) / 2 * _BOTH_WAYS
    return 2 * float(excess) * _weight(sft_times, span) / _weight(sft_times, tuple(whole_day))


def _sweep_orbits(
    power: PowerMap, feature: Feature, space: Space, orbit: np.ndarray, most_sums: float = 2e9
) -> tuple[Stage, Candidates]:
    """Sweep every frequency from which a binary's track could reach a feature, over the space's orbits and some more.

    The segments shorten until the templates times the segments are under `most_sums`. If they cannot, nothing is found.
    """
    sft_times = power.whitened.sft_times
    period = orbit[1].mean()
    seen = np.array(loudest_stretch(power, feature, min(AMPLE_EXCESS / feature.excess / 3, 1.0))[0])
    to_two_orbits = max(period - np.ptp(seen) / 2, 0)
    start, end = np.clip(seen + to_two_orbits * _BOTH_WAYS, *sft_times.span)

    wider = orbit.copy()
    if not space.is_timed:  # a pulsar's orbit is known, and may be too eccentric for a grid of circular ones
        wider[0] = orbit[0] * [0.7, 1.3]  # asini
        wider[2] = orbit[2] + period / 50 * _BOTH_WAYS  # tasc
    middle = sft_times.epoch + seen.mean()
    spins = np.sort(spin_shift(middle - space.ref_time) @ space.spins)
    space = replace(space, spins=spins, ref_time=middle, orbit=wider, wedge=None)
    freq = feature.bins(power, seen).mean() / sft_times.t_sft
    space.spins[0] = freq + (freq * (space.speed + MAX_DOPPLER) + 2 / sft_times.t_sft) * _BOTH_WAYS

    length = max(min(period / 8, DAY, sft_times.coherence), 2 * sft_times.t_sft)
    while True:
        stage = build_stage(sft_times, space, _setup(sft_times, (start, end), length, "resample"), True)
        if count_templates(stage) * stage.setup.segments < most_sums:
            outcomes = [sweep(power.whitened, stage, _LOUDEST, patch) for patch in patches(stage)]
            return stage, merge(outcomes, _LOUDEST.limit).kept
        length /= 1.5
        if length < 2 * sft_times.t_sft:
            return stage, Candidates()


def _sky_stage(
    power: PowerMap,
    feature: Feature,
    space: Space,
    shortest: float,
    two_f_per_segment: float = 12.0,
    largest: float = 2e7,
) -> tuple[Span, Stage]:
    """Return the part of a feature that the templates follow, and a stage over it whose `_size` is under `largest`.

    The segments are long enough for the feature's source to have `two_f_per_segment` in each. A stage that is too
    large follows less of the feature, and then has shorter segments.
    """
    sft_times = power.whitened.sft_times
    share = min(AMPLE_EXCESS / feature.excess, 1.0)
    while True:
        seen, held = loudest_stretch(power, feature, share)
        two_f = 2 * feature.excess * held
        length = max(np.ptp(seen) * two_f_per_segment / two_f, shortest, 2 * sft_times.t_sft)
        stage = _stage(power, feature, seen, seen, length, space)
        cannot_shrink = np.ptp(seen) <= 1.01 * LASTING or share < 1e-3
        if _size(stage, seen, sft_times) < largest or cannot_shrink:
            break
        share = min(share, held) / 2
    while _size(stage, seen, sft_times) > largest and length > max(CELL, 4 * sft_times.t_sft):
        length /= 2
        stage = _stage(power, feature, seen, seen, length, space)

    # A climb cannot leap far from a faint or brief start, or over a long gap. The sweep's own span then has to double.
    span = seen
    while _weight(sft_times, span) < _weight(sft_times, sft_times.span):
        wider = tuple(np.clip(np.array(span) + np.ptp(span) / 2 * _BOTH_WAYS, *sft_times.span))
        growth = _weight(sft_times, wider) / _weight(sft_times, span)
        excess = feature.excess * held * _weight(sft_times, span) / _weight(sft_times, seen)
        is_strong_start = excess > 0.7 * AMPLE_EXCESS and np.ptp(span) >= LASTING
        next_is_a_gap = growth <= 1.3  # twice the span adds little data
        if is_strong_start and not next_is_a_gap:
            break
        if growth > 1:
            trial = _stage(power, feature, seen, wider, length, space)
            if _size(trial, seen, sft_times) > largest / 2:
                break
            stage = trial
        span = wider
    return seen, stage


def loudest_stretch(power: PowerMap, feature: Feature, share: float) -> tuple[Span, float]:
    """Return the shortest part of a feature that holds a `share` of its excess, and the share that it does hold.

    It is no shorter than LASTING, unless the feature is.
    """
    excess = feature.along(power.excess).sum(axis=0)
    total = np.append(0, np.cumsum(excess))
    fewest = min(int(np.ceil(LASTING / power.cell_length)), len(excess))
    cells = fewest
    while cells < len(excess) and (total[cells:] - total[:-cells]).max() < share * total[-1]:
        cells = min(cells + 1 + cells // 4, len(excess))
    if share < 1:  # where the excess is too noisy to tell, twice that share of the time will do
        cells = min(cells, max(int(2 * share * len(excess)), fewest))
    held = total[cells:] - total[:-cells]
    first = feature.first + int(held.argmax())
    span = (float(power.edges[first]), float(power.edges[first + cells]))
    return span, float(max(held.max() / total[-1], 1e-3))


def _weight(sft_times: SFTTimes, span: Span) -> float:
    """Return the summed noise weight of the SFTs in a span."""
    first, stop = np.searchsorted(sft_times.time, span)
    return float(sft_times.weight[first:stop].sum())


def _size(stage: Stage, seen: Span, sft_times: SFTTimes) -> float:
    """Return a sweep's tracks times its segments, with one more segment for each hour that must be demodulated."""
    bank = stage.bank
    spin_downs = 2 * _leeway(stage, seen, sft_times.t_sft)[-1, -1] / bank.basis[-1, -3]
    return bank.grid.count * spin_downs * (len(stage.segments) + stage.setup.segment_length / 3600)


def _setup(sft_times: SFTTimes, span: Span, length: float, method: Method) -> Setup:
    """Return a stage of segments of about `length` seconds over a span. Its grids are coarse, as its source is loud."""
    count = max(round(np.ptp(span) / length), 1)
    start = span[0] - sft_times.span[0]
    return Setup(count, np.ptp(span) / count, mismatch=0.7, coarse_mismatch=1.0, method=method, start=start, terms=8)


def _stage(power: PowerMap, feature: Feature, seen: Span, span: Span, length: float, space: Space) -> Stage:
    """Return a stage over `span`, whose spins cover every source that follows a feature while it is `seen`."""
    sft_times = power.whitened.sft_times
    bin_width = 1 / sft_times.t_sft
    ends = feature.bins(power, np.array(seen)) * bin_width
    freq = ends.mean()
    slope = (ends[1] - ends[0]) / np.ptp(seen)
    acceleration = 2 * SITE_SPEED * EARTH_SPIN  # over c: a detector's is mostly from the Earth's turning
    middle = sft_times.epoch + np.mean(seen)
    spins = np.column_stack([spin_shift(middle - space.ref_time) @ space.centre] * 2)
    spins[0] = freq + (2 * MAX_DOPPLER * freq + 5 * bin_width) * _BOTH_WAYS
    spins[1] = slope + (acceleration * freq + 20 * bin_width / np.ptp(seen)) * _BOTH_WAYS
    return build_stage(sft_times, Space(spins, float(middle)), _setup(sft_times, span, length, "dirichlet"), False)


def _leeway(stage: Stage, seen: Span, t_sft: float) -> np.ndarray:
    """Return the axes [free spin, free spin], in the lattice's coordinates, of the spins that stay on a feature."""
    bank = stage.bank
    error = _ERROR_BINS / t_sft
    daily_swing = SITE_SPEED * stage.space.centre[0]  # a track dwells at its ends, so a feature may lie along either
    errors = np.array([error + daily_swing, 2.5 * error / np.ptp(seen)])
    to_lattice = bank.to_lattice(np.zeros((1, 3)))[0]
    return to_lattice[:, bank.free] * errors[bank.free]


def _sweep_sky(power: PowerMap, feature: Feature, stage: Stage, seen: Span) -> Candidates:
    """Return the loudest templates, of those directions whose Doppler shift a spin-down can bend onto the feature."""
    sft_times = power.whitened.sft_times
    bank = stage.bank
    first, stop = np.searchsorted(sft_times.time, seen)
    sampled = np.linspace(first, stop, 50, endpoint=False).astype(int)
    elapsed = sft_times.time[sampled] + (sft_times.epoch - stage.space.ref_time)
    freq = feature.bins(power, sft_times.time[sampled]) / sft_times.t_sft
    design = np.column_stack([np.ones(len(sampled)), elapsed / np.ptp(seen)])
    tolerance = _ERROR_BINS / sft_times.t_sft + SITE_SPEED / np.sqrt(2) * freq.mean()  # with the daily shift's rms
    n_spins = len(bank.free)
    shape = np.eye(n_spins + 3)
    shape[:n_spins, :n_spins] = _leeway(stage, seen, sft_times.t_sft)

    slider = Slider(power.whitened, stage, _LOUDEST)
    for points in bank.grid.tiles():
        shifts = -freq * (points.place @ sft_times.geometry.velocity[:, sampled])
        straight = shifts @ np.linalg.pinv(design, 1e-3).T
        is_near = np.std(shifts - straight @ design.T, axis=1) < tolerance
        if not is_near.any():
            continue
        spins = np.tile(stage.space.centre, (len(straight), 1))
        spins[:, :2] += straight / [1, np.ptp(seen)]
        order, cell = stage.coarse.group(points.place[is_near])
        near = points.take(is_near).take(order)
        tracks = bank.tracks(near, stage.space.spins, Ellipsoids(near.place, spins[is_near][order], shape))
        slider.slide(as_batch(tracks, near, cell))
    return slider.outcome().kept
