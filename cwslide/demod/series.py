"""Barycentred time series from SFTs: the first half of stroboscopic resampling.

The bins of each SFT that hold the wanted band at this place are transformed straight to samples on
the star's own time grid; a phase ramp supplies the fraction of a sample. The detectors' samples are then
weighted by the antenna pattern and added. As many samples come out as bins went in, which keeps white
noise exactly white.
"""

import threading
from functools import lru_cache

import numpy as np
import pyfftw

from cwslide.compiling import kernel
from cwslide.demod.projection import ARRIVAL, DOPPLER, DRIFT, FIRST, SECOND, evaluate, fraction
from cwslide.demod.whitened import Tables
from cwslide.signals.orbit import MAX_SPEED
from cwslide.simd import (
    LANES,
    RAMP,
    aligned,
    cos_sin,
    load,
    load_complex,
    multiply,
    prefetch,
    scratch,
    splat,
    store,
    store_complex,
)

# The columns of a table of `alignment`, and their number. For each SFT it has the index of its first sample in the
# series, the quadratic in the sample number that removes the track's phase, and the two antenna weights.
_START, _CONSTANT, _LINEAR, _SQUARE, _FIRST, _SECOND, ALIGNMENT_COLUMNS = range(7)
_local = threading.local()


def sft_transform(count: int, samples: int) -> pyfftw.FFTW:
    """Return an inverse FFT of at least `count` rows of `samples`, whose buffers belong to the calling thread."""
    if not hasattr(_local, "plan"):
        _local.plan = lru_cache(maxsize=16)(_plan)
    return _local.plan(count + -count % 32, samples)


def _plan(rows: int, samples: int) -> pyfftw.FFTW:
    source = aligned(2 * rows * samples).view(np.complex64).reshape(rows, samples)
    result = aligned(2 * rows * samples).view(np.complex64).reshape(rows, samples)
    # Estimated plans are the same on every run, and so is their rounding; measured ones are not.
    return pyfftw.FFTW(source, result, direction="FFTW_BACKWARD", flags=("FFTW_ESTIMATE",))


def new_series(span: float, t_sft: float, samples: int) -> np.ndarray:
    """Return room for the series of SFTs whose middles span that many seconds, with `samples` from each."""
    at_star = span * (1.005 + MAX_SPEED)  # the most that the Earth's and the star's motion can stretch it
    room = int(at_star * samples / t_sft) + samples + 3 * LANES
    return scratch("series", 4 * (room - room % LANES)).reshape(4, -1)


@kernel
def gather(
    whitened: Tables,
    first: int,
    count: int,
    projection: np.ndarray,
    phase: tuple[float, float, float, float],
    width: float,
    spectra: np.ndarray,
    alignment: np.ndarray,
) -> float:
    """Copy each SFT's bins for `width` Hz above a track into `spectra`, and return the time at which the series starts.

    The bins get a phase ramp, so that their samples will fall on the series' even steps in the star's time. `spectra`
    is the float32 view of the input of `sft_transform`. The table `alignment` is filled for `assemble`.
    """
    samples = spectra.shape[1] // 2
    t_sft = whitened.t_sft
    dt = t_sft / samples
    p0, p1, p2, p3 = phase
    earliest = projection[ARRIVAL, 0]
    for i in range(count):
        earliest = min(earliest, projection[ARRIVAL, i])
    values = whitened.values
    ramp = load(RAMP, 0)
    for i in range(count):
        cycles, freq, slope = evaluate(p0, p1, p2, p3, projection[ARRIVAL, i])
        centre = freq + width / 2
        lowest = int(np.rint(centre * (1 + projection[DOPPLER, i]) * t_sft - (samples - 1) / 2))
        position = (projection[ARRIVAL, i] - earliest) / dt
        x = (np.ceil(position) - position) * dt - t_sft / 2  # of the first sample, from the SFT's middle
        linear = lowest / t_sft - freq - centre * projection[DOPPLER, i]
        square = -(slope + centre * projection[DRIFT, i]) / 2
        alignment[i, _START] = np.ceil(position)
        alignment[i, _CONSTANT] = fraction(x * (linear + x * square) - cycles)
        alignment[i, _LINEAR] = (linear + 2 * x * square) * dt
        alignment[i, _SQUARE] = square * dt * dt
        alignment[i, _FIRST] = projection[FIRST, i] / samples
        alignment[i, _SECOND] = projection[SECOND, i] / samples

        row = 2 * (first + i) * whitened.n_bins
        first_column = lowest - whitened.first_bins[first + i]
        for q in range(0, samples, LANES):
            column = row + min(max(first_column + q, 0), whitened.n_bins - LANES)
            prefetch(values, column + 4 * whitened.n_bins)  # the same bins, two SFTs on
            prefetch(values, column + 5 * whitened.n_bins)
            cos, sin = cos_sin((ramp + q) * (x / t_sft))
            real, imag = multiply(load(values, column), load(values, column + whitened.n_bins), cos, sin)
            store_complex(spectra, i * samples + q, real, imag)
    return earliest - t_sft / 2


@kernel
def assemble(samples: np.ndarray, count: int, alignment: np.ndarray, series: np.ndarray) -> int:
    """Add the SFTs' samples into series [(real, imaginary) x two polarisations, time], and return its length."""
    per_sft = samples.shape[1] // 2
    width = series.shape[1]
    used = 0
    for i in range(count):
        used = max(used, int(alignment[i, _START]) + per_sft)
    used += -used % LANES
    for plane in range(4):
        for j in range(0, used, LANES):
            store(series, plane * width + j, splat(0))
    ramp = load(RAMP, 0)
    for i in range(count):
        c0 = splat(alignment[i, _CONSTANT])
        c1 = splat(alignment[i, _LINEAR])
        c2 = splat(alignment[i, _SQUARE])
        a = splat(alignment[i, _FIRST])
        b = splat(alignment[i, _SECOND])
        shift = int(alignment[i, _START])
        for q in range(0, per_sft, LANES):
            m = ramp + q
            j = shift + q
            cos, sin = cos_sin(c0 + m * (c1 + m * c2))
            real, imag = load_complex(samples, i * per_sft + q)
            real, imag = multiply(real, imag, cos, sin)
            store(series, j, load(series, j) + a * real)
            store(series, j + width, load(series, j + width) + a * imag)
            store(series, j + 2 * width, load(series, j + 2 * width) + b * real)
            store(series, j + 3 * width, load(series, j + 3 * width) + b * imag)
    return used
