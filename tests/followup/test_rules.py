"""The small rules that decide what a peak is, each on both sides of its limit."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cwslide.demod.track import track
from cwslide.followup.maximise.branches import depth_below_maximum
from cwslide.followup.maximise.edges import is_within, with_nearest_tasc
from cwslide.followup.maximise.finder import Fits, PeakFinder, least_telling_two_f
from cwslide.followup.maximise.frame import Freedom, template_of
from cwslide.followup.maximise.maximisation import aliases, segments_of, stages_for, stages_from, stages_within_orbit
from cwslide.followup.maximise.newton import is_negligible
from cwslide.followup.maximise.peak import Peak, noise_factor, offsets_of, phase_parameters
from cwslide.followup.maximise.rivals import best_and_rivals
from cwslide.followup.threshold import gate, noise_gain
from cwslide.followup.vetoes.at_rest import RestFit, steady_limit, wandering_limit, wandering_two_f
from cwslide.followup.vetoes.consistency import (
    fairly_weighted_detectors,
    is_line_in_one_detector,
    is_persistent,
    log10_line_robust,
)
from cwslide.followup.vetoes.removal import is_remnant, notches_for
from cwslide.followup.vetoes.rules import Suspect, no_doppler_shift
from tests.followup.star import MIDDLE, STAR, WHITENED
from tests.helpers import DAY, SCO_X1, binary_space, space

TIMES = WHITENED.sft_times
BINARY = replace(STAR, **SCO_X1, asini=2.0, period=7e4, tasc=MIDDLE)


def peaks(*two_f):
    return [Peak(STAR, value) for value in two_f]


def test_noise_exceeds_its_gain_once_in_ten_thousand():
    assert stats.chi2.sf(noise_gain(3), 3) == pytest.approx(1e-4)
    assert depth_below_maximum(100, 50, 4) == pytest.approx(1.5 * noise_gain(4) + 1.5)
    assert depth_below_maximum(-5, 50, 4) == pytest.approx(3 * noise_gain(4) + 0.375)


def test_a_template_must_have_most_of_the_excess_to_be_climbed():
    assert gate(120, 20) == pytest.approx(90)


def test_a_line_must_lead_all_the_detectors_by_its_prior_odds():
    assert log10_line_robust(np.array(40.0), np.array([0.0, 0]), 40) == pytest.approx(0, abs=1e-6)
    assert is_line_in_one_detector(100, np.array([115.0, 4]), 0)
    assert not is_line_in_one_detector(100, np.array([113.0, 4]), 0)
    assert not is_line_in_one_detector(100, np.array([200.0]), 0)
    assert not is_line_in_one_detector(100, np.array([133.0, 4]), 50)
    assert is_line_in_one_detector(100, np.array([135.0, 4]), 50)


def test_only_fairly_weighted_detectors_can_show_a_line():
    assert fairly_weighted_detectors(np.array([[1, 1.4], [1, 1]])) == [0, 1]
    assert fairly_weighted_detectors(np.array([[1, 1.6], [1, 1]])) == [0]
    assert fairly_weighted_detectors(np.ones((1, 2))) == []


def test_a_steady_sources_quarters_add_up():
    assert is_persistent(400, np.array([535.0, 1, 1, 1]), 0)
    assert not is_persistent(400, np.array([537.0, 1, 1, 1]), 0)
    assert is_persistent(400, np.array([300.0, 33, 33, 33]), 50)
    assert not is_persistent(400, np.array([300.0, 32, 32, 33]), 50)


def test_the_limits_on_tones_at_rest():
    assert steady_limit(200, 2, 1000) == pytest.approx(200 - noise_gain(3))
    assert 1000 * stats.chi2.sf(steady_limit(30, 2, 1000), 4) == pytest.approx(1e-4)
    assert [wandering_limit(100, days * DAY) for days in (1, 0.5, 0.4)] == [75, 100, 125]
    assert wandering_limit(4000, DAY) == 3700
    over_noise = np.maximum(2 * np.random.default_rng(0).gumbel(size=100_000) - 2, 0)
    margin = 40 * over_noise.mean() + 3 * np.sqrt(40) * over_noise.std()
    assert wandering_two_f(np.array([60.0, 40]), 40) == pytest.approx(100 - margin, abs=1.5)
    assert wandering_two_f(np.zeros(40), 40) == 0


def test_tones_veto_a_peak_only_over_their_limit():
    fits = [RestFit(DAY, 90, 95, []), RestFit(DAY, 80, 75, [])]
    assert no_doppler_shift(Suspect(WHITENED, Peak(STAR, 100), fits[:1])) == ""
    assert "2F of 80, against 100" in no_doppler_shift(Suspect(WHITENED, Peak(STAR, 100), fits))


def test_a_remnant_is_far_weaker_than_its_source():
    on_track = np.array([0.2, -0.5, 30])
    assert is_remnant(990, on_track, 1e4) and not is_remnant(1010, on_track, 1e4)
    beside = np.full(3, -2.0)
    assert is_remnant(240, beside, 1e6) and not is_remnant(260, beside, 1e6)


def test_a_vetoed_peak_is_notched_at_its_line_or_else_along_its_track():
    assert notches_for(WHITENED, Peak(STAR, 100), [RestFit(DAY, 10, 0, ["weak"]), RestFit(DAY, 31, 0, ["line"])]) == [
        "line"
    ]
    notches = notches_for(WHITENED, Peak(STAR, 100), [RestFit(DAY, 29, 0, ["line"])])
    freq = track(WHITENED, STAR)[1] / TIMES.t_sft
    for gps, detector, hertz in zip(TIMES.epoch + TIMES.time, TIMES.detector, freq, strict=True):
        own = [notch for notch in notches if notch[0] == TIMES.detectors[detector]]
        assert sum(start < gps < end and low <= hertz <= high for _, start, end, low, high, _ in own) == 1


def test_a_signal_belongs_to_the_space_if_holding_its_values_costs_little():
    assert Fits(peaks(680), peaks(1000)).belongs_to_space and Fits(peaks(50), []).belongs_to_space
    assert not Fits(peaks(678), peaks(1000)).belongs_to_space
    assert Fits(peaks(500), peaks(least_telling_two_f(500) - 1)).belongs_to_space
    assert not Fits(peaks(500), peaks(least_telling_two_f(500) + 1)).belongs_to_space
    assert least_telling_two_f(3000) == pytest.approx(3000 + noise_gain(3))


def test_a_fit_varies_what_the_search_resolves():
    finder = PeakFinder(space((99, 101), (-1e-14, 0), alpha=(1, 1), delta=(0, 0)), TIMES)
    assert (finder.fitted, finder.any_source) == (Freedom((0,), False), Freedom((0, 1), True))
    orbits = {"asini": [1, 3], "period": [7e4, 7e4 + 0.01], "tasc": [MIDDLE, MIDDLE + 100]}
    finder = PeakFinder(binary_space((99, 101), orbits), TIMES)
    assert (finder.searched.orbit, finder.fitted.orbit) == ((0, 1), (0, 1, 3, 4))
    assert finder.any_source == Freedom((0, 1), False, (0, 1, 2, 3, 4))


@pytest.mark.parametrize(
    ("name", "edge", "outward"), [("freq", 99.0, -1), ("f1dot", 0.0, 1), ("delta", 0.2, 1), ("alpha", 0.5, 1)]
)
def test_a_peak_is_within_the_space_to_four_of_its_errors(name, edge, outward):
    where = space((99, 101), (-1e-9, 0), alpha=(6.0, 2 * np.pi + 0.5), delta=(-0.6, 0.2))
    errors = dict.fromkeys(phase_parameters(False), 0.0) | {name: 0.01}
    for sigmas, expected in ((3.9, True), (4.1, False)):
        source = replace(STAR, **{name: edge + outward * sigmas * 0.01})
        assert is_within(where, Peak(source, 100, errors)) == expected


def test_tasc_and_angles_are_taken_the_shorter_way_round():
    where = binary_space((99, 101), {"asini": 2, "period": 7e4, "tasc": MIDDLE - 10.4 * 7e4})
    earlier = with_nearest_tasc(where, BINARY)
    assert earlier.tasc == MIDDLE - 10 * 7e4
    moved = template_of(replace(earlier, tasc=earlier.tasc + 5, argp=6.0))
    assert offsets_of(moved, BINARY)[0, -3:] == pytest.approx([5, 0, 6 - 2 * np.pi])
    assert offsets_of(moved, BINARY, wraps_tasc=False)[0, -3] == 5 - 10 * 7e4


def test_rivals_are_over_a_hundredth_as_likely():
    assert [peak.two_f for peak in best_and_rivals(peaks(90.7, 100, 90.9))] == [100, 90.9]


def test_a_climb_settles_on_gains_well_under_a_sigma():
    assert is_negligible(1.09, 1e4) and not is_negligible(1.11, 1e4)
    assert is_negligible(0.09, 50) and not is_negligible(0.11, 50)


def test_stretches_widen_errors_by_their_noise():
    assert noise_factor(TIMES, 100) == 1
    assert noise_factor(replace(TIMES, coherence=DAY), 100) == pytest.approx(np.sqrt(1.36))


@given(st.floats(0.05, 12), st.sampled_from([np.inf, 2 * DAY]), st.sampled_from([None, (3 * DAY, 4 * DAY)]))
def test_stages_grow_to_the_coherent_stretches(days, coherence, span):
    times = replace(TIMES, coherence=coherence)
    stages = stages_from(times, days * DAY, span)
    longest = np.array([np.diff(bounds).max() for bounds in stages])
    assert np.array_equal(stages[-1], times.stretches) and np.all(longest[1:] <= 4.1 * longest[:-1])
    assert longest.max() <= 2 * 48 * coherence / DAY


def test_a_stronger_signal_starts_from_shorter_segments():
    assert np.diff(segments_of(TIMES, DAY)).tolist() == [96] * 10
    assert [len(stages_for(TIMES, two_f)[0]) - 1 for two_f in (5, 120, 399, 400, 1e4)] == [1, 12, 27, 40, 40]
    assert stages_within_orbit(TIMES, STAR, 1e4) == [] and stages_within_orbit(TIMES, BINARY, 35) == []
    assert [np.diff(stages_within_orbit(TIMES, BINARY, two_f)[0])[0] for two_f in (45, 200)] == [12, 4]


def test_aliases_are_whole_cycles_a_sidereal_day_away():
    found = aliases(TIMES, STAR, Freedom((0, 1), False), TIMES.stretches)
    assert [(one.freq - STAR.freq) * 86164.1 for one in found] == pytest.approx([-4, -3, -2, -1, 1, 2, 3, 4], abs=1e-4)
    assert aliases(TIMES, STAR, Freedom((0, 1), True), TIMES.stretches)[-1].delta != pytest.approx(STAR.delta)
