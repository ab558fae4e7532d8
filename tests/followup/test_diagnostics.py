"""The evidence on a peak, against values that are worked by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from cwslide.data.sfts import SFTs
from cwslide.demod.whitened import prepare
from cwslide.followup.estimation.amplitude import signal_of
from cwslide.followup.maximise.frame import Freedom
from cwslide.followup.maximise.peak import Peak, phase_parameters
from cwslide.followup.vetoes import diagnostics
from cwslide.followup.vetoes.rules import Suspect
from tests.followup.star import STAR, WHITENED
from tests.helpers import ASD, DAY, START, header, make_data, starts


@pytest.fixture
def _made_up_track(monkeypatch):
    """The track rises by a bin an SFT, and a run's 2F is a hundredth of the SFT at which it stops."""
    monkeypatch.setattr(diagnostics, "track", lambda *_: (None, 180_000.0 + np.arange(960)))
    monkeypatch.setattr(diagnostics, "two_f_in", lambda whitened, source, runs: runs[:, 1] / 100)


@pytest.mark.usefixtures("_made_up_track")
def test_the_expected_two_f_grows_with_each_detectors_own_signal(monkeypatch):
    monkeypatch.setattr(diagnostics, "_profiles", lambda *_: {})
    monkeypatch.setattr(diagnostics, "mean_spectra", lambda data, bins: bins)
    signal = np.tile([0.5j, 1.5], 480)
    evidence = diagnostics.gather(None, Suspect(WHITENED, Peak(STAR, 100.0), []), signal, None, 70.0)
    expected = evidence["expected_growth"]
    assert expected["gps"] == [START + 36_000 * k for k in range(1, 25)]
    assert expected["two_f"] == pytest.approx(4 + 100 * np.arange(1, 25))
    assert evidence["expected_two_f_by_detector"] == pytest.approx({"H1": 244, "L1": 2164})
    assert evidence["spectra"] == range(179_960, 180_999)


@pytest.mark.usefixtures("_made_up_track")
def test_a_binarys_track_is_shown_at_ten_times_as_many_points():
    shown = diagnostics._track(WHITENED, STAR, points=2)
    assert shown == {"gps": [START + 900, START + 10 * DAY - 900], "freq": [100, 180_959 / 1800]}
    assert len(diagnostics._track(WHITENED, replace(STAR, asini=1.0), points=2)["freq"]) == 20


@pytest.mark.usefixtures("_made_up_track")
def test_the_number_count_is_binomial_over_the_segments_that_have_data():
    """The count uses an approximation to the non-central chi-squared distribution, hence 1%."""
    exposure = np.where(np.arange(960) < 96, 0, WHITENED.sft_times.exposure)
    whitened = replace(WHITENED, sft_times=replace(WHITENED.sft_times, exposure=exposure))
    found = diagnostics._number_count(whitened, STAR, np.full(960, 1 / 32), segments=10)
    over = stats.ncx2.sf(5.2, 4, 3)
    assert (found["segments"], found["count"], found["expected_two_f"]) == (9, 5, [7] * 9)
    expected = (9 * over, np.sqrt(9 * over * (1 - over)), 9 * stats.chi2.sf(5.2, 4))
    assert (found["expected"], found["error"], found["in_noise"]) == pytest.approx(expected, rel=0.01)


def test_without_noise_a_profile_is_the_expected_one():
    whitened = prepare(make_data(2, 99.95, 0.1, [STAR]), ASD)
    errors = dict.fromkeys(phase_parameters(False), 0.0) | {"freq": 1e-7}
    signal = signal_of(whitened, STAR)
    profiles = diagnostics._profiles(whitened, Peak(STAR, 0, errors), Freedom((0,), False), signal, 0.5, 3)
    assert list(profiles) == ["freq"]
    profile = profiles["freq"]
    assert profile["offset"] == pytest.approx(np.array([-0.5, 0, 0.5]) * np.sqrt(3) / (np.pi * 2 * DAY), rel=1e-3)
    assert profile["expected"] == pytest.approx(np.add(profile["two_f"], 4), rel=0.02)


def test_the_mean_spectrum_is_weighted_and_each_group_of_bins_shows_its_highest():
    values = np.outer([1, 2j, 50], np.arange(1, 11))
    data = [SFTs(header(name, starts(1)[:3], 100, 10 / 1800), values) for name in ("H1", "L1")]
    times = SimpleNamespace(weight=np.array([2.0, 0, 1, 0, 0, 0]), detector=np.tile([0, 1], 3))
    residual = SimpleNamespace(data=data, subtracted=data.__getitem__, sft_times=times)
    asd_of_one = np.sqrt(2 * (2 * 1 + 1 * 4) / 3 / 1800)

    spectra = diagnostics.mean_spectra(residual, range(180_004, 180_009), max_points=3)
    assert list(spectra) == ["freq", "H1"]
    assert spectra["freq"] == [180_004 / 1800, 180_006 / 1800, 180_008 / 1800]
    assert spectra["H1"] == pytest.approx(asd_of_one * np.array([6, 8, 9]), rel=1e-4)
    for bins, shown in ((range(10**6), np.arange(1, 11)), (range(10**6, 10**7), np.array([10]))):
        assert diagnostics.mean_spectra(residual, bins)["H1"] == pytest.approx(asd_of_one * shown, rel=1e-4)
