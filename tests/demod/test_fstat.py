from dataclasses import replace

import numpy as np
import pytest

from cwslide.data.catalog import open_catalog
from cwslide.demod import work as counter
from cwslide.demod.dirichlet import Dirichlet
from cwslide.demod.interface import Requests
from cwslide.demod.resample import Resampler
from cwslide.demod.spectrum import degrees_of_freedom, spectra
from cwslide.demod.whitened import prepare
from cwslide.demod.zoom import ZoomResampler
from cwslide.signals.geometry import direction
from tests import oracle
from tests.demod import reference
from tests.helpers import ASD, DAY, START, make_data, random_source, starts

METHODS = {
    "dirichlet": lambda df, whitened: Dirichlet(df),
    "resample": lambda df, whitened: Resampler.fastest(df, 1800, whitened),
    "chirp": lambda df, whitened: ZoomResampler(df, 1800),
}
each_method = pytest.mark.parametrize("method", METHODS)


def spectrum(whitened, demodulator, source, n_bins=1):
    return spectra(whitened, demodulator, source.sky[None], source.spins[None], source.ref_time, n_bins)[0]


@pytest.mark.parametrize("freq", [20.0, 200.0, 900.0, 2000.0])
def test_loud_signal_matches_lal_with_gaps_and_unequal_noise(tmp_path, freq):
    """LALSuite makes the data and computes its own 2F. Truncation takes up to 2% from ours."""
    source = random_source(np.random.default_rng(int(freq)), freq, f2dot=1e-17)
    times = {"H1": starts(4, 0.7, 1), "L1": starts(4, 0.6, 2), "V1": starts(3, 0.8, 3)}
    noise = [ASD, 2 * ASD, 1.5 * ASD]
    paths = oracle.makefakedata(tmp_path, times, freq - 1, 2, [source], noise)
    theirs = oracle.fstat_input(paths, freq - 0.3, freq + 0.3, dterms=64, method="DEMOD_GENERIC", noise=noise)
    whitened = prepare(open_catalog(paths).read(range(1 << 30)), dict(zip(times, noise, strict=True)))
    expected = oracle.two_f(theirs, source)[0]
    assert expected > 1e4
    assert reference.two_f(whitened, source) == pytest.approx(expected, rel=0.01)
    for make in METHODS.values():
        assert spectrum(whitened, make(1e-6, 0.01), source)[0] == pytest.approx(expected, rel=0.03)


@each_method
@pytest.mark.parametrize("df", [3e-6, 2e-5])  # the larger step folds the resampled series
def test_spectrum_matches_the_plain_reference(method, df):
    """Every 25th bin of a spectrum with a signal at its middle is compared."""
    source = random_source(np.random.default_rng(5), 100.0, h0=ASD / 10, f1dot=-3e-8)
    whitened = prepare(make_data(2, 99.85, 0.3, [source], seed=1, duty=0.8), ASD)
    demodulator = METHODS[method](df, 0.03)
    lowest = replace(source, freq=source.freq - 1000 * demodulator.df)
    ours = spectrum(whitened, demodulator, lowest, 2001)[::25]
    truth = [
        reference.two_f(whitened, replace(lowest, freq=lowest.freq + k * demodulator.df)) for k in range(0, 2001, 25)
    ]
    # Truncation swaps 1% of the noise power, which moves the root of 2F by 0.1 rms.
    assert np.std(np.sqrt(ours) - np.sqrt(truth)) < 0.15
    assert abs(np.sqrt(ours[40]) - np.sqrt(0.98 * truth[40])) < 0.3  # the peak: 2% lost, within 3 sigma


@each_method
@pytest.mark.parametrize("sqrt_sn", [ASD, None])
def test_noise_averages_four(method, sqrt_sn):
    """Over 7e5 independent values the error of the mean is 0.1%."""
    whitened = prepare(make_data(4, 99.9, 1.2, seed=2, duty=0.9), sqrt_sn)
    demodulator = METHODS[method](1 / (8 * DAY), 1.0)
    values = spectrum(whitened, demodulator, random_source(np.random.default_rng(6), 100.0), round(1 / demodulator.df))
    assert values.mean(dtype=float) == pytest.approx(4, rel=0.005)
    assert values.var(dtype=float) == pytest.approx(8, rel=0.02)


@each_method
def test_one_sft_has_two_degrees_of_freedom(method):
    whitened = prepare(make_data(1 / 48, 99, 12, seed=3, detectors=["H1"]), ASD)
    demodulator = METHODS[method](1 / 1800, 10.0)
    values = spectrum(whitened, demodulator, random_source(np.random.default_rng(7), 100.0), 18000)
    assert degrees_of_freedom(whitened, direction(1.0, 0.3)) == 2
    assert values.mean() == pytest.approx(2, abs=4 * 2 / np.sqrt(18000))


@pytest.mark.parametrize("terms", [4, 16, 22, 64])
def test_truncation_loses_what_is_stated(terms):
    source = random_source(np.random.default_rng(8), 300.0, START, f1dot=-1e-8)
    whitened = prepare(make_data(5, 299.5, 1, [source]), ASD)
    loss = 1 - spectrum(whitened, Dirichlet(1e-6, terms), source)[0] / reference.two_f(whitened, source)
    assert loss == pytest.approx(0.2 / terms, abs=0.002, rel=0.1)


@each_method
def test_frequencies_off_the_data_give_zero(method):
    whitened = prepare(make_data(1, 100, 0.1, seed=4), ASD)
    for freq in (1.0, 5000.0):
        source = random_source(np.random.default_rng(9), freq)
        assert not spectrum(whitened, METHODS[method](1e-5, 0.001), source, 100).any()


def test_requests_share_a_projection_only_if_all_that_it_depends_on_is_the_same():
    """Each request's rows must be those that it gets alone, in whatever company it comes."""
    whitened = prepare(make_data(1, 99.95, 0.1, seed=1), ASD)
    usual = {"sfts": (0, 40), "place": direction(1.0, 0.3), "origin": 2e4, "weight": 1.0}
    others = [{"sfts": (0, 41)}, {"sfts": (1, 40)}, {"place": direction(1.0, -0.3)}, {"origin": 3e4}, {"weight": 2.0}]

    def answer(asked):
        count = len(asked)
        phase = np.tile([100, -1e-9, 0, 0], (count, 1))
        columns = [np.array([own[key] for own in asked]) for key in usual]
        requests = Requests(*columns, np.full(count, 3), np.arange(count + 1), phase, 16 * np.arange(count))
        out = np.zeros(16 * count, np.float32)
        work = counter.new_counters()
        Dirichlet(1e-5, reuse_bins=0.0)(whitened, requests, out, work)
        return out.reshape(count, 16)[:, :3], work[counter.SFTS_PROJECTED]

    for change in others:
        assert np.array_equal(answer([usual, usual | change])[0][1], answer([usual | change])[0][0])
    rows, projected = answer([usual, usual | {"sfts": (40, 70)}, usual])
    assert projected == 70 and np.array_equal(rows[0], rows[2])
