"""A band's whitened power, summed in cells of time: the spectrogram on which cleaning looks for any excess."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cwslide.compiling import kernel
from cwslide.data.noise import MEDIAN_BINS
from cwslide.data.runs import run_bounds
from cwslide.data.strips import Strip
from cwslide.demod.whitened import SFTTimes, WhitenedSFTs
from cwslide.signals.geometry import DAY
from cwslide.simd import LANES

CELL = DAY / 4  # s, short enough to follow a wandering line or bump, and long enough to hold a dozen SFTs
SIGMAS = 5.7  # of a significant excess: a chance of 6e-9 a trial, so that noise gives one in a few bands in a hundred
LEAKAGE = 0.6  # a tone has at most this share of its highest bin's power, over k^2, in the bin k away
LOUD_EXCESS = 100.0  # summed power; a source that has it has 2F of 200, which tracing does not miss
AMPLE_EXCESS = 600.0  # the excess at which a source stands far out of the noise of the sweep that traces it
_VARIANCE = 1 + 2 / (MEDIAN_BINS * np.log(2) ** 2)  # of one whitened power: an exponential's, and the running median's


@dataclass(frozen=True)
class PowerMap:
    """Whitened power above the noise's, summed over each detector's SFTs in each cell of time.

    The sums have no weights, so that no few SFTs can decide a comparison. A "column" is a bin, counted from the
    map's first. The map is at rest in the detector's bins, unless it moves with a `strip`.
    """

    whitened: WhitenedSFTs
    edges: np.ndarray  # [cell + 1], in seconds from the epoch
    excess: np.ndarray  # float32 [detector, cell, column]: the summed power less the number of SFTs that hold the bin
    counts: np.ndarray  # [detector, cell]: the number of SFTs
    first_bin: int  # of column 0: absolute, or counted from the middle of the `strip`
    held: np.ndarray | None = None  # float32 [detector, cell, column]: how many slanted SFTs hold each bin
    strip: Strip | None = None

    @staticmethod
    def of(whitened: WhitenedSFTs, spikes: bool = False, strip: Strip | None = None) -> "PowerMap":
        """Return the map of a band. Its cells count from the start of the data, so any band has the same ones.

        Unless `spikes` are wanted, it leaves out the power of one SFT that outweighs the rest of its cell in a bin.
        That is no line or source, and could hide one.
        """
        return _map_of(whitened, _cell_edges(whitened.sft_times), spikes, strip)

    @staticmethod
    def in_parts(whitened: WhitenedSFTs, spikes: bool = False) -> Iterator["PowerMap"]:
        """Yield maps at rest of the stretches of time in which a strip moves by its own width. Level SFTs have one.

        One map of a steep strip would be nearly empty, and too large to hold.
        """
        if not whitened.is_slanted:
            yield PowerMap.of(whitened, spikes)
            return
        edges = _cell_edges(whitened.sft_times)
        first_sfts = np.minimum(np.searchsorted(whitened.sft_times.time, edges[:-1]), len(whitened.values) - 1)
        first_bins = whitened.first_bins[first_sfts]
        travelled = np.cumsum(np.abs(np.diff(first_bins, prepend=first_bins[0])))
        for first, stop in itertools.pairwise(run_bounds(travelled // whitened.n_columns).tolist()):
            yield _map_of(whitened, edges[first : stop + 1], spikes, None)

    def bins(self, column: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return the absolute bins of some columns at some times, which are in seconds from the epoch."""
        if self.strip is None:
            return self.first_bin + column
        sft_times = self.whitened.sft_times
        return self.first_bin + column + self.strip.middle(sft_times.epoch + time) * sft_times.t_sft

    @property
    def cell_length(self) -> float:
        """The length of a cell in seconds."""
        return float(self.edges[1] - self.edges[0])

    @property
    def is_sparse(self) -> bool:
        """Whether most of the cells hold no data."""
        return bool(np.mean(self.counts.sum(axis=0) > 0) < 0.5)

    def gps(self, first: int, stop: int) -> tuple[float, float]:
        """Return the GPS times at which the cells from `first` up to `stop` start and end."""
        epoch = self.whitened.sft_times.epoch
        return float(epoch + self.edges[first]), float(epoch + self.edges[min(stop, len(self.edges) - 1)])

    def views(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the excess [cell, column] and the counts [cell] of all detectors together, and then of each alone."""
        each = list(zip(self.excess, self.counts, strict=True))
        if len(each) == 1:
            return each
        return [(self.excess.sum(axis=0), self.counts.sum(axis=0)), *each]


def _cell_edges(sft_times: SFTTimes) -> np.ndarray:
    """Return the edges [cell + 1] of the cells, in seconds from the epoch."""
    length = max(CELL, 2 * sft_times.t_sft)
    start, end = sft_times.span
    return start + length * np.arange(np.ceil((end - start) / length) + 1)


def _map_of(whitened: WhitenedSFTs, edges: np.ndarray, spikes: bool, strip: Strip | None) -> PowerMap:
    """Return the map of the cells between some `edges`. The other arguments are as in `PowerMap.of`."""
    sft_times = whitened.sft_times
    rows = slice(*np.searchsorted(sft_times.time, edges[[0, -1]]))
    time = sft_times.time[rows]
    detector = sft_times.detector[rows]
    exposure = sft_times.exposure[rows]
    cell = np.searchsorted(edges, time, side="right") - 1
    first_bins = whitened.first_bins[rows]
    if strip:
        first_bins = first_bins - np.rint(strip.middle(sft_times.epoch + time) * sft_times.t_sft).astype(np.int64)
    first_column = first_bins - first_bins.min()

    sums = np.zeros((len(sft_times.detectors), len(edges) - 1, first_column.max() + whitened.n_columns), np.float32)
    highest = np.zeros_like(sums)
    counts = np.zeros(sums.shape[:2])
    _add_power(whitened.values[rows], detector, cell, first_column, exposure, sums, highest, counts)
    held = None
    per_bin = counts[..., None].astype(np.float32)
    if whitened.is_slanted:
        changes = np.zeros((*counts.shape, sums.shape[2] + 1), np.float32)
        is_usable = (exposure > 0).astype(np.float32)
        np.add.at(changes, (detector, cell, first_column), is_usable)
        np.add.at(changes, (detector, cell, first_column + whitened.n_columns), -is_usable)
        held = per_bin = np.cumsum(changes[..., :-1], axis=2)
    if not spikes:
        found = is_spike(highest, sums - highest, per_bin)
        sums[found] += 1 - highest[found]
    return PowerMap(whitened, edges, sums - per_bin, counts, int(first_bins.min()), held, strip)


def is_spike(highest: np.ndarray, rest: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return whether the `highest` of `count` powers has twice the `rest` together, and is beyond any in noise."""
    return (count > 2) & (highest > 2 * rest) & (highest > SIGMAS**2 / 2)


def durations(cells: int) -> list[int]:
    """Return the lengths in cells over which power is summed: 1, 4, 16 and so on, and last all of them."""
    lengths = []
    length = 1
    while length < 0.8 * cells:
        lengths.append(length)
        length *= 4
    return [*lengths, cells]


def noise_excess(count: np.ndarray | float, sigmas: np.ndarray | float) -> np.ndarray:
    """Return the excess in a sum of `count` whitened powers that noise passes as rarely as a Gaussian passes `sigmas`.

    The sum is gamma distributed, with a shape k of `count` over the variance of one power. By Wilson and Hilferty's
    approximation,

        excess = count ((1 - 1 / (9 k) + sigmas / (3 sqrt(k)))^3 - 1)
    """
    count = np.maximum(count, 1)
    shape = count / _VARIANCE
    return count * ((1 - 1 / (9 * shape) + sigmas / (3 * np.sqrt(shape))) ** 3 - 1)


def sigmas_of_mean(mean: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the signed significance of the `mean` of `count` whitened powers. This inverts `noise_excess`."""
    variance = _VARIANCE / (9 * np.maximum(count, 1))  # of the mean's cube root, which is nearly Gaussian
    return (np.cbrt(mean) - 1 + variance) / np.sqrt(variance)


@kernel
def _add_power(
    values: np.ndarray,
    detector: np.ndarray,
    cell: np.ndarray,
    first_column: np.ndarray,
    exposure: np.ndarray,
    sums: np.ndarray,
    highest: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Take each usable SFT's power into `sums` and `highest` [detector, cell, column], and add it to `counts`."""
    for i in range(len(values)):
        if exposure[i] > 0:
            real = values[i, 0, LANES:]
            imag = values[i, 1, LANES:]
            total = sums[detector[i], cell[i], first_column[i] :]
            top = highest[detector[i], cell[i], first_column[i] :]
            counts[detector[i], cell[i]] += 1
            for k in range(values.shape[2] - 2 * LANES):
                power = real[k] * real[k] + imag[k] * imag[k]
                total[k] += power
                top[k] = max(top[k], power)
