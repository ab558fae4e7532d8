"""Fourier transforms with their buffers, kept for each thread."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyfftw

from cwslide.demod.simd import LANES, aligned

_local = threading.local()


class Transform(NamedTuple):
    """`execute` transforms each row of `source` into `result`. Both are float32 views of complex rows."""

    source: np.ndarray
    result: np.ndarray
    execute: Callable[[], None]
    flops: int


def fft(rows: int, length: int, inverse: bool = False) -> Transform:
    """An unnormalised FFT whose buffers belong to the calling thread."""
    if not hasattr(_local, "plan"):
        _local.plan = lru_cache(maxsize=32)(_plan)
    return _local.plan(rows, length, inverse)


def _plan(rows: int, length: int, inverse: bool) -> Transform:
    source, result = (aligned(2 * rows * length).reshape(rows, -1) for _ in range(2))
    # Estimated plans are the same on every run, and so is their rounding; measured ones are not.
    plan = pyfftw.FFTW(
        source.view(np.complex64),
        result.view(np.complex64),
        direction="FFTW_BACKWARD" if inverse else "FFTW_FORWARD",
        flags=("FFTW_ESTIMATE",),
    )
    return Transform(source, result, plan.execute, int(5 * rows * length * np.log2(length)))


def chirp(rows: int, length: int, n_bins: int, step: float) -> Transform:
    """The transform at frequencies of k `step` cycles per sample, where no FFT has that spacing."""
    from scipy.signal import ZoomFFT  # slow to import, and no search needs it

    length, n_bins = length + -length % LANES, n_bins + -n_bins % LANES
    source, result = np.zeros((rows, 2 * length), np.float32), np.zeros((rows, 2 * n_bins), np.float32)
    zoom = ZoomFFT(length, [0, n_bins * step], n_bins, fs=1)

    def execute() -> None:
        result.view(np.complex64)[:] = zoom(source.view(np.complex64))

    return Transform(source, result, execute, int(10 * rows * (length + n_bins) * np.log2(length + n_bins)))
