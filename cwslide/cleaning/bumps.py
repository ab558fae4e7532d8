"""Incoherent excess power, which is noise however loud it is: measuring it in patches of time and frequency.

Whitened SFTs are divided by the power in each patch, which brings their noise back to 1. A source there is weakened
as much as the noise is, and `WhitenedSFTs.relative_noise` says by how much.
"""

import numpy as np
from scipy import ndimage

from cwslide.cleaning.course import Course
from cwslide.cleaning.power_map import LEAKAGE, LOUD_EXCESS, SIGMAS, PowerMap, durations, noise_excess, sigmas_of_mean
from cwslide.compiling import kernel
from cwslide.data.median import running_median
from cwslide.data.noise import MEDIAN_BINS
from cwslide.data.patches import Patches
from cwslide.data.runs import true_runs
from cwslide.followup.residual import Cleaning, Residual


class Bumps:
    """The strong bumps of a band, which are too broad to be a line or a source.

    A source's power in one cell of time lies within `track_bins` of its track. If the band is a strip with a `steep`
    course, whatever stays in its bins for longer than a source does is a bump too, however narrow.
    """

    def __init__(self, track_bins: int, steep: Course | None = None) -> None:
        self._track_bins = track_bins
        self._steep = steep
        self._levels: dict[int, np.ndarray] = {}  # [detector, cell, column] of each part of the map that has a bump

    def update_and_level(self, data: Residual) -> tuple[Residual, PowerMap]:
        """Return the data divided by the highest level that each bump has shown in any call so far, and their map.

        A loud tone hides some of a bump until it is taken out, and the hole that its notch leaves hides some then.
        The map of a steep strip moves with it.
        """
        if self._steep:
            parts = enumerate(PowerMap.in_parts(data.whitened))
            patches = [patch for number, power in parts for patch in self._patches(number, power)]
            levelled = data.cleaned_as(Cleaning(patches=tuple(patches)))
            return levelled, PowerMap.of(levelled.whitened, strip=self._steep.strip)
        power = PowerMap.of(data.whitened)
        patches = self._patches(0, power)
        if not patches:
            return data, power
        levelled = data.cleaned_as(Cleaning(patches=tuple(patches)))
        return levelled, PowerMap.of(levelled.whitened)

    def _patches(self, number: int, power: PowerMap) -> list[Patches]:
        """Return the patches that level one part of the map at rest, and remember their levels."""
        each = list(zip(power.excess, power.counts, strict=True))
        levels = np.array([broad_level(excess, counts, self._track_bins) for excess, counts in each])
        if self._steep:
            steady = [steady_level(excess, counts, self._steep.passing_cells) for excess, counts in each]
            levels = np.maximum(levels, steady)
        levels = np.maximum(levels, self._levels.get(number, 1.0))
        if np.all(levels == 1):
            return []
        self._levels[number] = levels
        patches = []
        for name, level in zip(power.whitened.sft_times.detectors, levels, strict=True):
            patches += _as_patches(power, name, level, cells=1, first_bin=power.first_bin, width=1)
        return patches


def steady_level(excess: np.ndarray, counts: np.ndarray, passing_cells: int) -> np.ndarray:
    """Return the noise power [cell, column] of what stays in its bins in one detector's map, and 1 elsewhere.

    It is the median over a window of time, wherever that is significant. A source that has passed any bin within
    `passing_cells` fills under half of the window.
    """
    level = np.ones_like(excess)
    has_data = counts > 0
    if not has_data.any():
        return level
    window = 2 * passing_cells + 1
    per_sft = excess[has_data] / counts[has_data, None]
    median = _median(per_sft.T, window).T
    samples = counts[has_data].mean() * min(window, len(per_sft)) * 2 / np.pi  # as in `broad_level`
    level[has_data] = np.where(median > noise_excess(samples, SIGMAS) / samples, 1 + median, 1.0)
    return level


