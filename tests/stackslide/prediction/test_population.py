"""The planner's sample of sources, against injected signals."""

from types import SimpleNamespace

import numpy as np
import pytest

from cwslide.data.sfts import SFTs
from cwslide.demod.whitened import Preprocessing, prepare
from cwslide.followup.maximise.frame import template_of
from cwslide.followup.maximise.peak import coherent_two_f
from cwslide.signals.geometry import polarisation_basis
from cwslide.signals.injector import snr_squared
from cwslide.stackslide.prediction.population import SAMPLES, Population
from cwslide.stackslide.segments import cut
from tests.helpers import ASD, DAY, START, make_data, random_source, sft_times, space


def test_relative_power_scatters_as_that_of_random_sources_in_part_of_gappy_data():
    """The truth is the injector's SNR squared for 2000 random sources."""
    times = sft_times(4, duty=0.5)
    rng = np.random.default_rng(0)
    segments = cut(times, 0, 3, DAY / 2, "sensitivity")
    weighted = times.exposure * segments.sft_weights(len(times.time))
    truth = [
        snr_squared(source, times.geometry, weighted / weighted.sum())
        / snr_squared(source, times.geometry, times.exposure / times.exposure.sum())
        for source in (random_source(rng, 100) for _ in range(2000))
    ]
    relative_power = Population.of(times, space((100, 101))).relative_power(segments)
    assert np.std(truth) > 0.05
    assert relative_power.std() == pytest.approx(np.std(truth), rel=0.15)  # 3 sigma for 256 samples
    assert relative_power.mean() == pytest.approx(np.mean(truth), abs=3 * np.std(truth) / 16)


def test_blanking_one_of_two_detectors_leaves_about_a_quarter_of_the_2f():
    source = random_source(np.random.default_rng(1), 100.0, f1dot=0, h0=100 * ASD)
    data = make_data(4, 99.95, 0.1, [source])
    clean, blanked = (prepare(data, Preprocessing(ASD, lines)) for lines in ({}, {"H1": np.array([[99.96, 100.04]])}))
    was, now = (coherent_two_f(whitened, template_of(source), START)[0] for whitened in (clean, blanked))
    population = Population.of(clean.sft_times, space((100, 100), alpha=(source.alpha,) * 2, delta=(source.delta,) * 2))
    left = population.unblanked(cut(clean.sft_times, 0, 1, 4 * DAY, "equal"), data[0].header.first_bin, blanked.blanked)
    assert left.mean() == pytest.approx(now / was, abs=0.05)  # the spread over orientations


def test_a_band_knows_its_noise_level_along_a_track():
    rise = np.linspace(1, 2, 900, dtype=np.float32)
    whitened = prepare([SFTs(sfts.header, sfts.values * rise) for sfts in make_data(4, 100, 0.5, seed=0)])
    for column in (100, 800):
        local = whitened.coloured(np.full(384, 180_000 + column)).sft_times
        assert local.sqrt_sn == pytest.approx(ASD * rise[column], rel=0.02, abs=0)  # a median of 101 in 384 SFTs: 0.4%


def test_isotropic_snr_matches_jaranowski_krolak_and_schutz():
    population = Population.of(sft_times(10), space((100, 101)))
    assert population.snr_squared_at_unit_depth.mean() == pytest.approx(4 / 25 * 20 * DAY, rel=0.02)


def two_sfts():
    """Return two SFTs of 1 s, 10 s after a reference time. Each is of its own detector and has its own antenna."""
    return SimpleNamespace(
        t_sft=1,
        epoch=1010,
        time=np.zeros(2),
        detector=np.arange(2),
        exposure=np.array([1.0, 3]),
        weight=np.array([1.0, 3]),
        geometry=SimpleNamespace(tensor=np.eye(6, 2) * [1.0, 2]),
    )


def test_relative_power_weights_each_sft_by_its_exposure_and_its_segment():
    population = Population(two_sfts(), None, None, np.ones((1, 1, 6)))
    noise = SimpleNamespace(weights=np.array([5, 1]))
    segments = SimpleNamespace(sfts=np.array([[0, 1], [1, 2]]), share=np.array([0.25, 0.75]), noise=noise)
    assert population.relative_power(segments) == pytest.approx(((5 + 3 * 4) / 8) / ((1 + 3 * 4) / 4))


@pytest.mark.parametrize(("f1dot", "lost"), [(2, 5 / 8), (0, 0), (9, 0)])
def test_a_source_loses_the_weight_of_the_sfts_in_which_it_has_spun_into_blanked_bins(f1dot, lost):
    """From 110 Hz, it reaches the first detector's blanked bins round 130 Hz, or stays short, or leaves the band."""

    def take(used):
        some = two_sfts()
        some.time = some.time[used]
        some.detector = used
        some.geometry.tensor = np.ones((2, len(used)))
        some.timing = lambda places: SimpleNamespace(doppler=0)
        return some

    times = two_sfts()
    times.take = take
    spins = np.tile([110, f1dot, 0, 0], (SAMPLES, 1))
    point = SimpleNamespace(spins_at=lambda shares: spins, ref_time=1000, places=lambda *_: None)
    blanked = np.zeros((2, 50))
    blanked[0, 22:39] = 1
    segments = SimpleNamespace(sft_weights=lambda count: np.array([5, 1]))
    left = Population(times, point, None, np.ones((SAMPLES, 2, 2))).unblanked(segments, 100, blanked, n_sfts=400)
    assert left == pytest.approx((1 - lost) ** 2, abs=0.01)  # 1% of a tone leaks beyond those bins


def test_no_polarisation_angle_is_favoured():
    """At one place, the sources' mean tensor then has equal power in the two polarisations, and none across them."""
    population = Population.of(None, space((100, 101), alpha=(1, 1), delta=(0.3, 0.3)))
    waves = population.waves.reshape(-1, 6) @ np.linalg.pinv(polarisation_basis(population.sky)[0])
    assert waves.T @ waves / SAMPLES == pytest.approx(0.4 * np.eye(2), abs=0.01)
