"""The spectra of neighbouring spin-downs from one FFT.

Evenly spaced spin-downs differ from the middle one by a phase phi = a (t - vertex)^2. The series fills only part of the
FFT's period P, and over that part, the "fill", cos(phi) and sin(phi) are short cosine series:

    exp(i phi) = sum_m (c_m + i s_m) 2 cos(2 pi m (t - vertex) / P).

Multiplying the series by those is filtering its spectrum with the few real, symmetric taps c_m and s_m. If C and S are
the two filtered spectra, the spin-downs on either side of the middle have the spectra C + iS and C - iS.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.demod.amplitudes import Parts, write_bins
from cwslide.demod.projection import Phase, fraction, from_mean
from cwslide.simd import LANES, RAMP, Vector, cos_sin, load, multiply, splat, store

MOST_TAPS = 20  # on each side of a bin. Beyond that another FFT is cheaper.
LEAST_LENGTH = 1024  # of the FFT. Shorter ones cost less than preparing their filters.
_FILLS = np.linspace(0.2, 0.9, 15)  # shares of the period for which there are filters


class Filters(NamedTuple):
    """A table of filters, for each fill and for each value of the phase phi at the ends of that fill."""

    taps: np.ndarray  # float32 [fill, phase, tap, (cosine, sine)], for the sum of the bins that far either side
    lengths: np.ndarray  # int64 [fill, phase]: the taps that serve between the next phase and the one after
    reach: np.ndarray  # [fill]: the greatest phase that is served
    step: float  # radians between the tabulated phases, which start a step below zero
    most_rows: int  # that are taken from one FFT


@cache
def filters(
    error: float = 3e-5,
    step: float = 0.2,
    n_phases: int = 110,
    nodes: int = 64,
    damping: float = 1e-6,
    most_rows: int = 32,
) -> Filters:
    """Return the shortest filters that give exp(i phi) to an rms `error`. The default is about that of `cos_sin`.

    They are fitted at `nodes` times, by least squares with a QR factorisation, whose leading columns give every shorter
    fit too. The `damping` keeps the taps near 1, and so their rounding errors small.
    """
    time = (np.arange(nodes) + 0.5) / nodes
    count = MOST_TAPS + 1
    phases = step * np.arange(-1, n_phases - 1)
    wanted = np.exp(1j * np.outer(time**2, phases)) / np.sqrt(nodes)
    taps = []
    lengths = []
    for fill in _FILLS:
        basis = 2 * np.cos(np.pi * fill * np.outer(time, range(count))) / np.sqrt(nodes)
        q, r = np.linalg.qr(np.vstack([basis, damping * np.eye(count)]))
        parts = q[:nodes].T @ wanted  # [tap, phase]
        squared_error = 1 - np.cumsum(np.abs(parts) ** 2, axis=0)
        length = np.maximum.accumulate(np.sum(squared_error > error**2, axis=0) + 1)
        is_used = np.arange(count)[:, None] < length
        taps.append((np.linalg.inv(r) @ np.where(is_used, parts, 0)).T)
        lengths.append(length)
    needed = np.array(lengths)[:, 3:].copy()  # by the last of the four entries that a cubic interpolates between
    pairs = np.array(taps, np.complex64, order="C").view(np.float32).reshape(len(_FILLS), n_phases, count, 2)
    reach = step * (np.sum(needed <= count, axis=1) - 0.01)
    return Filters(pairs, needed, reach, step, most_rows)


@helper
def widened(n_bins: int) -> int:
    """Return the bins of the spectrum that rows of `n_bins` are filtered from."""
    return n_bins + 2 * MOST_TAPS + LANES


class Spacing(NamedTuple):
    """How rows that differ only in spin-down can be filtered from one FFT."""

    fill_index: int  # among the fills
    phase: float  # radians from one row to the next, at the ends of that fill
    most: int  # rows that one FFT can serve


@kernel
def spacing_of(table: Filters, square: float, half: float, df: float) -> Spacing:
    """Return the spacing of rows that differ by `square` (t - vertex)^2 cycles, within `half` seconds of the vertex."""
    fill_index = int(np.searchsorted(_FILLS, 2 * half * df))
    if fill_index == len(_FILLS) or not square:
        return Spacing(0, 0.0, 1)
    phase = 2 * np.pi * square * (_FILLS[fill_index] / df / 2) ** 2
    return Spacing(fill_index, phase, int(min(1 + 2 * table.reach[fill_index] / abs(phase), table.most_rows)))


def expected_filtering(square: float, half: float, df: float, run: float) -> tuple[float, float]:
    """Return the mean rows that an FFT serves, and the taps that each of its bins takes, for forecasts.

    `run` is the mean number of evenly spaced rows in a request. The other arguments are those of `spacing_of`.
    """
    table = filters()
    fill_index, phase, most = spacing_of(table, square, half, df)
    if most == 1:
        return 1.0, 0.0
    transforms = max(run / most + 0.3, 1)  # rounded up, on average
    together = run / transforms
    outermost = table.lengths[fill_index, int(abs(phase) * (together - 1) / 2 / table.step)]
    mean_taps = 0.6 * outermost + 1  # the inner pairs of rows need shorter filters
    return together, min(together - 1, 1) * outermost + (together - 1) / 2 * mean_taps


@helper
def row_step(phase: np.ndarray, row: int) -> Phase:
    """Return the phase polynomial of the next row, less that of this one."""
    return from_mean(phase, row + 1, (phase[row, 0], phase[row, 1], phase[row, 2], phase[row, 3]))


@helper
def share_of_run(phase: np.ndarray, row: int, stop: int, step: Phase, half: float, most: int) -> int:
    """Return how many rows from this one to take from one FFT.

    The rows that follow each other by `step`, to 1e-5 cycles over `half` seconds, are shared evenly among the fewest
    FFTs that serve at `most` that many each.
    """
    run = 1
    while most > 1 and row + run < stop:
        p0, p1, p2, p3 = row_step(phase, row + run - 1)
        cycles_off = half * (abs(p0 - step[0]) + half * (abs(p1 - step[1]) + half * (abs(p2) + half * abs(p3))))
        if cycles_off > 1e-5:
            break
        run += 1
    transforms = -(-run // most)
    return -(-run // transforms)


@kernel
def filter_rows(
    spectra: np.ndarray,
    length: int,
    vertex: float,
    table: Filters,
    spacing: Spacing,
    n_bins: int,
    out: np.ndarray,
    packed: np.ndarray,
    offsets: np.ndarray,
    turns: tuple[float, float],
) -> int:
    """Write each row's power to `out` at its offset, with any amplitudes, and return the taps that a bin took.

    `spectra` [(real, imaginary) x two polarisations, length] are those of the rows' middle, from MOST_TAPS bins below
    theirs, and are overwritten. The `vertex` is in samples from their origin of time. `turns` are the cycles, for each
    bin and for each row from the middle, that carry an amplitude's phase from the vertex to its request's origin.
    """
    count = len(offsets)
    taps, lengths = _interpolated(table, spacing, count)
    for k in range(0, widened(n_bins), LANES):  # move the origin of time to the vertex
        cos, sin = cos_sin((load(RAMP, 0) + k) * (vertex / length))
        for at in (k, k + 2 * length):
            real, imag = multiply(load(spectra, at), load(spectra, at + length), cos, sin)
            store(spectra, at, real)
            store(spectra, at + length, imag)
    per_bin, per_row = turns
    for k in range(0, n_bins, LANES):
        at = k + MOST_TAPS
        cycles = load(RAMP, 0) * per_bin + fraction(at * per_bin)
        for pair in range(0, count // 2, 2):
            first = _two_pairs(spectra, at, length, taps, pair, lengths)
            second = _two_pairs(spectra, at + 2 * length, length, taps, pair, lengths)
            turn = ((count - 1) / 2 - pair) * per_row
            write_bins(out, packed, offsets[pair] + k, first[0] + second[0], cycles - turn)
            write_bins(out, packed, offsets[np.uint64(count - 1 - pair)] + k, first[1] + second[1], cycles + turn)
            if pair + 1 < count // 2:
                turn -= per_row
                write_bins(out, packed, offsets[pair + 1] + k, first[2] + second[2], cycles - turn)
                write_bins(out, packed, offsets[np.uint64(count - 2 - pair)] + k, first[3] + second[3], cycles + turn)
        if count % 2:  # the middle row needs no filter
            write_bins(out, packed, offsets[np.uint64(count // 2)] + k, bins_of(spectra, at, length), cycles)
    return 2 * lengths[::2].sum()


@helper
def bins_of(spectra: np.ndarray, at: int, length: int) -> Parts:
    """Return a vector of bins from `spectra` [(real, imaginary) x two polarisations, length]."""
    return load(spectra, at), load(spectra, at + length), load(spectra, at + 2 * length), load(spectra, at + 3 * length)


@helper
def _interpolated(table: Filters, spacing: Spacing, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the taps [pair of rows, tap, 2] and their number, from the outermost pair in, by cubic interpolation."""
    taps = np.zeros((count // 2 + 1, MOST_TAPS + 1, 2), np.float32)
    lengths = np.empty(count // 2, np.int64)
    for pair in range(count // 2):
        position = abs(spacing.phase) * ((count - 1) / 2 - pair) / table.step
        at = int(position)
        x = position % 1
        cubic = -x * (x - 1) * (x - 2) / 6, (x * x - 1) * (x - 2) / 2, -x * (x + 1) * (x - 2) / 2, x * (x * x - 1) / 6
        lengths[pair] = table.lengths[spacing.fill_index, at]
        for k, weight in enumerate(cubic):
            for tap in range(lengths[pair]):
                taps[pair, tap, 0] += weight * table.taps[spacing.fill_index, at + k, tap, 0]
                taps[pair, tap, 1] += weight * table.taps[spacing.fill_index, at + k, tap, 1] * np.sign(spacing.phase)
    return taps, lengths


@helper
def _two_pairs(
    spectra: np.ndarray, at: int, length: int, taps: np.ndarray, pair: int, lengths: np.ndarray
) -> tuple[tuple[Vector, Vector], ...]:
    """Return one polarisation's (real, imaginary) bins in the lower and upper row of that pair, and of the next."""
    real = _filtered(spectra, at, taps, pair, lengths)
    imag = _filtered(spectra, at + length, taps, pair, lengths)
    return _either_side(real[0], imag[0], real[1], imag[1]) + _either_side(real[2], imag[2], real[3], imag[3])


@helper
def _either_side(
    cos_real: Vector, cos_imag: Vector, sin_real: Vector, sin_imag: Vector
) -> tuple[tuple[Vector, Vector], ...]:
    """Return the real and imaginary parts of C + iS, and of C - iS."""
    return (cos_real - sin_imag, cos_imag + sin_real), (cos_real + sin_imag, cos_imag - sin_real)


@helper
def _filtered(spectra: np.ndarray, at: int, taps: np.ndarray, pair: int, lengths: np.ndarray) -> tuple[Vector, ...]:
    """Return a vector of bins filtered by the cosine's and the sine's taps, for this pair of rows and the next.

    Unaligned loads are too slow to serve only one pair.
    """
    cos = sin = next_cos = next_sin = splat(0)
    one = np.uint64(pair)
    other = np.uint64(pair + 1)
    for tap in range(lengths[one]):
        both = load(spectra, at - tap) + load(spectra, at + tap)
        t = np.uint64(tap)
        cos = cos + both * taps[one, t, 0]
        sin = sin + both * taps[one, t, 1]
        next_cos = next_cos + both * taps[other, t, 0]
        next_sin = next_sin + both * taps[other, t, 1]
    return cos, sin, next_cos, next_sin
