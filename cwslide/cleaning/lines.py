"""Telling that a feature is an instrumental line without tracing it, and choosing the notches that remove a line."""

import numpy as np

from cwslide.cleaning.features import Feature
from cwslide.cleaning.power_map import AMPLE_EXCESS, PowerMap, durations, noise_excess
from cwslide.data.runs import true_runs
from cwslide.followup.vetoes.at_rest import fits_at_rest
from cwslide.signals.geometry import DAY
from cwslide.signals.notch import Notch

LASTING = 2 * DAY  # s, over which the Earth's turning shows in any source, and evens out the antenna patterns
_PRESENT = (
    3.5  # sigmas that show a known feature to be in one detector or at one time: far fewer trials than to find it
)
_REACH = 3  # bins on each side of a line's track that belong to it; beyond them it has under 7% of its peak


def is_lasting(power: PowerMap, counts: np.ndarray) -> bool:
    """Return whether the cells whose `counts` [cell] are not 0 add up to the time that tells a line from a source."""
    return bool(np.count_nonzero(counts) * power.cell_length >= LASTING)


def is_plainly_a_line(power: PowerMap, feature: Feature) -> bool:
    """Return whether a feature is one that no source could make: it is in one detector alone, or it is at rest."""
    return is_one_sided(power, feature) or is_at_rest(power, feature)


def is_one_sided(power: PowerMap, feature: Feature, ratio: float = 8.0) -> bool:
    """Return whether a lasting feature has `ratio` times as much strain power in one detector as in any other.

    Over days, antenna patterns differ by far less than that. Only the cells that all the detectors share count.
    """
    sft_times = power.whitened.sft_times
    cells = slice(feature.first, feature.stop)
    counts = power.counts[:, cells]
    shared = counts.min(axis=0) > 0
    if len(counts) == 1 or not is_lasting(power, shared):
        return False

    near = _columns_near(feature)
    spectra = power.excess[:, cells][:, shared].sum(axis=1)
    deficit = np.minimum(np.median(spectra, axis=1, keepdims=True), 0)  # an assumed noise level may be too high
    excess = (spectra - deficit)[:, near].sum(axis=1)
    count = counts[:, shared].sum(axis=1)
    noise = np.sqrt(count * (near.stop - near.start))
    weight = np.array([np.median(sft_times.weight[sft_times.detector == k]) for k in range(len(counts))])
    per_strain = count * (weight + 1e-30) / power.whitened.colour[:, feature.column] ** 2
    least_strain = (excess - 4 * noise) / per_strain
    most_strain = (np.maximum(excess, 0) + 3 * noise) / per_strain
    loudest = least_strain.argmax()
    if least_strain[loudest] <= ratio * np.delete(most_strain, loudest).max():
        return False

    # A slight excess in a noisy detector is a great strain, but does not explain a track in a quiet one.
    on_track = feature.along(power.excess).sum(axis=1)
    is_there = on_track > np.maximum(_PRESENT * np.sqrt(counts.sum(axis=1)), on_track[loudest] / ratio)
    return not np.delete(is_there, loudest).any()


def is_at_rest(power: PowerMap, feature: Feature, share: float = 0.85) -> bool:
    """Return whether tones with no Doppler shift, each lasting for days, fit that `share` of a feature's power."""
    if feature.rise or not is_lasting(power, power.counts[:, feature.first : feature.stop].sum(axis=0)):
        return False
    whitened = power.whitened
    three_bins = power.excess[:, :, max(feature.column - 1, 0) : feature.column + 2]
    two_f = 2 * max(float(three_bins.sum()), feature.excess)
    across_the_bin = np.resize([-0.4, 0.4], len(whitened.values))
    bins = feature.bins(power, whitened.sft_times.time) + across_the_bin
    return any(fit.two_f > share * two_f for fit in fits_at_rest(whitened, bins, two_f, LASTING))


