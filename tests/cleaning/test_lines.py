from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from cwslide.cleaning import lines
from cwslide.cleaning.lines import is_at_rest, is_brief, is_left_over, is_one_sided, line_mask, notches_for
from cwslide.cleaning.power_map import CELL, PowerMap, noise_excess
from cwslide.demod.whitened import prepare
from cwslide.signals.notch import Notch, joined
from tests.cleaning.maps import empty_map, feature
from tests.cleaning.test_clean import with_line
from tests.helpers import ASD, START, make_data, random_source


@pytest.mark.parametrize(
    ("h1", "l1", "cells", "expected"),
    [
        (1200, 0, 40, True),
        (0, 1200, 40, True),
        (1200, 100, 40, True),
        (1200, 200, 40, False),  # under eight times
        (24, 0, 40, False),  # too weak to be sure that the other has under an eighth
        (1200, 0, 8, True),
        (1200, 0, 7, False),  # too short to even out the antenna patterns
    ],
)
def test_a_line_is_one_sided_when_no_antenna_pattern_explains_it(h1, l1, cells, expected):
    power = empty_map()
    power.excess[:, :, 45] = [[h1], [l1]]
    assert is_one_sided(power, feature(stop=cells)) == expected


def test_one_detector_or_two_that_are_never_on_together_show_no_sides():
    alone = empty_map(("H1",))
    in_turn = empty_map()
    in_turn.counts[0, 20:] = in_turn.counts[1, :20] = 0
    for power in (alone, in_turn):
        power.excess[0, :20, 45] = 1200
        assert not is_one_sided(power, feature())


def test_a_steady_tone_is_at_rest_and_a_source_at_the_ecliptic_pole_is_not():
    source = random_source(np.random.default_rng(1), 100.025, START, h0=ASD / 3, alpha=4.7, delta=1.16, f1dot=0)
    (noise,) = make_data(4, 100, 0.05, seed=0, detectors=["H1"])
    (signal,) = make_data(4, 100, 0.05, [source], seed=0, detectors=["H1"])
    for sfts, expected in ((with_line(noise, 5, 100.025, 0), True), (signal, False)):
        power = PowerMap.of(prepare([sfts], ASD))
        track = feature(excess=power.excess[0, :, 45].sum(), stop=16)
        assert track.excess > 1000 and is_at_rest(power, track) == expected


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        (feature(900), True),
        (feature(40, column=48), True),
        (feature(60, column=48), False),
        (feature(40, column=41), False),
        (feature(40, column=46, rise=2), False),
    ],
)
def test_what_a_notch_leaves_is_on_its_track_or_slight_beside_it(other, expected):
    assert is_left_over(other, feature(1000)) == expected


def test_a_lines_mask_covers_its_ridge_while_it_is_on():
    counts = np.full(40, 12.0)
    excess = np.zeros((40, 7))
    excess[4:8, 2:5] = [100, 400, 150]
    assert np.argwhere(line_mask(excess, counts)).tolist() == [[cell, k] for cell in range(4, 8) for k in (3, 4)]
    excess[:24, 3] = 400  # for over half of the time
    assert line_mask(excess, counts)[:, 3].all()
    assert line_mask(np.full((40, 1), 2.2), counts).all() and not line_mask(np.full((40, 1), 1.8), counts).any()


def test_notches_lie_in_the_lines_detector_times_and_bins_with_at_least_twice_its_power():
    power = empty_map()
    power.excess[1, 4:8, 45] = 12 * 40
    (notch,) = joined(notches_for(power, feature(first=4, stop=8)))
    assert notch[:3] == ("L1", START + 4 * CELL, START + 8 * CELL) and notch.power == 256
    assert np.array([notch.low, notch.high]) * 1800 == pytest.approx([180_044.5, 180_045.5], abs=1e-6)


