"""Noise levels from a running median, and whitening by them."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cwslide.data.sfts import CACHE_BYTES, SFTs
from cwslide.errors import InputError

MEDIAN_BINS = 101  # the running median's window, as in LALSuite's searches
MIN_MEDIAN_BINS = 25  # the narrowest window, whose noise level is good to 30%
_CORNER_BINS = 61  # over which the median's bias is smoothed: more than twice the bins that a line or a source fills

NoiseLevel = float | dict[str, float] | None  # an assumed ASD, or one for each detector; None to estimate


def mean_of_median(window: int) -> float:
    """Return the expected median of an odd number `window` of unit exponentials: the sum of 1 / k over its top half."""
    return float(np.sum(1 / np.arange(window // 2 + 1, window + 1)))


@cache
def mean_over_median(window: int) -> float:
    """Return E[x / median] for one of `window` unit exponentials, which is itself among those in the median.

    Dividing by this, and not by 1 / E[median], is what makes whitened power average 1. Given the median
    m, half of the others are exponentials cut off at m, and half are m plus an exponential.
    """
    half = window // 2
    m = np.linspace(0, 6, 6001)[1:]
    density = np.exp(half * np.log(-np.expm1(-m)) - (half + 1) * m + window * np.log(2))
    total = half * (1 - m / np.expm1(m)) + m + half * (m + 1)
    return float(np.sum(density * total / m) / np.sum(density) / window)


def whiten(sfts: SFTs, sqrt_sn: NoiseLevel = None, overwrite: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return SFTs scaled to unit noise power in every bin, and the noise level that scaled them.

    The values are complex64 [SFT, bin], and the level is the one-sided ASD, float32 [SFT, bin], in 1 / sqrt(Hz).
    An SFT that holds NaN, or no noise to estimate, comes back as zeros with an infinite ASD. With `overwrite`, the
    values are scaled in their own memory.
    """
    assumed = _assumed_level(sqrt_sn, sfts.header.detector)
    white = sfts.values if overwrite else np.empty(sfts.values.shape, np.complex64)
    asd = np.empty(sfts.values.shape, np.float32)
    row_bytes = white.itemsize * sfts.header.n_bins
    size = 16 * (CACHE_BYTES // (16 * row_bytes) + 1)  # the median takes 16 rows at a time
    for first in range(0, len(white), size):
        rows = slice(first, first + size)
        white[rows], asd[rows] = _whiten(sfts.values[rows], sfts.header.t_sft, assumed)
    if assumed is None:
        bias = _corner_bias(white, np.isfinite(asd[:, 0]))
        if bias is not None:
            white /= bias
            asd *= bias
    return white, asd


def _assumed_level(sqrt_sn: NoiseLevel, detector: str) -> float | None:
    """Return the ASD that the user gave for one detector, or None if it is to be estimated."""
    if not isinstance(sqrt_sn, dict):
        return sqrt_sn
    if detector not in sqrt_sn:
        raise InputError(f"sqrt_sn gives no noise level for {detector}. Add one, or give a single number.")
    return sqrt_sn[detector]


def _whiten(values: np.ndarray, t_sft: float, sqrt_sn: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return what `whiten` does, for a few SFTs and without the correction at corners."""
    to_asd = np.float32(np.sqrt(2 / t_sft))
    amplitude = np.abs(values)  # not the power, since strain squared underflows float32
    usable = np.isfinite(amplitude).all(axis=1) & amplitude.any(axis=1)
    amplitude[~usable] = 0
    if sqrt_sn is None:
        from cwslide.data.median import running_median  # loads numba, which a simulation does not need

        window = _window(values.shape[1])
        median = running_median(amplitude, window)
        usable &= median.all(axis=1)
        scale = median * np.float32(np.sqrt(mean_over_median(window)))
        scale[~usable] = 1
        asd = median * (to_asd * _rms_over_median(amplitude / scale, window))
    else:
        asd = np.full(amplitude.shape, sqrt_sn, np.float32)
        scale = asd / to_asd
    scale[~usable] = 1
    asd[~usable] = np.inf
    white = values * (1 / scale)
    white[~usable] = 0
    return white, asd


def _rms_over_median(white: np.ndarray, window: int) -> np.ndarray:
    """Return the factor [SFT, 1] that turns the running median of amplitudes into their rms.

    A median that is low by chance makes its SFT both louder when whitened and heavier in the weights, which would
    bias 2F by one over the number of bins. An SFT's mean power is independent of its whitened values, so its level
    follows that, with the amplitudes clipped at 3 against lines.
    """
    power = np.mean(np.minimum(white, np.float32(3)) ** 2, axis=1, keepdims=True)
    median = mean_of_median(window)
    narrow = 1 - (1 - 1 / (median * mean_over_median(window))) * window / white.shape[1]
    return np.sqrt(power / np.float32(median * narrow))


def _window(n_bins: int) -> int:
    """Return the running median's window for a band: the usual one, or the largest odd one that fits."""
    if n_bins < MIN_MEDIAN_BINS:
        raise InputError(
            f"The SFTs have {n_bins} bins, and estimating their noise takes {MIN_MEDIAN_BINS}. "
            "Use a wider band, or give the noise level as sqrt_sn."
        )
    return min(MEDIAN_BINS, n_bins - 1 + n_bins % 2)


def _corner_bias(
    white: np.ndarray, is_usable: np.ndarray, sigmas: float = 5.0, most_sfts: int = 3000
) -> np.ndarray | None:
    """Return the amplitude [bin] that the running median leaves where it cuts a corner of the noise curve.

    A bin of mean power P is under ln 2 in a share q = 1 - 2^(-1 / P) of the SFTs. The median of q over many bins
    gives P, and neither a narrow line nor a source changes it. The result is None unless P is `sigmas` from 1
    somewhere. It is measured on about `most_sfts` of the SFTs.
    """
    rows = white[np.flatnonzero(is_usable)[:: len(white) // most_sfts + 1]]
    if len(rows) < 30 or rows.shape[1] < MEDIAN_BINS:
        return None
    half = _CORNER_BINS // 2
    quiet_share = np.mean(np.abs(rows) < np.float32(np.sqrt(np.log(2))), axis=0)
    smoothed = np.median(sliding_window_view(np.pad(quiet_share, half, "reflect"), _CORNER_BINS), axis=1)
    usual = np.median(quiet_share)
    inverse_power = np.log(np.clip(1 - smoothed, 0.01, 0.99)) / np.log(np.clip(1 - usual, 0.4, 0.6))
    # The scatter of ln P is 1 / ln 2 for one value, and a median's is 1.25 times a mean's.
    is_off = np.abs(np.log(inverse_power)) > sigmas * 1.8 / np.sqrt(_CORNER_BINS * len(rows))
    if not is_off[half:-half].any():
        return None
    is_near = np.convolve(is_off, np.ones(MEDIAN_BINS), "same") > 0
    return np.where(is_near, np.clip(inverse_power, 0.5, 2) ** -0.5, 1).astype(np.float32)


def inverse_psd(asd: np.ndarray) -> np.ndarray:
    """Return each SFT's noise weight 1 / S in Hz, from the ASD that `whiten` gives. It is zero for an unusable SFT."""
    return (asd.sum(axis=1, dtype=float) / asd.shape[1]) ** -2.0


def too_quiet(weight: np.ndarray, factor: float = 2.5, neighbours: int = 10, implausible: float = 10.0) -> np.ndarray:
    """Return which SFTs [SFT] are too quiet to be true, from their weights 1 / S.

    Gating leaves an SFT quiet, and its signal with it, so an estimated noise level gives it a weight that drowns the
    rest. An SFT is too quiet at `factor` times the weight both of its `neighbours` on each side and of three quarters
    of the data. Whatever its neighbours, it is so at `implausible` times the weight of nine tenths of the data.
    """
    found = np.zeros(len(weight), bool)
    usable = weight > 0
    if not usable.any():
        return found
    weight = weight[usable]
    nearby = np.median(sliding_window_view(np.pad(weight, neighbours, "reflect"), 2 * neighbours + 1), axis=1)
    most, nearly_all = np.quantile(weight, [0.75, 0.9], method="lower")
    limit = np.minimum(factor * np.maximum(nearby, most), implausible * nearly_all)
    found[usable] = weight > limit
    return found


def too_loud(white: np.ndarray, weight: np.ndarray, factor: float = 3.0) -> np.ndarray:
    """Return which SFTs [SFT] are too loud for an assumed noise level, under which they would count for too much.

    Such an SFT has `factor` times both the assumed power and the usual one.
    """
    found = np.zeros(len(weight), bool)
    usable = weight > 0
    if not usable.any():
        return found
    some_bins = white[usable, :: white.shape[1] // 64 + 1]
    power = np.median(np.abs(some_bins), axis=1) ** 2 / np.log(2)
    found[usable] = power > factor * max(np.median(power), 1)
    return found
