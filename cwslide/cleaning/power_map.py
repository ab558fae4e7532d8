"""A band's whitened power, summed in cells of time: the spectrogram on which cleaning looks for any excess."""

from dataclasses import dataclass

import numpy as np

from cwslide.compiling import kernel
from cwslide.data.noise import MEDIAN_BINS
from cwslide.demod.whitened import WhitenedSFTs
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
    band's first.
    """

    whitened: WhitenedSFTs
    edges: np.ndarray  # [cell + 1], in seconds from the epoch
    excess: np.ndarray  # float32 [detector, cell, column]: the summed power less the number of SFTs
    counts: np.ndarray  # [detector, cell]: the number of SFTs

    @staticmethod
    def of(whitened: WhitenedSFTs, spikes: bool = False) -> "PowerMap":
        """Return the map of a band. Its cells count from the start of the data, so any strip has the same ones.

        Unless `spikes` are wanted, it leaves out the power of one SFT that outweighs the rest of its cell in a bin.
        That is no line or source, and could hide one.
        """
        sft_times = whitened.sft_times
        length = max(CELL, 2 * sft_times.t_sft)
        start, end = sft_times.span
        edges = start + length * np.arange(np.ceil((end - start) / length) + 1)
        sums = np.zeros((len(sft_times.detectors), len(edges) - 1, whitened.colour.shape[1]), np.float32)
        highest = np.zeros_like(sums)
        counts = np.zeros(sums.shape[:2])
        cell = ((sft_times.time - start) // length).astype(np.int64)
        _add_power(whitened.values, sft_times.detector, cell, sft_times.exposure, sums, highest, counts)
        per_bin = counts[..., None].astype(np.float32)
        if not spikes:
            found = is_spike(highest, sums - highest, per_bin)
            sums[found] += 1 - highest[found]
        return PowerMap(whitened, edges, sums - per_bin, counts)

    @property
    def first_bin(self) -> int:
        """The absolute bin of column 0."""
        return self.whitened.first_bin + LANES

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
            total = sums[detector[i], cell[i]]
            top = highest[detector[i], cell[i]]
            counts[detector[i], cell[i]] += 1
            for k in range(len(total)):
                power = real[k] * real[k] + imag[k] * imag[k]
                total[k] += power
                top[k] = max(top[k], power)
