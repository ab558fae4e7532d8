import numpy as np
import pytest

from cwslide.demod import fft
from cwslide.simd import LANES


@pytest.mark.parametrize("length", [256, 512, 768, 1280, 2304, 3840, 8192, 11520, 12800, 65536])
def test_power_matches_numpy(length):
    series = np.random.default_rng(length).standard_normal((length, 2)) @ [1, 1j]
    z = np.stack([part.reshape(-1, LANES) for part in (series.real, series.imag)], axis=1).astype(np.float32).ravel()
    n_bins = length - 5 * LANES
    out = np.ones(length, np.float32)
    fft.transform(z, fft.plan(length), np.zeros(LANES * fft.ENTRY, np.float32), fft.ADDED_POWER, n_bins, out, LANES)
    expected = np.ones(length)
    expected[LANES : LANES + n_bins] += np.abs(np.fft.fft(series)[:n_bins]) ** 2
    assert np.abs(out - expected).max() < 2e-5 * length  # float32 rounding, against a mean power of 2 * length
