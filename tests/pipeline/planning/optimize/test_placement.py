"""Fitting stages into the data."""

from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cwslide.pipeline.planning.optimize.placement import Placer, settings_of
from cwslide.stackslide.stage import Setup
from tests.helpers import DAY, START


def placer(is_fresh=False, late_weight=1.0, coherence=np.inf):
    """For 63 days of SFTs, of which those of the last 21 have that weight."""
    elapsed = 1800 * (np.arange(48 * 63) + 0.5)
    weight = np.where(elapsed > 42 * DAY, late_weight, 1.0)
    times = SimpleNamespace(t_sft=1800, coherence=coherence, time=START + elapsed, span=(START, None), weight=weight)
    return Placer(times, 63 * DAY, is_fresh)


def fitted(placer, stages):
    return placer.rounded(stages, settings_of(stages))


def stage(segments, days, mismatch=0.5):
    return Setup(segments, float(days * DAY), mismatch, mismatch, "dirichlet")


def days(stages):
    return np.array([[one.start, one.end] for one in stages]) / DAY


STAGES = st.lists(st.builds(stage, st.integers(1, 60), st.floats(0.1, 40)), min_size=1, max_size=4)


@given(STAGES, st.booleans(), st.floats(0.1, 10))
def test_stages_lie_within_the_data_and_nest_or_abut(stages, is_fresh, late_weight):
    placed = fitted(placer(is_fresh, late_weight, coherence=20 * DAY), stages)
    assert len(placed) == len(stages) or (is_fresh and not placed)
    for one in placed:
        assert 0 <= one.start < one.end <= 63 * DAY
        assert one.segment_length % 1800 == 0 and one.segment_length <= 20 * DAY
    for one, other in pairwise(placed):
        shorter = min(one.end - one.start, other.end - other.start)
        assert one.overlap(other) == (0 if is_fresh else shorter)


@pytest.mark.parametrize(("late_weight", "start"), [(0.5, 0), (1.01, 0), (1.03, 42)])
def test_a_stage_moves_to_quieter_data_if_the_gain_is_worth_it(late_weight, start):
    assert days(fitted(placer(late_weight=late_weight), [stage(21, 1)])).tolist() == [[start, start + 21]]


def test_fresh_stages_run_backwards_if_the_data_end_quietly():
    stages = [stage(21, 1), stage(6, 7)]
    assert days(fitted(placer(True), stages)).tolist() == [[0, 21], [21, 63]]
    assert days(fitted(placer(True, late_weight=2), stages)).tolist() == [[42, 63], [0, 42]]


def test_stages_that_outlast_the_data_get_shorter_segments():
    assert settings_of(fitted(placer(), [stage(126, 1)]))[0, :2].tolist() == [126, DAY / 2]
    assert days(fitted(placer(True), [stage(42, 2), stage(6, 7)])).tolist() == [[0, 42], [42, 63]]
    assert settings_of(fitted(placer(), [stage(9000, 1)]))[0, :2].tolist() == [63 * 24, 3600]  # and then fewer


def test_settings_are_kept_to_their_ranges():
    first, second, third = fitted(placer(), [stage(4, 1, 9), stage(4, 1, 9), stage(4, 1, 1e-5)])
    assert [(one.mismatch, one.coarse_mismatch) for one in (first, second, third)] == [(2, 3), (1, 1), (0.02, 0.001)]
    (capped,) = fitted(placer(coherence=10 * DAY), [stage(2.4, 30, 0.45678)])
    assert settings_of([capped]).tolist() == [[2, 10 * DAY, 0.457, 0.46]]
    assert fitted(placer(), [stage(4, 100 / DAY)])[0].segment_length == 3600


def test_a_stage_moves_as_far_towards_quiet_data_as_the_one_before_allows():
    assert days(fitted(placer(late_weight=2), [stage(21, 1), stage(7, 1), stage(6, 7)])).tolist() == [
        [42, 63],
        [42, 49],
        [21, 63],
    ]


@pytest.mark.parametrize(("late_weight", "placed"), [(1.01, [[0, 7], [7, 63]]), (1.03, [[56, 63], [0, 56]])])
def test_fresh_stages_turn_round_only_for_a_gain_that_is_worth_it(late_weight, placed):
    assert days(fitted(placer(True, late_weight), [stage(7, 1), stage(8, 7)])).tolist() == placed


def test_a_rescored_stage_keeps_two_segments_whose_pair_is_within_the_coherence():
    placed = fitted(placer(coherence=6 * DAY), [replace(stage(1, 5), rescore=True), stage(1, 6)])
    assert [(one.segments, one.segment_length / DAY, one.rescore) for one in placed] == [(2, 3, True), (1, 6, False)]


def test_a_rescored_stage_that_is_squeezed_to_one_segment_is_given_up():
    stages = [stage(2, 1 / 24), stage(10, 8)]
    assert fitted(placer(is_fresh=True), stages)[0].segments == 1
    assert fitted(placer(is_fresh=True), [replace(stages[0], rescore=True), stages[1]]) == ()
