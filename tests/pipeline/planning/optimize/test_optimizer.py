"""The optimizer, on a cost whose minimum has a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cwslide import InputError
from cwslide.pipeline.planning.optimize.optimizer import LOUDEST_TARGET, Budget, Choice, Optimizer
from cwslide.pipeline.settings.search_config import MOST_STAGES
from tests.helpers import DAY
from tests.pipeline.planning.optimize.toy import SECONDS, Toy, stage

LEAST = np.log(8 * SECONDS)  # of the toy, at a target of 20


@settings(max_examples=10)
@given(st.integers(1, 300), st.floats(0.1, 1), st.floats(0.02, 2), st.floats(0.001, 3))
def test_the_minimum_is_reached_from_anywhere_with_the_better_method(segments, days, mismatch, coarse):
    toy = Toy()
    best = Optimizer(toy).minimised(Choice((stage(segments, days, mismatch, coarse, "resample"),), 20))
    assert best.strength == 20 and toy.value(*best) < LEAST + 0.03


@pytest.mark.parametrize(("seconds", "weakest", "bought"), [(8 * 2**8, 5, 10), (8 / 2**8, 5, 40), (1e9, 15, 15)])
def test_a_budget_buys_the_target_whose_least_cost_it_is(seconds, weakest, bought):
    best = Optimizer(Toy(best_segments=10)).minimised(Choice((stage(30, 3),), 20), Budget(SECONDS * seconds, weakest))
    assert best.strength == pytest.approx(bought, rel=0.01)


def test_no_budget_at_all_gets_the_loudest_target():
    assert Optimizer(Toy()).minimised(Choice((stage(30, 3),), 500), Budget(1e-30, 5)).strength == LOUDEST_TARGET


@pytest.mark.parametrize(("count", "best_count", "found"), [(1, 3, 3), (4, 2, 2), (2, 2, 2), (5, 9, MOST_STAGES)])
def test_stages_are_added_or_dropped_while_that_pays(count, best_count, found):
    start = Choice((stage(50, 4, 0.3, 0.1),) * count, 20)
    assert len(Optimizer(Toy(best_count)).with_best_count(start).stages) == found


@pytest.mark.parametrize(("seconds", "is_found"), [(1e3, True), (10, False)])
def test_a_costly_search_looks_for_a_better_minimum_of_another_span(seconds, is_found):
    """The toy's own minimum spans half of the data. Stages that span all of it are stuck, at a higher cost."""
    toy = Toy(stages=1)
    toy.seconds = lambda *_: seconds
    stuck = Choice((stage(200, 2),), 20)
    best = Optimizer(toy).with_best_span(stuck)
    assert (toy.value(*best) < LEAST + 0.03) == is_found and (best is stuck) != is_found


def test_the_start_of_another_span_keeps_the_product_of_the_span_and_the_length():
    toy = Toy(stages=1)
    toy.seconds = lambda *_: 1e3
    optimizer = Optimizer(toy)
    starts = []
    optimizer.minimised = lambda start: starts.append(start.stages[0]) or start
    optimizer.with_best_span(Choice((stage(160, 2),), 20))
    assert (starts[0].segments, starts[0].segment_length) == (40, pytest.approx(4 * DAY, rel=0.02))


def test_a_further_stage_that_saves_almost_nothing_is_not_taken():
    toy = Toy()
    toy.value = lambda stages, strength: 1 - 0.02 * len(stages) if stages else np.inf
    assert len(Optimizer(toy).with_best_count(Choice((stage(50, 4),), 20)).stages) == 1


def test_the_rounding_takes_a_nearby_first_stage_that_is_truly_cheaper():
    toy = Toy()
    smooth = toy.value
    toy.value = lambda stages, strength, is_exact: smooth(stages, strength) - is_exact * (stages[0].segments == 51)
    assert Optimizer(toy).rounded(Choice((stage(50, 4, 0.3, 0.1),), 20), 30).stages[0].segments == 51


def test_the_first_guess_has_the_stages_that_are_asked_for_and_prefers_a_neighbours():
    optimizer = Optimizer(Toy(stages=3))
    lengths = [one.segment_length / DAY for one in optimizer.first_guess(20).stages]
    assert len(lengths) == 3 and lengths == sorted(lengths)
    assert optimizer.first_guess(20, near=(stage(7, 1),)).stages == (stage(7, 1),)


@pytest.mark.parametrize("seconds", [1e-30, 30, 1e30])
def test_a_budgets_first_guess_is_for_the_weakest_target_that_it_can_afford(seconds):
    toy = Toy(stages=1)
    optimizer = Optimizer(toy)
    targets = 5 * 1.2 ** np.arange(16)
    affordable = [snr for snr in targets if toy.seconds(*optimizer.first_guess(snr)) <= seconds * SECONDS]
    assert optimizer.first_guess_within(Budget(seconds * SECONDS, 5)).strength == min([*affordable, targets[-1]])


def test_data_that_hold_no_stages_are_refused():
    toy = Toy(stages=2)
    toy.value = lambda *_: np.inf
    with pytest.raises(InputError, match="too short or sparse for 2 stages"):
        Optimizer(toy).first_guess(20)


@pytest.mark.parametrize("was_rescored", [False, True])
@pytest.mark.parametrize("pays", [False, True])
def test_each_stage_is_rescored_if_that_pays(was_rescored, pays):
    start = (replace(stage(50, 4, 0.3, 0.1), rescore=was_rescored),) * 2
    best = Optimizer(Toy(2, rescored_cost=0.8 if pays else 1.25)).minimised(Choice(start, 20))
    assert [one.rescore for one in best.stages] == [pays, pays]


@pytest.mark.parametrize(
    ("start", "coherence", "is_allowed", "is_rescored"),
    [
        (stage(2, 4), 8 * DAY, True, True),
        (stage(2, 4), 8 * DAY, False, False),
        (stage(2, 4), 7.9 * DAY, True, False),
        (stage(1, 4), 8 * DAY, True, False),
        (stage(50, 1 / 48), 7200, True, True),
        (stage(50, 1 / 48), 5400, True, False),  # the optimizer's shortest segments, of two SFTs, could not be paired
    ],
)
def test_rescoring_needs_leave_and_pairs_within_the_coherence(start, coherence, is_allowed, is_rescored):
    toy = Toy(rescored_cost=0.1)
    toy.forecaster.sft_times.coherence = coherence
    toy.forecaster.problem.config.may_rescore = is_allowed
    assert Optimizer(toy)._with_best_methods((start,), 20)[0].rescore == is_rescored
