"""The F-statistic by stroboscopic resampling.

The bins of each SFT that hold the wanted band at this sky point are transformed straight to samples on
the barycentre's time grid; a phase ramp supplies the fraction of a sample. The detectors' samples are
weighted by the antenna pattern and added, so each spin-down then costs one product and two FFTs. As many
samples come out as bins went in, which keeps white noise exactly white.
"""

from dataclasses import dataclass

import numpy as np

from cwslide.demod import transforms
from cwslide.demod import work as counter
from cwslide.demod.band import Band, Tables
from cwslide.demod.interface import Requests
from cwslide.demod.projection import (
    ARRIVAL,
    DOPPLER,
    DRIFT,
    FIRST,
    SECOND,
    evaluate,
    fraction,
    project,
)
from cwslide.demod.simd import (
    LANES,
    RAMP,
    aligned,
    kernel,
    load,
    load_complex,
    splat,
    store,
    store_complex,
    times,
    turn,
)

MARGIN_BINS = 6  # of an SFT, each side of the wanted band; a signal at its very edge loses 2% of its power
# Sizes at which FFTW is fast. Past 512 samples an SFT, the Doppler stretch within an SFT costs power.
_SAMPLES = np.array([32, 48, 64, 80, 96, 128, 144, 160, 192, 240, 256, 288, 320, 384, 480, 512])
_LENGTHS = np.array([odd << shift for odd in (1, 3, 5, 9, 15, 25) for shift in range(4, 25)])
_SHIFT = 0  # the first column of a placement


@dataclass(frozen=True)
class Resampler:
    """Takes `samples` from each SFT and transforms `length` of them, or uses a chirp transform if 0."""

    df: float
    t_sft: float
    samples: int
    length: int = 0
    margin: int = MARGIN_BINS

    @staticmethod
    def fastest(largest_df: float, t_sft: float, band: float, wings: float = 0.0) -> "Resampler":
        """The cheapest way to cover `band` Hz, in pieces that each need `wings` Hz more.

        The step is a ratio of two fast sizes, so it is a few percent under `largest_df`.
        """
        samples, length = (grid.ravel() for grid in np.meshgrid(_SAMPLES, _LENGTHS))
        df = samples / (length * t_sft)
        usable = (samples - 2 * MARGIN_BINS - 1) / t_sft
        pieces = np.ceil(band / np.maximum(usable - wings, usable / 4)) * np.ceil(
            1.25 * wings / usable + 1e-9
        )
        per_point = np.log2(length) ** 2 * np.where(length & (length - 1), 1.15, 1.0)
        cost = pieces * (length * per_point + 3e5) * (largest_df / df) ** 3
        best = np.argmin(np.where(df <= largest_df, cost, np.inf))
        return Resampler(float(df[best]), t_sft, int(samples[best]), int(length[best]))

    @staticmethod
    def exact(df: float, t_sft: float, band: float) -> "Resampler":
        """For any step, with wide margins."""
        margin = 24
        fits = np.searchsorted(_SAMPLES, band * t_sft + 2 * margin + 2)
        return Resampler(df, t_sft, int(min(_SAMPLES[min(fits, len(_SAMPLES) - 1)], 256)), 0, margin)

    @property
    def capacity(self) -> int:
        return max(1, int((self.samples - 2 * self.margin - 1) / (self.t_sft * self.df)))

    def __call__(self, band: Band, requests: Requests, out: np.ndarray, work: np.ndarray) -> None:
        tables, dt = band.tables, self.t_sft / self.samples
        most = int(np.max(requests.sfts[:, 1] - requests.sfts[:, 0]))
        longest = float(np.max(tables.time[requests.sfts[:, 1] - 1] - tables.time[requests.sfts[:, 0]]))
        room = int(longest * 1.001 / dt) + self.samples + 3 * LANES
        seen, placement = np.empty((5, most)), np.empty((most, 4))
        series = aligned(4 * (room - room % LANES)).reshape(4, -1)
        if self.length:
            forward = transforms.fft(2, self.length)
        else:
            forward = transforms.chirp(2, room, min(self.capacity, requests.n_bins.max()), self.df * dt)
        for r, (first, stop) in enumerate(requests.sfts.tolist()):
            count, rows = stop - first, slice(*requests.first_row[r : r + 2])
            project(tables, first, stop, requests.sky[r], requests.basis[r], requests.origin[r], seen)
            inverse = transforms.fft(count + -count % LANES, self.samples, inverse=True)
            phases, offsets = requests.phase[rows], requests.offset[rows]
            pieces = _pieces(seen, count, phases, requests.n_bins[r], self.df, self.capacity)
            for low_row, high_row, low, n_bins in pieces.tolist():
                group = phases[low_row:high_row]
                start = _gather(
                    tables, first, count, seen, group, low, n_bins, self.df, inverse.source, placement
                )
                inverse.execute()
                used = _assemble(inverse.result, count, seen, placement, series)
                for row in range(high_row - low_row):
                    _spin(series, used, group, row, start, dt, forward.source)
                    forward.execute()
                    _power(forward.result, n_bins, out, offsets[low_row + row] + low)
                _tally(work, count * self.samples, len(group), used, n_bins, inverse.flops, forward.flops)
        work[counter.REQUESTS] += len(requests.sfts)
        work[counter.SFTS_PROJECTED] += np.sum(requests.sfts[:, 1] - requests.sfts[:, 0])


