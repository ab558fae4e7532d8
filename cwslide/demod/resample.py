"""The F-statistic by stroboscopic resampling.

In the star's own time a signal is nearly a tone, so Fa and Fb at all frequencies are Fourier transforms. `series` adds
the detectors into one such series for each polarisation. A run of spin-downs then costs one product and two FFTs,
however many detectors there are, and a short filter for each spin-down (see `filters`).

A series holds a limited range of frequency, so a wide request is cut into "pieces".
"""

import itertools
from dataclasses import dataclass

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.data.runs import run_bounds
from cwslide.demod import fft
from cwslide.demod import work as counter
from cwslide.demod.amplitudes import UNWANTED, Amplitudes, note_axes, write_bins
from cwslide.demod.filters import (
    LEAST_LENGTH,
    MOST_TAPS,
    Filters,
    Spacing,
    bins_of,
    filter_rows,
    filters,
    row_step,
    share_of_run,
    spacing_of,
    widened,
)
from cwslide.demod.interface import Requests
from cwslide.demod.projection import Phase, fraction, from_mean, furthest_from_mean, mean_row, new_projection, project
from cwslide.demod.series import ALIGNMENT_COLUMNS, assemble, gather, new_series, sft_transform
from cwslide.demod.whitened import Tables, WhitenedSFTs
from cwslide.simd import LANES, RAMP, cos_sin, load, multiply, scratch, splat, store

STRETCH = 0.05  # the most samples by which an orbit may stretch an SFT, since that is not corrected within one
# Sizes at which FFTW is fast. Past 512 samples an SFT, the Doppler stretch within an SFT costs power.
_SAMPLES = np.array([32, 48, 64, 80, 96, 128, 144, 160, 192, 240, 256, 288, 320, 384, 480, 512])
# the lengths that `fft.plan` is asked for
_LENGTHS = np.array([odd << shift for odd in (1, 3, 5, 9, 15, 25, 27, 45) for shift in range(8, 25)])
# The columns of a piece: its request, its first row and one past its last, its first bin, and its number of bins.
_REQUEST, _ROW, _ROW_STOP, _BIN, _BINS = range(5)


@dataclass(frozen=True)
class Resampler:
    """The `Demodulator` that takes `samples` from each SFT, and transforms series that are padded to `length`.

    Its frequency step is df = samples / (length t_sft).
    """

    t_sft: float
    samples: int
    length: int
    margin_bins: int = 6  # of an SFT, each side of the wanted band; a signal at its very edge loses 2% of its power
    batch_samples: int = 150_000  # of the SFTs, transformed in one call of FFTW

    @staticmethod
    def fastest(largest_df: float, t_sft: float, width: float, wings: float = 0.0, speed: float = 0.0) -> "Resampler":
        """Return the cheapest resampler that covers `width` Hz, in pieces that each need `wings` Hz more.

        The step is a ratio of two fast sizes, so it is a few percent under `largest_df`. An orbit's `speed` over c
        limits the samples.
        """
        n_allowed = max(np.sum(speed * _SAMPLES < STRETCH), 1)
        samples, length = (grid.ravel() for grid in np.meshgrid(_SAMPLES[:n_allowed], _LENGTHS))
        df = samples / (length * t_sft)
        usable_hz = (samples - 2 * Resampler.margin_bins - 1) / t_sft
        parts_of_width = np.ceil(width / np.maximum(usable_hz - wings, usable_hz / 4))
        pieces_per_part = np.ceil(1.25 * wings / usable_hz + 1e-9)
        # Long transforms leave the cache, and a finer step than was asked for is more to sum.
        cost_of_piece = length * np.log2(length) ** 2 + 1e5
        cost = parts_of_width * pieces_per_part * cost_of_piece * (largest_df / df) ** 3
        best = np.argmin(np.where(df <= largest_df, cost, np.inf))
        return Resampler(t_sft, int(samples[best]), int(length[best]))

    @property
    def df(self) -> float:
        """The step in Hz between the bins of a row."""
        return self.samples / (self.length * self.t_sft)

    @property
    def capacity(self) -> int:
        """The bins of one transform that are clear of its margins."""
        return self.length * (self.samples - 2 * self.margin_bins - 1) // self.samples

    def __call__(
        self,
        whitened: WhitenedSFTs,
        requests: Requests,
        out: np.ndarray,
        work: np.ndarray,
        amplitudes: Amplitudes = UNWANTED,
    ) -> None:
        tables = whitened.tables
        first, stop = requests.sfts.T
        pieces = _pieces(tables, requests, self.df, self.capacity)
        longest_span = (tables.time[stop - 1] - tables.time[first]).max()
        series = new_series(longest_span, self.t_sft, self.samples)
        room = scratch("padded", 6 * self.length + LANES * fft.ENTRY)
        dt = self.t_sft / self.samples
        plan = fft.plan(self.length)

        sfts_before = np.zeros(len(pieces) + 1, np.int64)
        (stop - first)[pieces[:, _REQUEST]].cumsum(out=sfts_before[1:])
        batch_of_piece = sfts_before[:-1] * self.samples // self.batch_samples
        for low, high in itertools.pairwise(run_bounds(batch_of_piece).tolist()):
            count = sfts_before[high] - sfts_before[low]
            batch = pieces[low:high]
            transform = sft_transform(count, self.samples)
            alignment = np.empty((count, ALIGNMENT_COLUMNS))
            starts = np.empty(len(batch))
            bins = transform.input_array.view(np.float32)
            _gather(tables, requests, batch, self.df, bins, alignment, starts, amplitudes)
            transform.execute()
            samples = transform.output_array.view(np.float32)
            gathered = (batch, samples, alignment, starts, dt)
            _spectra(requests, *gathered, series, plan, filters(), room, out, amplitudes.packed, work)
        work[counter.REQUESTS] += len(pieces)