def test_only_notches_that_meet_at_the_same_frequencies_are_joined():
    first = Notch("H1", 0, 10, 100.0, 100.1, 4)
    apart = [first._replace(start=21, stop=30), first._replace(high=100.2), first._replace(detector="L1")]
    assert joined([*apart, first._replace(start=10, stop=20, power=16), first]) == (
        first._replace(stop=20, power=16),
        *apart,
    )


def unequal_map(weights, colours=(1, 1)):
    """Return an empty map whose detectors have 480 and 240 SFTs, with those weights and relative ASDs."""
    sft_times = SimpleNamespace(weight=np.array(weights), detector=np.arange(2))
    power = replace(empty_map(), whitened=SimpleNamespace(sft_times=sft_times, colour=np.outer(colours, np.ones(90))))
    power.counts[1] = 6
    return power


@pytest.mark.parametrize(("factor", "expected"), [(1.005, True), (0.995, False)])
def test_the_sides_are_compared_in_strain_with_room_for_noise_and_above_any_deficit(factor, expected):
    power = unequal_map([0.5, 1.5], [2, 1.25])
    most_in_l1 = (50 + 3 * np.sqrt(7 * 240)) * 1.25**2 / (240 * 1.5)
    needed_in_h1 = 8 * most_in_l1 * (480 * 0.5) / 2**2 + 4 * np.sqrt(7 * 480)
    power.excess[:] = -0.2
    power.excess[0, 0, 45] += factor * needed_in_h1
    power.excess[1, 0, 48] += 50
    assert is_one_sided(power, feature()) == expected


@pytest.mark.parametrize(
    ("h1", "l1", "expected"), [(400, 54, True), (400, 55, False), (800, 99, True), (800, 101, False)]
)
def test_a_great_strain_in_a_noisy_detector_does_not_explain_a_track_in_another(h1, l1, expected):
    """In L1, 3.5 sigmas are an excess of 54.2."""
    power = unequal_map([1e-3, 2])
    power.excess[:, 0, 45] = [h1, l1]
    assert is_one_sided(power, feature()) == expected


@pytest.mark.parametrize(
    ("excess", "fitted", "expected"), [(100, 511, True), (100, 509, False), (400, 681, True), (400, 679, False)]
)
def test_tones_at_rest_must_fit_most_of_the_power_in_three_bins(monkeypatch, excess, fitted, expected):
    power = empty_map()
    power.excess[0, 0, 43:48] = [999, 60, 200, 40, 999]
    monkeypatch.setattr(lines, "fits_at_rest", lambda *_: [SimpleNamespace(two_f=1), SimpleNamespace(two_f=fitted)])
    assert is_at_rest(power, feature(excess=excess)) == expected
    assert not is_at_rest(power, feature(rise=1)) and not is_at_rest(power, feature(stop=7))


@pytest.mark.parametrize(
    ("cells", "sigmas", "taken"),
    [(1, [3.6, 2.6, 2.4], [0, 1]), (1, [3.4, 2.6, 2.4], []), (5, [4.3, 2.6, 2.4], [0, 1]), (5, [4.1, 2.6, 2.4], [])],
)
def test_a_line_must_be_more_significant_than_its_flanks_and_more_so_among_many_stretches(cells, sigmas, taken):
    excess = np.zeros((cells, 3))
    excess[0] = noise_excess(12, np.array(sigmas))
    assert np.flatnonzero(line_mask(excess, np.full(cells, 12.0))).tolist() == taken


def test_the_columns_near_a_feature_take_in_its_rise():
    assert lines._columns_near(feature(rise=-4)) == slice(40, 51)
    assert lines._columns_near(feature(column=1)) == slice(0, 5)


@pytest.mark.parametrize(("stop", "gap", "expected"), [(7, 7, True), (7, 8, False), (8, 0, False)])
def test_a_brief_feature_is_under_two_days_with_six_days_of_data_within_six_days(stop, gap, expected):
    power = empty_map()
    power.counts[:, 10 : 10 + gap] = 0
    assert is_brief(power, feature(first=0, stop=stop)) == expected
