"""Taking instrumental lines out of SFTs, with their leakage.

A strong line leaks into hundreds of bins, so blanking its own bins leaves much of it. But every tone within a narrow
range of frequency lies in the span of a few vectors over an SFT's bins. A notch replaces that subspace with noise.
"""

import itertools
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cwslide.data.median import running_median
from cwslide.data.noise import MEDIAN_BINS
from cwslide.data.runs import run_bounds
from cwslide.data.sfts import Header, SFTs, batch_rows
from cwslide.signals.fourier import transform

_LEFT_OVER = 3.0  # the power, summed over the SFTs, that a line may leave: a 2F of 6, which is lost in the noise
_TONES_PER_BIN = 8  # that stand for all the frequencies in a notch; tones a bin apart are independent


class Notch(NamedTuple):
    """A range of frequency that is taken out of one detector's SFTs, whose middles lie from `start` up to `stop`."""

    detector: str
    start: float  # GPS
    stop: float
    low: float  # Hz
    high: float
    power: float  # of the line in one SFT, over the noise's in one bin


class _Layout(NamedTuple):
    """All of a header that a tone's SFT depends on."""

    t_sft: float
    first_bin: int
    n_bins: int
    window: int

    @property
    def last_bin(self) -> int:
        """The highest bin that the SFT holds."""
        return self.first_bin + self.n_bins - 1


class _Range(NamedTuple):
    """The frequencies of a notch, and how far they must be suppressed."""

    low: float  # Hz
    high: float
    suppression: float  # the line's power over the most that may be left of it

    def above(self, freq: float) -> "_Range":
        """Return the same range, counted from `freq` Hz and rounded to a nanohertz."""
        return self._replace(low=round(self.low - freq, 9), high=round(self.high - freq, 9))


def notched(sfts: SFTs, notches: Sequence[Notch], overwrite: bool = False) -> tuple[SFTs, np.ndarray | None]:
    """Return the SFTs without their lines, and the share [SFT, column] of each bin that is now new noise.

    The share is None if no notch touches these SFTs. With `overwrite`, they are notched in their own memory.
    """
    header = sfts.header
    freq = header.freq
    own = [n for n in notches if n.detector == header.detector and n.high >= freq[0] and n.low <= freq[-1]]
    if not own:
        return sfts, None
    rows = np.searchsorted(header.middle, [(notch.start, notch.stop) for notch in own])
    low, high = np.array([(notch.low, notch.high) for notch in own]).T
    values = sfts.values if overwrite else sfts.values.copy()
    lost = np.zeros(sfts.values.shape, np.float16)
    rng = np.random.default_rng([header.first_bin, int(max(n.power for n in own)), *header.detector.encode()])
    allowed = _LEFT_OVER / len(header.start_ns)
    first_bins = header.first_bins
    batches = [batch.start for batch in batch_rows(len(values), 8 * header.n_bins)]  # each needs several copies
    cuts = np.unique([*rows.ravel(), *run_bounds(first_bins), *batches])
    for first, stop in itertools.pairwise(cuts.tolist()):  # stretches of SFTs with the same bins and notches
        layout = _Layout(header.t_sft, int(first_bins[first]), header.n_bins, header.window)
        is_on = (rows[:, 0] <= first) & (first < rows[:, 1])
        is_held = (high >= layout.first_bin / header.t_sft) & (low <= layout.last_bin / header.t_sft)
        active = [own[i] for i in np.flatnonzero(is_on & is_held)]
        if not active:
            continue
        ranges = {_Range(notch.low, notch.high, notch.power / allowed) for notch in active}
        if header.is_slanted:  # a notch that follows the strip then has the same vectors again and again
            ranges = {each.above(layout.first_bin / header.t_sft) for each in ranges}
            layout = layout._replace(first_bin=0)
        basis = _basis(layout, tuple(sorted(ranges)))
        share = np.sum(np.abs(basis) ** 2, axis=1)
        part = values[first:stop]
        part -= (part @ basis.conj()) @ basis.T
        noise = rng.standard_normal((stop - first, 2 * basis.shape[1]), np.float32).view(np.complex64)
        part += (noise @ basis.T) * _noise_level(part, share)
        lost[first:stop] = share
    return SFTs(header, values), lost


def _noise_level(values: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Return the standard deviation [SFT, bin] of the noise's real part, from the bins that have `lost` little."""
    kept = np.flatnonzero(lost <= max(0.5, lost.min()))
    amplitude = np.nan_to_num(np.abs(values[:, kept]), posinf=0) / np.sqrt(np.maximum(1 - lost[kept], 0.5))
    medians = running_median(amplitude, min(MEDIAN_BINS, len(kept) - 1 + len(kept) % 2))
    nearest = np.rint(np.interp(np.arange(len(lost)), kept, np.arange(len(kept)))).astype(int)
    return medians[:, nearest] / np.float32(np.sqrt(2 * np.log(2)))


@lru_cache(maxsize=512)
def _basis(layout: _Layout, ranges: tuple[_Range, ...]) -> np.ndarray:
    """Return orthonormal columns [bin, vector] for several ranges at once, since their subspaces overlap."""
    vectors = _principal(np.hstack([_tones(layout, each) for each in ranges]))
    return (vectors / np.linalg.norm(vectors, axis=0)).astype(np.complex64)


@lru_cache(maxsize=1024)
def _tones(layout: _Layout, within: _Range) -> np.ndarray:
    """Return the principal components [bin, vector] of tones spread evenly over a range."""
    count = 3 + int((within.high - within.low) * layout.t_sft * _TONES_PER_BIN)
    bins = np.linspace(within.low, within.high, count) * layout.t_sft
    header = Header("", layout.t_sft, layout.first_bin, layout.n_bins, np.zeros(0, np.int64), layout.window)
    tones = transform(lambda x: (np.ones((count, len(x))), np.outer(bins, x)), header).astype(complex)
    return _principal(tones.T * np.sqrt(within.suppression) / np.linalg.norm(tones))


def _principal(columns: np.ndarray) -> np.ndarray:
    """Return the orthogonal mixtures of the columns whose power is over 1, and always the strongest."""
    powers, mixtures = np.linalg.eigh(columns.conj().T @ columns)
    return columns @ mixtures[:, powers > min(1, powers.max() / 2)]


def joined(notches: Sequence[Notch]) -> tuple[Notch, ...]:
    """Return the notches in order, with those of the same frequencies made one where their times meet."""
    result: list[Notch] = []
    for notch in sorted(notches, key=lambda n: (n.detector, n.low, n.high, n.start)):
        if result and _continues(result[-1], notch):
            last = result[-1]
            result[-1] = last._replace(stop=max(last.stop, notch.stop), power=max(last.power, notch.power))
        else:
            result.append(notch)
    return tuple(result)


def _continues(earlier: Notch, later: Notch) -> bool:
    """Return whether two notches have the same frequencies in one detector, with no time between them."""
    is_alike = (earlier.detector, earlier.low, earlier.high) == (later.detector, later.low, later.high)
    return is_alike and earlier.stop >= later.start
