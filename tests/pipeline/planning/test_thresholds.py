"""Lowering thresholds within the allowance."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cwslide.pipeline.planning import thresholds
from cwslide.pipeline.planning.cost.forecast import Forecaster, price
from cwslide.pipeline.planning.cost.timings import NOMINAL
from cwslide.pipeline.planning.given import given_setups
from cwslide.pipeline.planning.thresholds import (
    ALLOWANCE,
    allowance_shares,
    furthest_within,
    lowest_useful,
    with_lowest_thresholds,
)
from tests.helpers import stage_list

STAGES = stage_list((10, 1), (4, 2.5), (2, 5))


@pytest.fixture(scope="module")
def forecaster(problem_of):
    return Forecaster(problem_of(STAGES, snr=20, segment_weights="equal"))


def usual_and_lowered(forecaster, stated, snr=20):
    """The setups, and their forecasts before and after the thresholds are lowered."""
    setups = [*given_setups(forecaster.problem), forecaster.coherent]
    arguments = (setups, 3, forecaster.power(snr, None), stated, None)
    return setups, forecaster.forecast(*arguments), with_lowest_thresholds(forecaster, *arguments)


@pytest.mark.parametrize("snr", [15, 20])
def test_thresholds_fall_until_the_allowance_is_spent(forecaster, snr):
    setups, usual, lowered = usual_and_lowered(forecaster, [None] * 4, snr)
    extra = price(NOMINAL, setups, lowered) / price(NOMINAL, setups, usual) - 1
    assert 0.5 * ALLOWANCE < extra <= ALLOWANCE
    assert all(new.threshold < old.threshold for new, old in zip(lowered[:3], usual[:3], strict=True))
    assert lowered[3].threshold == usual[3].threshold  # the false-alarm probability is never spent
    assert lowered[3].detection > usual[3].detection


def test_the_later_thresholds_fall_together_as_if_for_a_weaker_signal_and_stop_in_turn(forecaster, monkeypatch):
    tried = []

    def half_way(path, cost, limit):
        tried.append((path(0.5), limit / cost(path(0))))
        return path(0)

    monkeypatch.setattr(thresholds, "furthest_within", half_way)
    setups, usual, _ = usual_and_lowered(forecaster, [None] * 4)
    weaker = forecaster.forecast(setups, 3, 0.505 * forecaster.power(20, None), [usual[0].threshold])
    assert tried[0][0] == pytest.approx(np.array([[stage.threshold, 0] for stage in weaker]))
    highest = np.array([stage.threshold for stage in usual])
    assert [(path[:, 0] < highest).nonzero()[0].tolist() for path, _ in tried] == [[1, 2], [2], [0]]
    assert [limit for _, limit in tried] == pytest.approx(1 + ALLOWANCE * np.array([2 / 3, 8 / 9, 1]))


@pytest.mark.parametrize("stated", [[200, None, None, None], [None, 150, None, 90]])
def test_a_given_threshold_stands_while_the_others_fall(forecaster, stated):
    _, usual, lowered = usual_and_lowered(forecaster, stated)
    assert all(new.threshold == own for new, own in zip(lowered, stated, strict=True) if own)
    assert lowered[2].threshold < usual[2].threshold


@pytest.mark.parametrize("search", [{"toplist": 100}, {"followup": False}])
def test_nothing_is_lowered_for_a_top_list_or_without_a_follow_up(problem_of, search):
    _, usual, lowered = usual_and_lowered(Forecaster(problem_of(STAGES, snr=20, **search)), [None] * 4)
    assert lowered == usual


def test_no_threshold_goes_lower_than_is_useful(forecaster):
    setups = given_setups(forecaster.problem)
    assert lowest_useful(forecaster, setups, 0, 1.0).sum == pytest.approx(stats.chi2.isf(0.1, 40), rel=0.01)
    for_noise = lowest_useful(forecaster, setups, 2, 1.0).sum
    crossings = stats.chi2.sf(for_noise, 8) * forecaster.workload(setups, 2).templates
    assert crossings == pytest.approx(1, abs=0.1)  # round each candidate
    # Lost to the mismatch, a signal at the final threshold has between half and all of its power.
    assert stats.ncx2.ppf(0.1, 8, 40) < lowest_useful(forecaster, setups, 2, 80.0).sum < stats.ncx2.ppf(0.1, 8, 80)
    _, _, lowered = usual_and_lowered(forecaster, [1000, 1000, None, 80], snr=60)  # no noise gets that far
    assert lowered[2].thresholds == pytest.approx(lowest_useful(forecaster, setups, 2, 80.0))


def test_the_later_stages_take_turns_in_order_and_the_first_stage_takes_the_rest():
    order, shares = zip(*allowance_shares([0, 1, 2]), strict=True)
    assert order == (1, 2, 0) and shares == pytest.approx([2 / 3, 8 / 9, 1])
    assert allowance_shares([0]) == [(0, 1)]
    assert [index for index, _ in allowance_shares([1, 3])] == [1, 3]


@given(st.floats(0, 1.5))
def test_a_path_is_followed_to_the_limit_and_never_beyond(limit):
    (reached,) = furthest_within(lambda progress: np.array([progress]), np.sum, limit)
    assert min(limit, 1) - 1 / 64 <= reached <= min(limit, 1)
    assert reached == 1 or limit < 1
