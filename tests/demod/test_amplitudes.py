import numpy as np
import pytest

from cwslide.demod import work as counter
from cwslide.demod.amplitudes import COUNTS_PER_SIGMA, Amplitudes
from cwslide.demod.dirichlet import Dirichlet
from cwslide.demod.interface import Requests
from cwslide.demod.resample import Resampler
from cwslide.demod.track import demodulate
from cwslide.demod.whitened import prepare
from cwslide.signals.geometry import antenna, direction
from cwslide.signals.source import Source
from tests.helpers import ASD, DAY, make_data

BAND = prepare(make_data(2, 99.9, 0.25, seed=1, duty=0.8), ASD)
TIMES = BAND.sft_times
PLACE = direction(1.0, 0.3)
RESAMPLER = Resampler.fastest(0.55 / (2 * DAY), 1800, 0.025)


def fa_fb(demodulator, rows, bins):
    """Return (Fa, Fb) [row, bin, 2] from the packed amplitudes, their 2F beside the demodulator's own, and the work."""
    square = 1 / (2 * DAY) ** 2
    phase = np.array([100, 0, 0, 0]) + np.outer(np.arange(rows) - rows // 2, [-0.2 * DAY * square, square, 0, 0])
    whole = np.array([[0, len(TIMES.time)]]), PLACE[None], np.array([TIMES.time.mean()]), np.ones(1)
    requests = Requests(*whole, np.array([bins]), np.array([0, rows]), phase, bins * np.arange(rows))
    out = np.zeros(rows * bins, np.float32)
    amplitudes = Amplitudes(np.zeros_like(out), np.zeros((1, 4)))
    work = counter.new_counters()
    demodulator(BAND, requests, out, work, amplitudes)
    parts = amplitudes.packed.view(np.int8).astype(float).view(complex).reshape(rows, bins, 2) / COUNTS_PER_SIGMA
    return parts @ amplitudes.axes.reshape(2, 2).T, np.sum(np.abs(parts) ** 2, axis=2).ravel() - out, work


@pytest.mark.parametrize(
    ("demodulator", "rows", "bins", "path"),
    [
        (RESAMPLER, 1, 320, counter.TRANSFORMS),
        (RESAMPLER, 4, 320, counter.ROWS_FILTERED),
        (RESAMPLER, 5, 16000, counter.ROWS_FILTERED),  # in two pieces
        (Dirichlet(RESAMPLER.df / 20), 3, 64, counter.CHUNK_BINS),
    ],
)
def test_every_method_gives_the_same_amplitudes_and_phases(demodulator, rows, bins, path):
    found, errors, work = fa_fb(demodulator, rows, bins)
    direct, direct_errors, _ = fa_fb(Dirichlet(demodulator.df, reuse_bins=0.0), rows, bins)
    assert work[path] > 0
    overlap = np.sum(found * direct.conj(), axis=(1, 2)) / np.sum(np.abs(direct) ** 2, axis=(1, 2))
    assert (
        np.abs(overlap - 1).max() < 0.06
    )  # the methods differ by 1% of the power, and 64 close bins share their noise
    assert max(errors.std(), direct_errors.std()) < 0.2  # rounding moves a 2F of 4 by 0.12


def test_the_axes_give_the_sums_over_the_antenna_patterns():
    at_star = TIMES.epoch + TIMES.time.mean()
    matched = demodulate(BAND, Source.at(PLACE, np.array([100.0, 0, 0, 0]), at_star))
    expected = antenna(TIMES.geometry, PLACE) * np.sqrt(TIMES.weight) @ matched
    found = fa_fb(Dirichlet(1e-6, terms=64, reuse_bins=0.0), 1, 16)[0][0, 0]
    assert np.abs(found - expected).max() < 0.4  # Fa and Fb are about 5, in counts of 0.4