@kernel
def _pieces(whitened: Tables, requests: Requests, df: float, capacity: int) -> np.ndarray:
    """Return the requests cut into pieces [piece, 5] that each fit the `capacity` in bins of one transform.

    A request's rows share a series, unless they stray so far apart that it would have little room for their bins.
    """
    pieces = []
    for r in range(len(requests.origin)):
        first = requests.first_row[r]
        stop = requests.first_row[r + 1]
        n_bins = requests.n_bins[r]
        half = (whitened.time[requests.sfts[r, 1] - 1] - whitened.time[requests.sfts[r, 0]]) / 2
        spread = furthest_from_mean(requests.phase, first, stop, half)
        width = capacity - int(2 * spread / df)
        together = stop - first
        if width < min(n_bins, capacity // 2):
            width = capacity
            together = 1
        vectors = -(-n_bins // LANES)
        per_row = min(-(-n_bins // max(width, 1)), vectors)
        for row in range(first, stop, together):
            for piece in range(per_row):
                low = piece * vectors // per_row * LANES
                high = (piece + 1) * vectors // per_row * LANES
                pieces.append((r, row, row + together, low, min(high, n_bins) - low))
    return np.array(pieces)


@kernel
def _gather(
    whitened: Tables,
    requests: Requests,
    pieces: np.ndarray,
    df: float,
    spectra: np.ndarray,
    alignment: np.ndarray,
    starts: np.ndarray,
    amplitudes: Amplitudes,
) -> None:
    """Gather each piece's SFTs round the mean of its rows, and note in `starts` when its series begins."""
    projection = new_projection(requests.sfts)
    at = np.int64(0)
    for i in range(len(pieces)):
        r = pieces[i, _REQUEST]
        first = requests.sfts[r, 0]
        stop = requests.sfts[r, 1]
        note_axes(amplitudes, r, project(whitened, requests, r, projection))
        p0, p1, p2, p3 = mean_row(requests.phase, pieces[i, _ROW], pieces[i, _ROW_STOP])
        phase = (p0 + pieces[i, _BIN] * df, p1, p2, p3)
        width = (pieces[i, _BINS] - 1) * df
        starts[i] = gather(whitened, first, stop - first, projection, phase, width, spectra[at:], alignment[at:])
        at += stop - first


@kernel
def _spectra(
    requests: Requests,
    pieces: np.ndarray,
    samples: np.ndarray,
    alignment: np.ndarray,
    starts: np.ndarray,
    dt: float,
    series: np.ndarray,
    transform: fft.Plan,
    table: Filters,
    room: np.ndarray,
    out: np.ndarray,
    packed: np.ndarray,
    work: np.ndarray,
) -> None:
    """Assemble each piece's series from its SFTs' `samples`, and write the 2F of its rows, and any amplitudes.

    `room` holds three complex arrays of the FFT's length, and then the FFT's scratch. The two polarisations' series go
    in the second and third. A complex spectrum goes in the array before its series.
    """
    length = len(transform.position) * LANES
    per_sft = samples.shape[1] // 2
    at = 0
    phase = requests.phase
    padded = room[2 * length :]
    small = room[6 * length :]
    df = 1 / (length * dt)
    for i in range(len(pieces)):
        r = pieces[i, _REQUEST]
        first = pieces[i, _ROW]
        stop = pieces[i, _ROW_STOP]
        n_bins = pieces[i, _BINS]
        count = requests.sfts[r, 1] - requests.sfts[r, 0]
        used = assemble(samples[at:], count, alignment[at:], series)
        mean = mean_row(phase, first, stop)
        row = first
        at = at + count
        step = (0.0, 0.0, 0.0, 0.0)
        spacing = Spacing(0, 0.0, 1)
        vertex = 0.0
        if stop - first > 1 and length >= max(LEAST_LENGTH, widened(n_bins)):
            step = row_step(phase, first)
            spacing, vertex = _filtering(table, step, starts[i], used * dt, df)
        origin = LANES * round(vertex / dt / LANES)
        while row < stop:
            rows = share_of_run(phase, row, stop, step, used * dt, spacing.most)
            p0, p1, p2, p3 = _between(phase, row, rows, mean)
            to = requests.offset[row : row + rows] + pieces[i, _BIN]
            if rows > 1:
                p0 -= MOST_TAPS * df  # the filters also read bins below the first
            _remove_phase(series, used, (p0, p1, p2, p3), starts[i], dt, origin, length, padded)
            for side in range(2):  # the polarisations
                z = padded[2 * length * side :]
                kind = fft.ADDED_POWER if side else fft.POWER
                if rows > 1 or len(packed):
                    fft.transform(z, transform, small, np.int64(fft.COMPLEX), widened(n_bins), room, 2 * length * side)
                else:
                    fft.transform(z, transform, small, kind, n_bins, out, to[0])
            if rows > 1:
                at_vertex = starts[i] + vertex
                turns = (-df * at_vertex, step[1] * at_vertex**2)
                taps = filter_rows(room, length, vertex / dt - origin, table, spacing, n_bins, out, packed, to, turns)
                work[counter.FILTER_TAPS] += n_bins * taps
            elif len(packed):
                _write_row(room, length, n_bins, -df * (starts[i] + origin * dt), out, packed, to[0])
            row += rows
            work[counter.TRANSFORMS] += 1
            work[counter.ROWS_FILTERED] += rows - 1
            work[counter.SAMPLES_SPUN] += used
            work[counter.FFT_FLOPS] += int(10 * length * np.log2(length))
        work[counter.SFTS_PROJECTED] += count
        work[counter.SAMPLES_RESAMPLED] += count * per_sft
        work[counter.COARSE_BINS] += (stop - first) * n_bins
        work[counter.FFT_FLOPS] += int(5 * count * per_sft * np.log2(per_sft))


@helper
def _write_row(
    spectra: np.ndarray, length: int, n_bins: int, per_bin: float, out: np.ndarray, packed: np.ndarray, at: int
) -> None:
    """Write a row from complex spectra, whose phases go back to the request's origin by `per_bin` cycles a bin."""
    for k in range(0, n_bins, LANES):
        cycles = load(RAMP, 0) * per_bin + fraction(k * per_bin)
        write_bins(out, packed, at + k, bins_of(spectra, k, length), cycles)


@helper
def _filtering(table: Filters, step: Phase, start: float, span: float, df: float) -> tuple[Spacing, float]:
    """Return how rows that differ by `step` can be filtered, and the seconds from `start` to that phase's vertex."""
    vertex = -step[0] / (2 * step[1]) - start if step[1] else 0.0
    spacing = spacing_of(table, step[1], max(vertex, span - vertex), df)
    return spacing, vertex if spacing.most > 1 else 0.0


@helper
def _between(phase: np.ndarray, row: int, rows: int, mean: Phase) -> Phase:
    """Return the phase polynomial at the middle of some evenly spaced rows, less the polynomial `mean`."""
    a = from_mean(phase, row, mean)
    b = from_mean(phase, row + rows - 1, mean)
    return (a[0] + b[0]) / 2, (a[1] + b[1]) / 2, (a[2] + b[2]) / 2, (a[3] + b[3]) / 2


@kernel
def _remove_phase(
    series: np.ndarray,
    used: int,
    phase: Phase,
    start: float,
    dt: float,
    origin: int,
    length: int,
    padded: np.ndarray,
) -> None:
    """Remove a phase from both polarisations, and pad, or fold, them to the FFT's length and layout.

    Sample `origin`, which begins a vector, comes first.
    """
    width = series.shape[1]
    p0, p1, p2, p3 = phase
    span = used * dt  # as the unit of time, it keeps the coefficients within float32's range
    c1 = splat(-p0 * span)
    c2 = splat(-p1 * span**2)
    c3 = splat(-p2 * span**3)
    c4 = splat(-p3 * span**4)
    ramp = load(RAMP, 0) * (1 / used) + start / span
    position = -origin % length
    for at in range(0, max(used, length), LANES):
        if at < used:
            s = ramp + np.float32(at) * np.float32(1 / used)
            cos, sin = cos_sin(s * (c1 + s * (c2 + s * (c3 + s * c4))))
            for side in range(2):
                plane = 2 * side * width + at
                to = 2 * (side * length + position)
                real, imag = multiply(load(series, plane), load(series, plane + width), cos, sin)
                if at >= length:
                    real = real + load(padded, to)
                    imag = imag + load(padded, to + LANES)
                store(padded, to, real)
                store(padded, to + LANES, imag)
        else:
            for to in (2 * position, 2 * position + LANES, 2 * (length + position), 2 * (length + position) + LANES):
                store(padded, to, splat(0))
        position = position + LANES if position + LANES < length else 0
