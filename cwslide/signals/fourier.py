"""SFT bins of a nearly monochromatic signal, without a time series.

Over a short piece of an SFT the signal is a tone times a slowly varying envelope. The Fourier integral of
each Legendre term of the envelope is a spherical Bessel function, so every bin gets its exact leakage.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from numba import njit
from numpy.polynomial import legendre

from cwslide.data.sfts import Header, tukey_parameter

# (x [node], as fractions of an SFT from its start) -> complex amplitude and phase in cycles, each [SFT, node]
Wave = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_TERMS = 9  # holds an envelope whose phase bends by _MAX_BEND to 1e-4
_MAX_BEND = 1.0  # rad
_NODES, _WEIGHTS = legendre.leggauss(_TERMS)
_ORDERS = np.arange(_TERMS)
_TO_SERIES = legendre.legvander(_NODES, _TERMS - 1) * np.outer(_WEIGHTS, (2 * _ORDERS + 1) * (-1j) ** _ORDERS)


def transform(wave: Wave, header: Header) -> np.ndarray:
    """SFT values, complex64 [SFT, bin], of the real signal Re[amplitude exp(2 pi i cycles)]."""
    _, ends = wave(np.array([0.0, 0.5, 1.0]))
    bend = np.pi * np.abs(ends @ [1.0, -2.0, 1.0]).max()
    values = np.zeros((len(header.start_ns), header.n_bins), np.complex64)
    for low, high, tones in _window_parts(tukey_parameter(header.window)):
        count = int(np.sqrt(bend / _MAX_BEND) * (high - low)) + 1
        for left, right in itertools.pairwise(np.linspace(low, high, count + 1)):
            centre, half = (left + right) / 2, (right - left) / 2
            amplitude, cycles = wave(centre + half * _NODES)
            slope = (cycles[:, -1] - cycles[:, 0]) / (_NODES[-1] - _NODES[0])
            envelope = amplitude * np.exp(2j * np.pi * ((cycles - slope[:, None] * _NODES) % 1))
            series = envelope @ _TO_SERIES * (half * header.t_sft / 2)
            for weight, shift in tones:
                scale = weight * np.exp(2j * np.pi * shift * centre)
                _add_piece(values, header.first_bin, slope / half + shift, series * scale, centre, half)
    return values


def _window_parts(taper: float) -> Iterator[tuple[float, float, list[tuple[complex, float]]]]:
    """A Tukey window of unit rms as intervals, each with its terms (weight, cycles per SFT)."""
    gain = 1 / np.sqrt(1 - 5 * taper / 8)
    if taper < 1:
        yield taper / 2, 1 - taper / 2, [(gain, 0.0)]
    if taper > 0:
        for low, high, foot in [(0, taper / 2, 0), (1 - taper / 2, 1, 1)]:
            cosine = [(-gain / 4 * np.exp(-2j * np.pi * s * foot), s) for s in (1 / taper, -1 / taper)]
            yield low, high, [(gain / 2, 0.0), *cosine]


@njit(cache=True, nogil=True, error_model="numpy")
def _add_piece(
    values: np.ndarray, first_bin: int, tone_bin: np.ndarray, series: np.ndarray, centre: float, half: float
) -> None:
    """values[i, k] += exp(-2 pi i k centre) sum_n series[i, n] j_n(2 pi half (k - tone_bin[i]))."""
    shift_step, wave_step = np.exp(-2j * np.pi * centre), np.exp(2j * np.pi * half)
    for i in range(len(values)):
        shift = np.exp(-2j * np.pi * (first_bin * centre % 1))
        wave = np.exp(2j * np.pi * half * (first_bin - tone_bin[i]))
        for k in range(values.shape[1]):
            x = 2 * np.pi * half * (first_bin + k - tone_bin[i])
            total = 0j
            if abs(x) < 0.5:  # the recurrence is unstable here
                lead = 1.0
                for n in range(_TERMS):
                    total += series[i, n] * (lead * (1 - x * x / (4 * n + 6) * (1 - x * x / (8 * n + 20))))
                    lead *= x / (2 * n + 3)
            else:
                inverse = 1 / x
                previous, bessel = wave.real * inverse, wave.imag * inverse
                for n in range(_TERMS):
                    total += complex(series[i, n].real * bessel, series[i, n].imag * bessel)
                    previous, bessel = bessel, (2 * n + 1) * inverse * bessel - previous
            values[i, k] += shift * total
            shift *= shift_step
            wave *= wave_step
