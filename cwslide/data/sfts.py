"""Short Fourier transforms (SFTs) in memory, and their description on disk."""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy.constants import giga

from cwslide.data.runs import run_bounds

NS = int(giga)  # nanoseconds in a second
BATCH_BYTES = 1 << 26  # the most data that are read, made or written at once, which bounds the memory used
CACHE_BYTES = 1 << 19  # of values that are worked on at once, so that they stay in a level-2 cache


class WindowCode(IntEnum):
    """The codes by which version 3 of the SFT format (LIGO-T040164) records a window.

    A Tukey window that tapers a fraction p of the SFT has the code TUKEY + round(5000 p).
    """

    UNKNOWN = 0
    RECTANGULAR = 1
    HANN = 2
    TUKEY = 5001


@dataclass(frozen=True)
class Header:
    """Everything about one detector's SFTs but their values.

    The SFTs are *level* if they all hold the same bins, as in any file. In a *slanted* strip, which is only ever in
    memory, each has its own first bin. A "column" is a bin counted from its own SFT's first.
    """

    detector: str
    t_sft: float
    first_bin: int
    n_bins: int
    start_ns: np.ndarray  # int64 GPS nanoseconds, increasing
    window: int = WindowCode.RECTANGULAR
    comments: tuple[str, ...] = ()  # one for each SFT, or none
    lal_version: int = 2  # of the files that they came from, if their window is unknown
    ephemeris: str | None = None  # to barycentre them with: a name, a JPL file's path, or None for the built-in one
    shifts: np.ndarray | None = None  # int64 [SFT]: if slanted, how far each SFT's first bin is above `first_bin`

    @property
    def is_slanted(self) -> bool:
        """Whether each SFT has its own first bin."""
        return self.shifts is not None

    @property
    def first_bins(self) -> np.ndarray:
        """The first bin of each SFT."""
        if self.shifts is None:
            return np.full(len(self.start_ns), self.first_bin)
        return self.first_bin + self.shifts

    @property
    def start(self) -> np.ndarray:
        """The GPS start time of each SFT, in seconds."""
        return self.start_ns // NS + (self.start_ns % NS) / NS

    @property
    def middle(self) -> np.ndarray:
        """The GPS time of the middle of each SFT, in seconds."""
        return self.start + self.t_sft / 2

    @property
    def end_bin(self) -> int:
        """The first bin beyond those of all the SFTs."""
        if self.shifts is None:
            return self.first_bin + self.n_bins
        return self.first_bin + int(self.shifts.max()) + self.n_bins

    @property
    def freq(self) -> np.ndarray:
        """The frequency in Hz of each bin from `first_bin` up to `end_bin`."""
        return np.arange(self.first_bin, self.end_bin) / self.t_sft

    def take(self, rows: slice) -> "Header":
        """Return the header of some of the SFTs."""
        shifts = None if self.shifts is None else self.shifts[rows]
        return replace(self, start_ns=self.start_ns[rows], comments=self.comments[rows], shifts=shifts)

    def starting_at(self, first_bins: np.ndarray, n_bins: int) -> "Header":
        """Return the header of the slanted strip in which each SFT has `n_bins` from its own of `first_bins`."""
        lowest = int(first_bins.min())
        return replace(self, first_bin=lowest, n_bins=n_bins, shifts=first_bins - lowest)

    def level_parts(self) -> Iterator[tuple[slice, "Header"]]:
        """Yield each run of SFTs that hold the same bins: its rows, and its own header, which is level."""
        if self.shifts is None:
            yield slice(0, len(self.start_ns)), self
            return
        for first, stop in itertools.pairwise(run_bounds(self.shifts).tolist()):
            rows = slice(first, stop)
            yield rows, replace(self.take(rows), first_bin=self.first_bin + int(self.shifts[first]), shifts=None)

    def in_columns(self, by_bin: np.ndarray) -> np.ndarray:
        """Return a quantity [bin], given from `first_bin` up to `end_bin`, as an array that broadcasts to the SFTs."""
        if self.shifts is None:
            return by_bin
        return np.lib.stride_tricks.sliding_window_view(by_bin, self.n_bins)[self.shifts]

    def mean_by_bin(self, values: np.ndarray, weight: np.ndarray | None = None, empty: float = 0.0) -> np.ndarray:
        """Return the mean of a quantity [SFT, column] over the SFTs that hold each bin, from `first_bin` to the last.

        The SFTs may each have a `weight`. A bin that no SFT of any weight holds has the value `empty`.
        """
        if weight is None:
            weight = np.ones(len(values))
        sums = np.zeros(self.end_bin - self.first_bin)
        weights = np.zeros(len(sums))
        for rows, part in self.level_parts():
            bins = slice(part.first_bin - self.first_bin, part.end_bin - self.first_bin)
            sums[bins] += np.einsum("s,sc->c", weight[rows], values[rows], dtype=float)
            weights[bins] += weight[rows].sum()
        return np.divide(sums, weights, out=np.full(len(sums), empty, float), where=weights > 0)