def excess_round(power: PowerMap, feature: Feature) -> float:
    """Return a feature's excess, or that in the three columns round it for a day before and after, if that is more.

    A source's most significant track may be only its best few hours, when the detectors face it.
    """
    day = round(DAY / power.cell_length)
    cells = slice(max(feature.first - day, 0), feature.stop + day)
    columns = slice(max(feature.column - 1, 0), feature.column + 2)
    return max(float(power.excess[:, cells, columns].sum()), feature.excess)


def may_escape_tracing(power: PowerMap, feature: Feature) -> bool:
    """Return whether a source could make a feature and yet not be traced.

    That happens to one of moderate strength when most of the cells hold no data, as it is lost in the gaps.
    """
    return power.is_sparse and excess_round(power, feature) < AMPLE_EXCESS


def is_brief(power: PowerMap, feature: Feature) -> bool:
    """Return whether a feature is shorter than LASTING, with three times LASTING of data in the days round it.

    A source with a straight track is always there, and so would have made a longer and louder feature. With less data,
    its loudest feature may be only the hours in which the detectors face it.
    """
    lasting = round(LASTING / power.cell_length)
    reach = 3 * lasting
    near = power.counts[:, max(feature.first - reach, 0) : feature.stop + reach]
    return bool(feature.stop - feature.first < lasting and np.count_nonzero(near.sum(axis=0)) >= reach)


def is_left_over(feature: Feature, line: Feature, share: float = 0.05) -> bool:
    """Return whether a feature is what a notch left of a line: on its track, or beside it with a slight `share`."""
    if feature.track == line.track:
        return True
    is_beside = abs(feature.column - line.column) <= _REACH and abs(feature.rise) <= 1
    return is_beside and feature.sigmas < share * line.sigmas


def notches_for(power: PowerMap, feature: Feature) -> list[Notch]:
    """Return the notches for a line: each detector's bins near its feature, in the cells where they have an excess."""
    sft_times = power.whitened.sft_times
    near = _columns_near(feature)
    notches = []
    for name, excess, counts in zip(sft_times.detectors, power.excess[:, :, near], power.counts, strict=True):
        mask = line_mask(excess, counts)
        is_on = mask.sum(axis=1) > 0
        if not is_on.any():
            continue
        mean_power = max(excess[mask].sum() / counts[is_on].sum(), 0.1)
        rounded_up = float(4 ** np.ceil(np.log2(2 * mean_power) / 2))  # so that many notches share their vectors
        for cell in np.flatnonzero(is_on).tolist():
            start, end = power.gps(cell, cell + 1)
            ranges = (true_runs(mask[cell]) + power.first_bin + near.start - 0.5) / sft_times.t_sft
            notches += [Notch(name, start, end, low, high, rounded_up) for low, high in ranges.tolist()]
    return notches


def line_mask(excess: np.ndarray, counts: np.ndarray, ridge: float = 0.3) -> np.ndarray:
    """Return where [cell, column] a line is, in one detector's map of the columns near it.

    Short stretches of time go first, so that a passing line costs only its own time. In each, the line is in the
    columns that have the share `ridge` of the highest excess; the rest is leakage, which a notch removes anyway. A
    column that is taken for over half of the time is taken for all of it.
    """
    mask = np.zeros(excess.shape, bool)
    for cells in durations(len(counts)):
        opens = np.arange(0, len(counts), cells)
        is_open = mask.sum(axis=1) == 0
        summed = np.add.reduceat(excess * is_open[:, None], opens)
        count = np.add.reduceat(counts * is_open, opens)[:, None]
        highest = summed.max(axis=1, keepdims=True)
        sigmas = _PRESENT + 0.7 if len(opens) > 4 else _PRESENT  # many stretches are many trials
        is_there = highest > noise_excess(count, sigmas)
        on_ridge = is_there & (summed >= ridge * highest) & (summed > noise_excess(count, _PRESENT - 1))
        mask |= np.repeat(on_ridge, cells, axis=0)[: len(counts)] & is_open[:, None]
    return mask | (counts @ mask > counts.sum() / 2)


def _columns_near(feature: Feature) -> slice:
    reach = _REACH + abs(feature.rise) // 2
    return slice(max(feature.column - reach, 0), feature.column + reach + 1)
