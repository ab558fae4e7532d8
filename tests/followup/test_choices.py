"""The choices among peaks, with stand-ins for the climbs that find them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from cwslide.followup import classifier
from cwslide.followup.classifier import Classifier
from cwslide.followup.maximise import edges, finder, rivals
from cwslide.followup.maximise.finder import FREEING_GAIN, Fits, PeakFinder
from cwslide.followup.maximise.frame import Freedom, template_of
from cwslide.followup.maximise.orbit_steps import ALONG
from cwslide.followup.maximise.peak import Peak, phase_parameters
from cwslide.followup.threshold import noise_gain
from cwslide.stackslide.candidates import Candidates
from tests.followup.star import MIDDLE, STAR, WHITENED
from tests.helpers import DAY, SCO_X1, binary_space, space

DIRECTED = Freedom((0,), sky=False)
SPACE = space((99, 101), (-1e-9, 0))
IN_STRETCHES = replace(WHITENED, sft_times=replace(WHITENED.sft_times, coherence=DAY))  # of 36 extra dof


def at(freq, two_f=100.0):
    return Peak(replace(STAR, freq=freq), two_f)


@pytest.mark.parametrize(("found", "sought_from"), [(117, [100]), (118, [100, 118])])
def test_rivals_are_sought_again_from_a_much_stronger_peak(monkeypatch, found, sought_from):
    asked = []
    monkeypatch.setattr(rivals, "stages_for", lambda times, two_f: asked.append(two_f) or [None])
    monkeypatch.setattr(rivals, "maximise", lambda *_: template_of(STAR, 1.0))
    monkeypatch.setattr(rivals, "_main_lobe", lambda *_: template_of(STAR, 2.0))
    monkeypatch.setattr(rivals, "exact_peaks", lambda _, maxima, *__: [at(100, found)] if len(maxima) == 2 else [])
    assert rivals.with_rivals(WHITENED, at(100), DIRECTED, SPACE) == [at(100, found)]
    assert asked == sought_from


def test_a_weak_peak_is_tried_as_the_side_lobe_of_a_source_that_shows_in_shorter_segments(monkeypatch):
    monkeypatch.setattr(rivals, "maximise", lambda whitened, starts, freedom, stages, floor: (stages[0], floor))
    bounds, floor = rivals._main_lobe(WHITENED, at(100, 60), DIRECTED)
    assert len(bounds) - 1 == 18 and floor == 120  # three times its 2F is 10 in each
    assert not len(rivals._main_lobe(WHITENED, at(100, 5000), DIRECTED))  # its own segments are the shortest


def test_the_highest_maxima_are_climbed_and_so_are_the_highest_in_the_space(monkeypatch):
    monkeypatch.setattr(rivals, "climb", lambda whitened, start, freedom: Peak(start, 100.0))
    least = 985 - 2 * np.log(100)
    values = {102: 1000, 103: 999, 101.1: 998, 100.9: least + 0.1, 100: least - 0.1}
    maxima = Candidates(np.vstack([template_of(at(freq).source, value).rows for freq, value in values.items()]))
    found = rivals.exact_peaks(WHITENED, maxima, SPACE, DIRECTED, [], max_rivals=1)
    assert [peak.source.freq for peak in found] == [102, 103, 100.9]


@pytest.mark.parametrize(("mismatch", "is_new"), [(0.29, False), (0.31, True)])
def test_a_peak_is_new_beyond_a_mismatch(mismatch, is_new):
    hertz = np.sqrt(3 * mismatch) / (np.pi * 10 * DAY)
    assert rivals._is_new(WHITENED, STAR, [at(101), at(100 + hertz)], DIRECTED) == is_new


@pytest.mark.parametrize(
    ("held", "climbed", "expected"), [([80], 80.9, [80]), ([80], 81.1, [81.1, 1]), ([], 69, [69]), ([], 71, [71, 1])]
)
def test_a_free_fit_replaces_the_held_one_only_with_a_higher_peak(monkeypatch, held, climbed, expected):
    monkeypatch.setattr(finder, "nearest_with_held", lambda *_: STAR)
    monkeypatch.setattr(finder, "climb", lambda *_: at(100, climbed))
    monkeypatch.setattr(finder, "with_rivals", lambda whitened, peak, *_: [peak, at(100, 1)])
    owner = SimpleNamespace(space=SPACE, fitted=DIRECTED)
    found = PeakFinder._best_held(owner, None, [at(100)], [at(100, two_f) for two_f in held], 70.0)
    assert [peak.two_f for peak in found] == expected


def test_a_free_fit_is_sought_only_if_it_differs_and_only_where_it_could_tell(monkeypatch):
    monkeypatch.setattr(finder, "with_rivals", lambda whitened, peak, *_: [peak])
    monkeypatch.setattr(finder, "maximise", lambda *_, floor: floor)
    owner = SimpleNamespace(space=SPACE, fitted=DIRECTED, any_source=DIRECTED)
    assert PeakFinder.fits_from_peak(owner, WHITENED, at(100), 70.0) == Fits([at(100)], [])
    assert PeakFinder.fits_from_free(owner, WHITENED, [at(100)], 70.0) == Fits([at(100)], [])
    owner.any_source = Freedom((0, 1), sky=True)
    owner.free_peaks = lambda whitened, floor: [floor]
    owner._best_held = lambda whitened, free, held, threshold: held
    fits = PeakFinder.fits_from_peak(owner, WHITENED, at(100), 70.0)
    assert fits.free == pytest.approx([0.85 * (100 + FREEING_GAIN) / 0.7])


def test_holding_parameters_keeps_the_frequency_and_the_orbital_phase_at_the_pivot():
    source = replace(STAR, **SCO_X1, f1dot=-3e-9, asini=2.0, period=7e4, tasc=MIDDLE + 1e5)
    where = binary_space((99, 101), {"asini": [2, 3], "period": [7e4, 9e4], "tasc": MIDDLE}, f1dot=(-2e-9, 0))
    held = edges._with_held(source, where, Freedom((0,), False, (ALONG,)), MIDDLE + 8e5)
    assert (held.f1dot, held.asini, held.period, held.tasc) == (-1e-9, 2.5, 8e4, MIDDLE)
    assert held.freq - 100 == pytest.approx(-2e-9 * 8e5)


def test_the_nearest_template_is_nearest_where_the_data_have_weight():
    """All the weight is in the first day, so the frequency is matched 4.5 days before the reference time."""
    times = WHITENED.sft_times
    exposure = np.where(times.time < DAY, times.exposure, 0)
    whitened = replace(WHITENED, sft_times=replace(times, exposure=exposure))
    where = space((99, 101), alpha=(2.0, 2.0), delta=(-0.5, -0.5))
    nearest = edges.nearest_with_held(whitened, replace(STAR, f1dot=-1e-12), where, DIRECTED)
    assert nearest.freq - 100 == pytest.approx(4.5 * DAY * 1e-12, rel=0.005)


def test_alpha_is_measured_from_the_middle_of_its_range_the_shorter_way_round():
    where = space((99, 101), alpha=(5.5, 7.0))
    errors = dict.fromkeys(phase_parameters(False), 0.0) | {"alpha": 1e-3}
    found = [edges.is_within(where, Peak(replace(STAR, alpha=alpha), 100, errors)) for alpha in (5.4, 5.6, 0.7, 0.8)]
    assert found == [False, True, True, False]


@pytest.mark.parametrize(("lead", "subtracted"), [(0.9, 100), (1.1, 101)])
def test_the_free_fit_is_subtracted_if_it_is_clearly_the_better(monkeypatch, lead, subtracted):
    def fit(data, source, freedom):
        return classifier.Fit(source, SimpleNamespace(freq=source.freq, release=list))

    monkeypatch.setattr(classifier, "fit", fit)
    held = at(100, 500)
    fits = Fits([held], [at(101, 500 + lead * FREEING_GAIN)])
    choice = SimpleNamespace(peak=held, freedom=DIRECTED)
    source, residual = Classifier._subtract(SimpleNamespace(any_source=None), None, choice, fits)
    assert (source, residual.freq) == (held.source, subtracted)


def test_only_a_loud_peaks_phase_is_refitted(monkeypatch):
    monkeypatch.setattr(classifier, "fit", lambda data, source, freedom: freedom)
    assert [classifier._fit(None, at(100, two_f), DIRECTED) for two_f in (1999, 2001)] == [None, DIRECTED]


@pytest.mark.parametrize(("circular", "gain"), [(105, 0), (90, 10), (20, 1.36 * noise_gain(5))])
def test_the_gain_from_an_eccentricity_is_capped_at_that_of_noise(monkeypatch, circular, gain):
    monkeypatch.setattr(classifier, "climb", lambda *_: at(100, circular))
    owner = SimpleNamespace(space=SimpleNamespace(is_timed=False), finder=SimpleNamespace(searched=DIRECTED))
    peak = Peak(replace(STAR, ecc=0.01), 100.0)
    assert Classifier._gain_from_eccentricity(owner, IN_STRETCHES, peak) == pytest.approx(gain)
    owner.space.is_timed = True  # a known eccentricity was not fitted
    assert Classifier._gain_from_eccentricity(owner, IN_STRETCHES, peak) == 0


def test_the_search_beneath_lines_is_limited_and_stretches_widen_the_error_of_h0(monkeypatch):
    for name, result in {"fits_at_rest": [], "reason_to_veto": "line", "notches_for": [], "estimate": STAR}.items():
        monkeypatch.setattr(classifier, name, lambda *_, result=result: result)
    monkeypatch.setattr(classifier, "h0_error", lambda *_: 3.0)
    monkeypatch.setattr(Classifier, "_choose", lambda *_: classifier._Choice(at(100), (), DIRECTED, False))
    monkeypatch.setattr(Classifier, "judge_template", lambda *given: classifier.Verdict(None, None, given[-1]))
    data = SimpleNamespace(whitened=IN_STRETCHES, without=lambda notches: None)
    judge = Classifier(SPACE, IN_STRETCHES.sft_times, 70.0, vetoes=True, with_diagnostics=False)
    _, outlier, lines_left = judge._judge(data, IN_STRETCHES, Fits([at(100)], []), [], max_lines=3)
    assert (outlier.errors["h0"], lines_left) == pytest.approx((3 * np.sqrt(1.36), 2))
