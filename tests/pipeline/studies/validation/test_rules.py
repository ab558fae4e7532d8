"""The rules that pass or fail a plan."""

import numpy as np
import pytest
from scipy import special

from cwslide.pipeline.studies.validation import rules
from cwslide.stackslide.prediction.rescored import GATE_SHARE


def test_the_chance_of_failing_is_shared_among_the_checks():
    assert (1 - rules.interval_level(3, 8)) * 36 == pytest.approx(1e-3)


def test_only_the_first_stage_is_allowed_two_more_points_of_dismissal():
    assert rules.dismisses_too_many(11_500, 100_000, 0.1, 0.999, is_first=False)
    assert not rules.dismisses_too_many(11_500, 100_000, 0.1, 0.999, is_first=True)
    assert rules.dismisses_too_many(12_500, 100_000, 0.1, 0.999, is_first=True)
    assert not rules.dismisses_too_many(3, 10, 0.1, 0.999, is_first=False)


def test_it_takes_about_a_hundred_signals_to_tell():
    level = rules.interval_level(3, 8)
    assert [rules.can_tell(signals, 0.1, level) for signals in (70, 130)] == [False, True]


@pytest.mark.parametrize(
    ("interval", "is_wrong"), [((116, 200), True), ((114, 200), False), ((10, 86), False), ((10, 84), True)]
)
def test_a_rate_is_wrong_only_if_its_whole_interval_is_15_percent_off(interval, is_wrong):
    assert rules.is_rate_wrong(interval, 100) == is_wrong


def test_the_distance_from_uniform():
    even = (np.arange(1000)[::-1] + 0.5) / 1000
    assert rules.distance_from_uniform(even) == 0
    assert rules.distance_from_uniform(even**2) == pytest.approx(0.25, abs=1e-4)
    assert rules.allowed_distance(100, 0.95, at_signals=False) == pytest.approx(0.136, abs=1e-3)
    assert rules.allowed_distance(100, 0.95, at_signals=True) == pytest.approx(0.166, abs=1e-3)


def sums_about(root, count=400):
    """Sums of 2F whose roots are a unit Gaussian about `root`."""
    return (root + special.ndtri((np.arange(count) + 0.5) / count)) ** 2


@pytest.mark.parametrize("dismissal", [1e-4, 0.1, 0.5])
def test_a_threshold_is_measured_or_extrapolated(dismissal):
    assert np.sqrt(rules.threshold_for(sums_about(15), dismissal)) == pytest.approx(
        15 + special.ndtri(dismissal), abs=0.05
    )


def test_a_correction_only_lowers_thresholds_and_keeps_the_false_alarm_limit():
    sums = np.column_stack([sums_about(15), sums_about(12)])
    first, second = rules.corrected_thresholds(sums, [0.5, 0.1], [300, 300])
    assert first == pytest.approx(225, rel=0.002)
    assert second == pytest.approx((12 + special.ndtri(0.55)) ** 2, rel=0.003)  # of the half that passed the first
    assert rules.corrected_thresholds(sums, [0.5, 0.1], [200, 100]) == [200, 100]
    assert rules.corrected_thresholds(sums, [0.5, 0.1], [200, 300], least_last=170) == [200, 170]


def test_a_threshold_is_extrapolated_along_the_spread_of_the_roots():
    sums = 9 * sums_about(15)
    assert np.sqrt(rules.threshold_for(sums, 1e-4)) == pytest.approx(3 * (15 + special.ndtri(1e-4)), abs=0.15)


def test_the_ten_faintest_signals_do_not_move_a_threshold():
    sums = sums_about(15)
    sums[:9] = 1
    assert rules.threshold_for(sums, 1e-3) == rules.threshold_for(sums_about(15), 1e-3)


def test_the_two_hurdles_of_a_rescored_stage_together_dismiss_what_is_asked():
    at_gate, at_pairs = rules.hurdle_dismissals(0.2)
    assert (at_gate, (1 - at_gate) * (1 - at_pairs)) == pytest.approx((GATE_SHARE * 0.2, 0.8))