@kernel
def _tally(
    work: np.ndarray, samples: int, rows: int, used: int, n_bins: int, inverse: int, forward: int
) -> None:
    work[counter.SAMPLES_RESAMPLED] += samples
    work[counter.SAMPLES_SPUN] += rows * used
    work[counter.COARSE_BINS] += rows * n_bins
    work[counter.FFT_FLOPS] += inverse + rows * forward
    work[counter.TRANSFORMS] += rows


@kernel
def _pieces(
    seen: np.ndarray, count: int, phases: np.ndarray, n_bins: int, df: float, capacity: int
) -> np.ndarray:
    """Cut a request into pieces that fit the sampled band: (first row, last row + 1, first bin, bins)."""
    rows = len(phases)
    spread = 0.0  # the furthest that a row's frequency strays from the rows' mean
    for row in range(rows):
        p0, p1, p2, p3 = _from_mean(phases, row)
        for s in (seen[ARRIVAL, 0], seen[ARRIVAL, count // 2], seen[ARRIVAL, count - 1]):
            spread = max(spread, abs(evaluate(p0, p1, p2, p3, s)[1]))
    width, together = capacity - int(2 * spread / df), rows
    if width < min(n_bins, capacity // 2):
        width, together = capacity, 1
    per_row = -(-n_bins // max(width, 1))
    pieces = np.empty((rows // together * per_row, 4), np.int64)
    for i in range(len(pieces)):
        row, piece = i // per_row * together, i % per_row
        low, high = piece * n_bins // per_row, (piece + 1) * n_bins // per_row
        pieces[i, 0], pieces[i, 1], pieces[i, 2], pieces[i, 3] = row, row + together, low, high - low
    return pieces


@kernel
def _mean(phases: np.ndarray) -> tuple[float, float, float, float]:
    p0 = p1 = p2 = p3 = 0.0
    for row in phases:
        p0, p1, p2, p3 = p0 + row[0], p1 + row[1], p2 + row[2], p3 + row[3]
    return p0 / len(phases), p1 / len(phases), p2 / len(phases), p3 / len(phases)


@kernel
def _from_mean(phases: np.ndarray, row: int) -> tuple[float, float, float, float]:
    p0, p1, p2, p3 = _mean(phases)
    return phases[row, 0] - p0, phases[row, 1] - p1, phases[row, 2] - p2, phases[row, 3] - p3


@kernel
def _gather(
    band: Tables,
    first: int,
    count: int,
    seen: np.ndarray,
    phases: np.ndarray,
    low: int,
    n_bins: int,
    df: float,
    spectra: np.ndarray,
    placement: np.ndarray,
) -> float:
    """Copy each SFT's bins round the rows' mean track, ramped so that its samples fall on the grid.

    Returns the grid's start. placement[i] gets the SFT's first grid index, and the quadratic in the
    sample number that removes the track's phase.
    """
    samples, t_sft = spectra.shape[1] // 2, band.t_sft
    dt = t_sft / samples
    p0, p1, p2, p3 = _mean(phases)
    earliest = seen[ARRIVAL, 0]
    for i in range(count):
        earliest = min(earliest, seen[ARRIVAL, i])
    values, ramp = band.values, load(RAMP, 0)
    for i in range(count):
        cycles, freq, slope = evaluate(p0 + low * df, p1, p2, p3, seen[ARRIVAL, i])
        centre = freq + (n_bins - 1) * df / 2
        lowest = int(np.rint(centre * (1 + seen[DOPPLER, i]) * t_sft - (samples - 1) / 2))
        position = (seen[ARRIVAL, i] - earliest) / dt
        x = (np.ceil(position) - position) * dt - t_sft / 2  # of the first sample, from the SFT's middle
        linear = lowest / t_sft - freq - centre * seen[DOPPLER, i]
        square = -(slope + centre * seen[DRIFT, i]) / 2
        placement[i, _SHIFT] = np.ceil(position)
        placement[i, 1] = fraction(x * (linear + x * square) - cycles)
        placement[i, 2] = (linear + 2 * x * square) * dt
        placement[i, 3] = square * dt * dt

        row = 2 * (first + i) * band.n_bins
        for q in range(0, samples, LANES):
            column = row + min(max(lowest + q - band.first_bin, 0), band.n_bins - LANES)
            cos, sin = turn((ramp + q) * (x / t_sft))
            real, imag = times(load(values, column), load(values, column + band.n_bins), cos, sin)
            store_complex(spectra, i * samples + q, real, imag)
    return earliest - t_sft / 2


@kernel
def _assemble(
    samples: np.ndarray, count: int, seen: np.ndarray, placement: np.ndarray, series: np.ndarray
) -> int:
    """Add the SFTs' samples into series [(real, imaginary) x two polarisations, time]. Returns its length."""
    per_sft, width = samples.shape[1] // 2, series.shape[1]
    used = 0
    for i in range(count):
        used = max(used, int(placement[i, _SHIFT]) + per_sft)
    used += -used % LANES
    for plane in range(4):
        for j in range(0, used, LANES):
            store(series, plane * width + j, splat(0))
    ramp = load(RAMP, 0)
    for i in range(count):
        c0, c1, c2 = splat(placement[i, 1]), splat(placement[i, 2]), splat(placement[i, 3])
        a, b = splat(seen[FIRST, i] / per_sft), splat(seen[SECOND, i] / per_sft)
        shift = int(placement[i, _SHIFT])
        for q in range(0, per_sft, LANES):
            m, j = ramp + q, shift + q
            cos, sin = turn(c0 + m * (c1 + m * c2))
            real, imag = load_complex(samples, i * per_sft + q)
            real, imag = times(real, imag, cos, sin)
            store(series, j, load(series, j) + a * real)
            store(series, j + width, load(series, j + width) + a * imag)
            store(series, j + 2 * width, load(series, j + 2 * width) + b * real)
            store(series, j + 3 * width, load(series, j + 3 * width) + b * imag)
    return used


@kernel
def _spin(
    series: np.ndarray, used: int, phases: np.ndarray, row: int, start: float, dt: float, padded: np.ndarray
) -> None:
    """Remove a row's departure from the mean phase, and pad, or fold, the series to the FFT's length."""
    length, width = padded.shape[1] // 2, series.shape[1]
    p0, p1, p2, p3 = _from_mean(phases, row)
    span = used * dt  # as the unit of time, it keeps the coefficients within float32's range
    c1, c2, c3, c4 = splat(-p0 * span), splat(-p1 * span**2), splat(-p2 * span**3), splat(-p3 * span**4)
    ramp = load(RAMP, 0) * (1 / used) + start / span
    for lap in range(0, used, length):
        for j in range(min(length, used - lap) // LANES):
            at = lap + j * LANES
            s = ramp + np.float32(at) * np.float32(1 / used)
            cos, sin = turn(s * (c1 + s * (c2 + s * (c3 + s * c4))))
            for side in range(2):
                plane, to = 2 * side * width + at, side * length + j * LANES
                real, imag = times(load(series, plane), load(series, plane + width), cos, sin)
                if lap:
                    held_real, held_imag = load_complex(padded, to)
                    real, imag = real + held_real, imag + held_imag
                store_complex(padded, to, real, imag)
    for side in range(2):
        for j in range(2 * used, 2 * length, LANES):
            store(padded, 2 * side * length + j, splat(0))


@kernel
def _power(spectra: np.ndarray, n_bins: int, out: np.ndarray, at: int) -> None:
    length = spectra.shape[1] // 2
    whole = n_bins - n_bins % LANES
    for k in range(0, whole, LANES):
        a_real, a_imag = load_complex(spectra, k)
        b_real, b_imag = load_complex(spectra, length + k)
        store(out, at + k, a_real * a_real + a_imag * a_imag + b_real * b_real + b_imag * b_imag)
    for k in range(whole, n_bins):
        a, b = spectra[0], spectra[1]
        out[at + k] = a[2 * k] ** 2 + a[2 * k + 1] ** 2 + b[2 * k] ** 2 + b[2 * k + 1] ** 2
