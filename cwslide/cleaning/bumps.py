"""Incoherent excess power, which is noise however loud it is: measuring it in patches of time and frequency.

Whitened SFTs are divided by the power in each patch, which brings their noise back to 1. A source there is weakened
as much as the noise is, and `WhitenedSFTs.relative_noise` says by how much.
"""

import itertools

import numpy as np
from scipy import ndimage

from cwslide.cleaning.power_map import LEAKAGE, LOUD_EXCESS, SIGMAS, PowerMap, durations, noise_excess, sigmas_of_mean
from cwslide.compiling import kernel
from cwslide.data.median import running_median
from cwslide.data.noise import MEDIAN_BINS
from cwslide.data.patches import Patches
from cwslide.data.runs import true_runs
from cwslide.followup.residual import Cleaning, Residual


class Bumps:
    """The strong bumps of a band, which are too broad to be a line or a source.

    A source's power in one cell of time lies within `track_bins` of its track.
    """

    def __init__(self, track_bins: int) -> None:
        self._track_bins = track_bins
        self._level: np.ndarray | float = 1.0  # [detector, cell, column]

    def divided_out(self, data: Residual) -> tuple[Residual, PowerMap]:
        """Return the data divided by the highest level that each bump has shown in any call so far, and their map.

        A loud tone hides some of a bump until it is taken out, and the hole that its notch leaves hides some then.
        """
        power = PowerMap.of(data.whitened)
        each = zip(power.excess, power.counts, strict=True)
        self._level = np.maximum(
            self._level, [broad_level(excess, counts, self._track_bins) for excess, counts in each]
        )
        patches = []
        for name, level in zip(data.whitened.sft_times.detectors, np.asarray(self._level), strict=True):
            patches += _as_patches(power, name, level, cells=1, first_bin=power.first_bin, width=1)
        if not patches:
            return data, power
        levelled = data.cleaned_as(Cleaning(patches=tuple(patches)))
        return levelled, PowerMap.of(levelled.whitened)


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
    """Return the running median across frequency, over an odd window or as much of it as the band holds."""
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
    power = PowerMap.of(data.whitened, spikes=True)
    is_estimated = data.preprocessing.sqrt_sn is None
    first = max(bins.start, power.first_bin)
    stop = min(bins.stop, power.first_bin + power.excess.shape[2])
    if first >= stop:
        return ()
    columns = slice(first - power.first_bin, stop - power.first_bin)
    patches = []
    for name, excess, counts in zip(data.whitened.sft_times.detectors, power.excess, power.counts, strict=True):
        sums = excess[:, columns] + counts[:, None].astype(np.float32)
        is_uneven = np.zeros(stop - first, bool)  # [column]
        for cells, width in itertools.product(durations(len(counts)), widths):
            row_of = np.arange(len(counts)) // cells
            column_of = np.arange(first, stop) // width - first // width
            total = _patch_sums(sums, row_of, column_of)
            samples = np.bincount(row_of, counts)[:, None] * np.bincount(column_of)
            sigmas = np.where(is_estimated & (np.bincount(column_of, is_uneven) > 0), SIGMAS / 3, SIGMAS)
            level = patch_level(total, samples, is_estimated, sigmas, source_excess)
            if np.any(level != 1):
                is_uneven |= (level != 1).any(axis=0)[column_of]
                sums /= level[np.ix_(row_of, column_of)]
                patches += _as_patches(power, name, level, cells, first - first % width, width)
    return tuple(patches)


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
def _patch_sums(values: np.ndarray, row_of: np.ndarray, column_of: np.ndarray) -> np.ndarray:
    """Return the sums of `values` in patches, given the patch of each row and of each column. Both count up from 0."""
    sums = np.zeros((row_of[-1] + 1, column_of[-1] + 1))
    for i in range(len(row_of)):
        for k in range(len(column_of)):
            sums[row_of[i], column_of[k]] += values[i, k]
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
