import numpy as np
import pytest

from cwslide.cleaning.clean import clean
from cwslide.cleaning.features import significant_tracks
from cwslide.cleaning.power_map import PowerMap
from cwslide.data.sfts import SFTs
from cwslide.demod.whitened import Preprocessing
from cwslide.followup.maximise.frame import template_of
from cwslide.followup.maximise.peak import coherent_two_f
from cwslide.followup.residual import Residual
from cwslide.signals.conditions import Line
from cwslide.signals.notch import Notch
from tests.helpers import ASD, DAY, START, coloured, make_data, random_source, space

SPACE = space((99.97, 100.25), (-1e-9, 0))


def cleaned(data, assumed=None):
    return clean(Residual.of(data, Preprocessing(assumed)), SPACE, (99.96, 100.26), lines=True, sources=True)


def mean_power(data):
    """Return the whitened power [column], averaged over the SFTs that are kept."""
    kept = data.whitened.values[data.whitened.sft_times.exposure > 0, :, 16:-16]
    return np.mean(np.sum(kept**2, axis=1), axis=0)


def with_line(sfts, snr, freq, reach):
    amplitude = np.full(len(sfts.values), snr * ASD / np.sqrt(1800))
    line = Line.draw(sfts.header.start, amplitude, freq, reach, np.random.default_rng(1))
    return SFTs(sfts.header, sfts.values + line.values(sfts.header, slice(None)))


@pytest.mark.parametrize(("seed", "assumed"), [(None, ASD), (1, {"H1": ASD / 2, "L1": 2 * ASD})])
def test_no_line_is_found_in_noise_free_data_or_under_a_wrong_noise_level(seed, assumed):
    for number in range(6):
        source = random_source(
            np.random.default_rng(number), 100.05, SPACE.ref_time, h0=ASD / 2 ** (number + 2 * bool(seed))
        )
        assert not cleaned(make_data(10, 99.95, 0.2, [source], seed), assumed).residual.whitened.blanked.any()


@pytest.mark.parametrize("reach", [0.0, 0.003])
def test_a_line_is_notched_and_a_loud_source_is_subtracted(reach):
    """The source is at the ecliptic pole, where it is most like a line."""
    source = random_source(np.random.default_rng(1), 100.2, SPACE.ref_time, h0=ASD, alpha=4.7, delta=1.16, f1dot=0)
    h1, l1 = make_data(20, 99.9, 0.4, [source], seed=1, duty=0.8)
    found = cleaned([with_line(h1, 10, 100.0003, reach), l1])
    whitened, (outlier,) = found.residual.whitened, found.outliers
    assert not whitened.blanked[1].any() and not whitened.hidden[:, 400:].any()
    assert not significant_tracks(PowerMap.of(whitened))
    assert outlier.is_detection and abs(outlier.source.h0 - ASD) < min(4 * outlier.errors["h0"], 0.1 * ASD)


@pytest.mark.parametrize("detectors", [["H1"], ["H1", "L1"]])
def test_a_source_of_snr_1000_is_subtracted_down_to_the_noise(detectors):
    source = random_source(np.random.default_rng(2), 100.1, SPACE.ref_time, h0=3 * ASD, cosi=0.6)
    found = cleaned(make_data(10, 99.9, 0.4, [source], seed=2, detectors=detectors))
    assert [outlier.two_f > 5e5 for outlier in found.outliers] == [True] and not found.residual.preprocessing.notches
    assert coherent_two_f(found.residual.whitened, template_of(source), source.ref_time)[0] < 20


def test_a_source_whose_loudest_feature_lasts_a_few_hours_is_not_taken_for_a_passing_line():
    """One detector faces a linearly polarised source for only a part of each day."""
    where = space((340, 340.02), (-1e-9, 0), ref_time=START + DAY)
    for seed in range(3):
        source = random_source(np.random.default_rng(seed), 340.01, where.ref_time, h0=2 * ASD, cosi=0, delta=0)
        data = Residual.of(make_data(3, 339.9, 0.22, [source], seed, ["H1"], duty=0.8), Preprocessing())
        found = clean(data, where, (339.96, 340.06), lines=True, sources=True)
        assert [outlier.source.h0 / source.h0 for outlier in found.outliers] == pytest.approx([1], abs=0.05)


@pytest.mark.long
def test_a_loud_source_is_traced_from_a_feature_on_one_side_of_its_daily_swing():
    """At this frequency the swing is 5 bins each way."""
    where = space((1900, 1900.1), (-1e-9, 0))
    source = random_source(np.random.default_rng(7), 1900.05, where.ref_time, h0=1.5 * ASD)
    data = Residual.of(make_data(10, 1899.7495, 0.601, [source], seed=1, duty=0.8), Preprocessing())
    found = clean(data, where, (1899.8, 1900.3), lines=True, sources=True)
    assert [outlier.source.h0 / source.h0 for outlier in found.outliers] == pytest.approx([1], abs=0.02)
    assert not found.residual.cleaning.notches


def test_a_notch_takes_a_strong_lines_leakage_and_leaves_white_noise():
    """Blanking its bins would leave 500 / k^2 of excess power, k bins away. The mean of 480 SFTs is good to 5%."""
    (noise,) = make_data(10, 99.9, 0.2, seed=0, detectors=["H1"])
    notch = Notch("H1", 0, np.inf, 100.0, 100.0006, 1e4)
    whitened = Residual.of([with_line(noise, 100, 100.0003, 1e-4)], Preprocessing(ASD, notches=(notch,))).whitened
    assert np.mean(np.sum(whitened.values[..., 16:-16] ** 2, axis=1), axis=0) == pytest.approx(1, abs=0.22)
    assert 3 <= whitened.blanked.sum() <= 7


def test_a_valley_in_the_noise_is_levelled_and_not_notched():
    """It is as deep as that of H1 at 22.1 Hz in O3a, and the running median cannot follow it.

    The mean of 16 bins of 4320 SFTs is good to 0.4%, and patches may be off by 2%.
    """
    (noise,) = make_data(90, 99.9, 0.45, seed=3, detectors=["H1"])
    valley = coloured(noise, [(99.875, 12), (100, 8), (100.125, 1), (100.25, 5), (100.375, 7)])
    data = cleaned([valley]).residual
    assert not data.cleaning.notches
    assert mean_power(data)[100:660].reshape(-1, 16).mean(axis=1) == pytest.approx(1, abs=0.04)


def test_a_weak_line_in_a_noisy_detector_does_not_explain_a_source_in_a_quiet_one():
    source = random_source(np.random.default_rng(1), 100.2, SPACE.ref_time, h0=ASD / 15, alpha=4.7, delta=1.16, f1dot=0)
    (h1, _), (_, l1) = make_data(20, 99.9, 0.4, seed=1), make_data(20, 99.9, 0.4, [source], seed=1)
    (outlier,) = cleaned([coloured(with_line(h1, 1.2, 100.2011, 0), [(100, 25)]), l1]).outliers
    whole = coherent_two_f(Residual.of([l1], Preprocessing()).whitened, template_of(source), source.ref_time)[0]
    assert not outlier.veto and outlier.two_f == pytest.approx(whole, rel=0.05)