def broad_level(excess: np.ndarray, counts: np.ndarray, track_bins: int) -> np.ndarray:
    """Return the noise power [cell, column] in the bumps of one detector's map, and 1 elsewhere.

    It is the median over a window of which a source fills under half, wherever that is significant. Where it may be
    only the leakage of a tone nearby, the median over a wide window stands in for it.
    """
    window = 4 * track_bins + 1
    counts = np.maximum(counts, 1)[:, None]
    samples = counts * window * 2 / np.pi  # a median is as good as the mean of 2 / pi of its values
    significant = counts * noise_excess(samples, SIGMAS) / samples
    median = _median(excess, window)
    if np.all(median <= significant):
        return np.ones_like(excess)
    leaked = np.zeros(excess.shape, np.float32)
    for gap in range(track_bins, window + 1, track_bins // 2):
        highest = ndimage.maximum_filter1d(excess, 2 * gap + 1, axis=1)
        leaked = np.maximum(leaked, LEAKAGE * highest / gap**2)
    is_leakage = median < leaked
    median = np.where(is_leakage, np.minimum(median, _median(excess, MEDIAN_BINS)), median)
    # A bump's flanks go with it. Left as they are, they would stand as two ridges.
    is_bump = ndimage.maximum_filter1d(median > significant, 2 * window + 1, axis=1)
    return np.where(is_bump, 1 + np.maximum(median, 0) / counts, 1.0).astype(excess.dtype)


def _median(excess: np.ndarray, window: int) -> np.ndarray:
    """Return the running median along each row, over an odd window or as much of it as a row holds."""
    n_columns = excess.shape[1]
    return running_median(excess, min(window, n_columns - 1 + n_columns % 2))


def find_uneven_noise(
    data: Residual, bins: range, widths: tuple[int, ...] = (1, 4, 16, 64), source_excess: float = LOUD_EXCESS
) -> tuple[Patches, ...]:
    """Return all the patches, among some absolute `bins`, whose mean whitened power is not 1.

    The patches are of each of the `widths` in bins, and last from one cell to the whole of the data. Each size is
    measured on what the smaller ones leave. Patches start at multiples of their width, so neighbouring bands have the
    same ones.

    The high significance SIGMAS keeps patches out of clean data. Bins that already have one are known to be uneven, and
    a few percent left in them would multiply the crossings several times. There, a third of SIGMAS will do.
    That needs an estimated noise level: under an assumed one no deficit is made up, so chance excesses would add up.
    """
    is_estimated = data.preprocessing.sqrt_sn is None
    patches = []
    for power in PowerMap.in_parts(data.whitened, spikes=True):
        mapped = range(max(bins.start, power.first_bin), min(bins.stop, power.first_bin + power.excess.shape[2]))
        if not mapped:
            continue
        for detector in range(len(power.counts)):
            patches += _uneven_patches(power, detector, mapped, widths, is_estimated, source_excess)
    return tuple(patches)


def _uneven_patches(
    power: PowerMap, detector: int, bins: range, widths: tuple[int, ...], is_estimated: bool, source_excess: float
) -> list[Patches]:
    """Return what `find_uneven_noise` does for one detector, in some absolute bins of one map."""
    name = power.whitened.sft_times.detectors[detector]
    counts = power.counts[detector]
    columns = slice(bins.start - power.first_bin, bins.stop - power.first_bin)
    if power.held is None:
        held = np.repeat(counts[:, None].astype(np.float32), len(bins), axis=1)
    else:
        held = np.ascontiguousarray(power.held[detector, :, columns])
    sums = power.excess[detector, :, columns] + held
    is_uneven = np.zeros(len(bins), bool)  # [column]
    patches: list[Patches] = []
    columns_of = [np.arange(bins.start, bins.stop) // width - bins.start // width for width in widths]
    for cells in durations(len(counts)):
        row_of = np.arange(len(counts)) // cells
        row_sums = _row_sums(sums, row_of)
        row_samples = _row_sums(held, row_of)
        for width, column_of in zip(widths, columns_of, strict=True):
            total = _column_sums(row_sums, column_of)
            samples = _column_sums(row_samples, column_of)
            sigmas: float | np.ndarray = SIGMAS
            if is_estimated and patches:
                sigmas = np.where(np.bincount(column_of, is_uneven) > 0, SIGMAS / 3, SIGMAS)
            level = patch_level(total, samples, is_estimated, sigmas, source_excess)
            if (level != 1).any():
                is_uneven |= (level != 1).any(axis=0)[column_of]
                sums /= level[np.ix_(row_of, column_of)]
                row_sums = _row_sums(sums, row_of)
                patches += _as_patches(power, name, level, cells, bins.start - bins.start % width, width)
    return patches


def patch_level(
    total: np.ndarray,
    samples: np.ndarray,
    is_estimated: bool,
    sigmas: float | np.ndarray = SIGMAS,
    source_excess: float = LOUD_EXCESS,
    tolerance: float = 0.02,
) -> np.ndarray:
    """Return the mean power of each patch that needs dividing by it, and 1 for the others.

    A patch has the `total` power of that many `samples`. It needs dividing if its mean is off 1 by `sigmas`, by more
    than the `tolerance`, and by more than the `source_excess` of any source that is still in the data. A deficit
    counts only if the noise level `is_estimated`: the running median then rises beside a bump, and hides sources.
    """
    is_large = np.abs(total - samples) > np.maximum(source_excess, tolerance * samples)
    if not is_large.any():
        return np.ones(total.shape)
    mean = total / np.maximum(samples, 1)
    significance = sigmas_of_mean(mean, samples)
    is_off = significance > sigmas
    if is_estimated:
        has_noise = mean > tolerance  # bins that were set to zero stay so
        is_off |= has_noise & (significance < -sigmas)
    return np.where(is_large & is_off, mean, 1.0)


@kernel
def _row_sums(values: np.ndarray, row_of: np.ndarray) -> np.ndarray:
    """Return the sums of the rows of `values` in groups, given the group of each row. Those count up from 0."""
    sums = np.zeros((row_of[-1] + 1, values.shape[1]))
    for i in range(len(row_of)):
        total = sums[row_of[i]]
        for k in range(values.shape[1]):
            total[k] += values[i, k]
    return sums


@kernel
def _column_sums(values: np.ndarray, column_of: np.ndarray) -> np.ndarray:
    """Return the sums of the columns of `values` in groups, given the group of each column. Those count up from 0."""
    sums = np.zeros((len(values), column_of[-1] + 1))
    for k in range(len(column_of)):  # outermost, so that no addition waits for the one before
        for i in range(len(values)):
            sums[i, column_of[k]] += values[i, k]
    return sums


def _as_patches(
    power: PowerMap, detector: str, level: np.ndarray, cells: int, first_bin: int, width: int
) -> list[Patches]:
    """Return the entries of `level` [time, frequency] that are not 1, each of which covers `cells` by `width` bins."""
    patches = []
    for row in np.flatnonzero((level != 1).any(axis=1)).tolist():
        start, end = power.gps(row * cells, (row + 1) * cells)
        for first, stop in true_runs(level[row] != 1).tolist():
            powers = tuple(np.round(level[row, first:stop], 3).tolist())
            patches.append(Patches(detector, start, end, first_bin + first * width, width, powers))
    return patches