@dataclass(frozen=True)
class SFTs:
    """One detector's SFTs.

    `values` is complex64 [SFT, bin] in strain seconds, as in LAL: bin k is the integral of
    x(t) exp(-2 pi i k (t - start) / t_sft), so noise of one-sided PSD S has mean power S t_sft / 2.
    """

    header: Header
    values: np.ndarray

    def within(self, header: Header) -> "SFTs":
        """Return a copy of the part that a header describes. It has the same times, and bins that these SFTs hold."""
        windows = np.lib.stride_tricks.sliding_window_view(self.values, header.n_bins, axis=1)
        return SFTs(header, windows[np.arange(len(windows)), header.first_bins - self.header.first_bins])


@dataclass(frozen=True)
class StoredSFTs:
    """SFTs in a file. `read(rows, columns)` fetches part of their values, by two slices.

    A strip is read one level part at a time, unless `read_strip(rows, header)` can give it whole at less cost.
    """

    path: str
    header: Header
    read: Callable[[slice, slice], np.ndarray]
    read_strip: Callable[[slice, Header], np.ndarray] | None = None


def batch_rows(n_sfts: int, n_bins: int) -> list[slice]:
    """Return slices that cut `n_sfts` SFTs into batches of at most BATCH_BYTES, or of one SFT."""
    size = max(1, BATCH_BYTES // (np.dtype(np.complex64).itemsize * n_bins))
    return [slice(first, first + size) for first in range(0, n_sfts, size)]


def bins_of(freq: tuple[float, float], t_sft: float) -> range:
    """Return the bins from freq[0] up to but not including freq[1], as LALSuite counts them. There is at least one."""
    first = int(freq[0] * t_sft + 1e-6)  # a frequency on a bin stays on it, in spite of rounding
    stop = int(np.ceil(freq[1] * t_sft - 1e-6))
    return range(first, max(stop, first + 1))


def to_ns(gps: np.ndarray) -> np.ndarray:
    """Return GPS seconds as int64 nanoseconds, rounded to 1 us since float64 holds a GPS time only to 0.2 us."""
    seconds = np.floor(gps)
    microseconds = np.rint((gps - seconds) * 1e6)
    return seconds.astype(np.int64) * NS + microseconds.astype(np.int64) * 1000


def tukey_parameter(window: int) -> float:
    """Return the fraction of an SFT that a window tapers: 0 for a rectangular or unknown one, and 1 for Hann."""
    if window >= WindowCode.TUKEY:
        return (window - WindowCode.TUKEY) / 5000
    return 1.0 if window == WindowCode.HANN else 0.0


def tukey_code(taper: float) -> int:
    """Return the code of the Tukey window that tapers that fraction of an SFT."""
    steps = round(5000 * taper)
    return WindowCode.TUKEY + steps if steps else WindowCode.RECTANGULAR


def window_name(window: int) -> str:
    """Return a window's name, such as "hann" or "tukey 0.001"."""
    if window <= WindowCode.HANN:
        return WindowCode(window).name.lower()
    return f"tukey {tukey_parameter(window):g}"


def window_code(name: str) -> int:
    """Return the code of a window that a user names. Raise a ValueError for an unknown name."""
    text = name.strip().lower()
    tukey = re.fullmatch(r"tukey[ :,=(]*(1|1\.0*|0|0?\.\d+|\de-0*[1-9]\d*)\)?", text)
    if tukey:
        return tukey_code(float(tukey[1]))
    if text in ("rectangular", "none"):
        return WindowCode.RECTANGULAR
    if text == "hann":
        return WindowCode.HANN
    raise ValueError(f'cannot read \'{name}\'; write "rectangular", "hann", or "tukey 0.001" with its parameter')
