"""How a population appears in a band's data."""

from dataclasses import replace

import numpy as np
import pytest

from cwslide.demod.track import track
from cwslide.demod.whitened import prepare
from cwslide.pipeline.studies.limits.exposure import Exposure, Population, RaisedThreshold, expose, unevenness
from cwslide.pipeline.studies.limits.stars import Star
from cwslide.signals.injector import snr_squared
from tests.helpers import ASD, DAY, SCO_X1_ORBITS, binary_space, make_data, space

SPACE = space((100.0, 100.02), f1dot=(-1e-9, 0))


@pytest.fixture(scope="module")
def whitened():
    return prepare(make_data(2, 99.95, 0.12, seed=0), ASD)


@pytest.fixture(scope="module")
def sources():
    return Population().draw(SPACE, 40, np.random.default_rng(0))


@pytest.mark.parametrize(("kind", "factor"), [("isotropic", 4 / 25), ("circular", 2 / 5), ("linear", 1 / 20)])
def test_the_mean_snr_squared_over_the_sky_is_the_closed_form(whitened, kind, factor):
    exposure = expose(whitened, Population(kind).spread(SPACE), n_sfts=20)
    assert np.mean(exposure.snr**2) == pytest.approx(factor * 4 * DAY / ASD**2, rel=0.01)
    assert not exposure.is_touched.any()


def test_circular_waves_have_both_hands():
    assert Population("circular").cosi_at(np.array([0.0, 0.49, 0.51, 1.0])).tolist() == [-1, -1, 1, 1]


def test_each_snr_is_the_injectors(whitened, sources):
    times = whitened.sft_times
    expected = [snr_squared(source, times.geometry, times.exposure) for source in sources]
    assert expose(whitened, sources).snr ** 2 == pytest.approx(expected, rel=1e-5)


def test_a_population_fills_its_space_or_has_its_stars_spin_down():
    searched = binary_space((100, 101), SCO_X1_ORBITS, f1dot=(-1e-9, 0))
    sources = Population().spread(searched)
    for name, ends in (SCO_X1_ORBITS | {"freq": (100, 101), "f1dot": (-1e-9, 0)}).items():
        shares = np.interp([getattr(source, name) for source in sources], ends, [0, 1])
        assert np.quantile(shares, [0.1, 0.9]) == pytest.approx([0.1, 0.9], abs=0.01)
    (source,) = Population(star=Star()).draw(SPACE, 1, np.random.default_rng(0))
    assert np.array_equal(source.spins, Star().spins(source.freq)[:4])


def test_a_bump_divides_the_snr_by_its_noise(whitened, sources):
    even = expose(replace(whitened, noise=np.full((192, whitened.colour.shape[1]), 4.0)), sources)
    assert even.gain == pytest.approx(0.25)
    assert not even.is_touched.any()

    noise = np.ones((192, whitened.colour.shape[1]))
    noise[96:] = 4  # on the second day
    uneven = expose(replace(whitened, noise=noise), sources)
    assert uneven.gain == pytest.approx((1 + 0.25) / 2, abs=0.02)
    assert uneven.is_touched.all() and not uneven.is_blanked.any()
    assert set(uneven.obstacles) == set(even.obstacles) == {"down-weighted noise"}


def test_blanking_takes_the_sources_whose_own_tracks_it_covers(whitened, sources):
    edge = 180_018  # 100.01 Hz
    columns = round(99.95 * 1800) + np.arange(whitened.colour.shape[1])
    exposure = expose(replace(whitened, hidden=np.tile(columns >= edge, (192, 1))), sources)
    bins = np.rint([track(whitened, source)[1] for source in sources])
    is_under = bins.max(axis=1) < edge
    is_over = bins.min(axis=1) >= edge
    assert min(is_under.sum(), is_over.sum()) > 10
    assert exposure.gain[is_under] == pytest.approx(1) and not exposure.is_touched[is_under].any()
    assert not exposure.snr[is_over].any() and set(exposure.obstacles[is_over]) == {"lines"}
    assert exposure.is_touched[is_over].all()


def test_unevenness_is_the_blanked_share_and_ignores_a_common_factor():
    gains = np.array([[2, 2, 0], [3, 3, 3], [0, 0, 0]], float)
    assert unevenness(gains, np.tile([2, 1, 1], (3, 1))) == pytest.approx([0.25, 0, 1])


def test_a_raised_threshold_costs_the_root_of_its_excess_over_noise():
    ones = np.ones(4)
    exposure = Exposure(np.array([1.0, 2, 3, 4]), 10 * ones, ones, ones < 0, ones < 0, ones)
    raised = [RaisedThreshold(2.5, 3.5, 140, 940, 40), RaisedThreshold(1.5, 3.5, 140, 440, 40)]
    assert exposure.under(raised).snr == pytest.approx([10, 5, 10 / 3, 10])
    assert (exposure.under(raised).obstacles == "the candidate limit").tolist() == [False, True, True, False]
    assert RaisedThreshold(0, 1, 140, 100, 40).factor == 1
    assert RaisedThreshold(0, 1, 30, 100, 40).factor == 0
