"""Planning one tier."""

import re
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from scipy import stats

from cwslide import InputError
from cwslide.pipeline.planning import survey
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.pipeline.planning.cost.timings import NOMINAL
from cwslide.pipeline.planning.given import given_setups
from cwslide.pipeline.planning.optimize.optimizer import Choice
from cwslide.pipeline.planning.optimize.target import FREE_SECONDS, Planner, boundary, weakest_target
from cwslide.pipeline.planning.survey import make_plan
from tests.helpers import stage_list

DIRECTED = {"alpha": 1.0, "delta": 0.0}


def test_a_boundary_is_found_from_above():
    assert 7 <= boundary(lambda value: value < 7, 1e-3, 1e3) <= 7.007


def test_the_weakest_target_passes_the_final_threshold_98_times_in_100(problem_of):
    forecaster = Forecaster(problem_of(snr=20))
    threshold = forecaster.least_final_threshold(forecaster.coherent)
    power = weakest_target(forecaster) ** 2 * forecaster.efficiency(forecaster.coherent)
    assert stats.ncx2.sf(threshold, 4, power) == pytest.approx(0.98, abs=0.003)


def test_the_weakest_depth_passes_it_95_times_in_100(problem_of):
    forecaster = Forecaster(problem_of(depth=20))
    threshold = forecaster.least_final_threshold(forecaster.coherent)
    power = forecaster.power(None, 1 / weakest_target(forecaster)) * forecaster.efficiency(forecaster.coherent)
    assert stats.ncx2.sf(threshold, 4, power).mean() == pytest.approx(0.95, abs=0.004)


def test_given_stages_spend_a_budget_on_their_thresholds(problem_of):
    plan = make_plan(problem_of(stage_list((20, 0.5)), budget="0.5 s", ladder=False))
    assert 0.45 < plan.seconds() <= 0.5  # the 6% that is kept for lowering thresholds need not be spent
    assert plan.config.search.budget is None and not plan.warnings


def test_all_targets_that_are_nearly_free_get_the_same_search(problem_of):
    loud, louder = (make_plan(problem_of(space={"f1dot": [-1e-8, 0.0]}, snr=snr)) for snr in (40, 80))
    assert loud.config.stage == louder.config.stage and loud.seconds() == louder.seconds()
    assert (loud.config.search.snr, louder.config.search.snr) == (40, 80) and loud.detection > 0.99
    assert loud.seconds() - loud.overhead == pytest.approx(0.95 * FREE_SECONDS, rel=0.06)


def test_a_depth_is_kept_as_it_was_given(problem_of):
    assert make_plan(problem_of(space=DIRECTED, depth=4.9)).config.search.depth == 4.9


@pytest.mark.parametrize(("misjudged", "measurements"), [([0.2], 1), ([0.4, 0.2], 2), ([1, 1, 1], 3)])
def test_stages_are_chosen_again_while_a_measurement_shows_the_estimates_wrong(problem_of, misjudged, measurements):
    planner = Planner(Forecaster(problem_of(snr=14)), NOMINAL)
    left = list(misjudged)
    planner._is_free = lambda choice: False
    planner.estimated_best = lambda *_: Choice((), 14)
    planner.optimizer.rounded = lambda choice, trials: choice
    planner.optimizer.minimised = lambda choice, budget: Choice((*choice.stages, None), 14)
    planner._measure = lambda choice: (None, left.pop(0))
    planner._completed = lambda choice, first, budget: choice
    assert len(planner.plan().stages) == measurements - 1 and not left


def test_stages_that_prove_well_over_the_budget_count_as_misjudged(problem_of):
    planner = Planner(Forecaster(problem_of(stage_list((20, 0.5)), budget=100, ladder=False)), NOMINAL)
    choice = Choice(tuple(given_setups(planner.forecaster.problem)), 20)
    assert planner._measure(choice)[1] < 0.3
    planner.budget = planner.budget._replace(seconds=-1)
    assert planner._measure(choice)[1] > 1


def test_too_little_memory_is_refused_with_an_amount_that_will_do(problem_of):
    with pytest.raises(InputError, match="needs") as refusal:
        make_plan(problem_of(space=DIRECTED, snr=20, memory="0.3 GB"))
    problem = problem_of(space=DIRECTED, snr=20, memory=re.search(r'memory = "(.+?)"', str(refusal.value))[1])
    assert np.max(make_plan(problem).memory) <= problem.config.search.memory < 1e9


def test_a_budget_beyond_the_weakest_target_goes_to_dismissing_fewer_signals(problem_of):
    nearest = make_plan(problem_of(snr=3))
    funded = make_plan(problem_of(budget="1 s"))
    assert funded.config.search.snr == nearest.config.search.snr
    assert funded.seconds() > 2 * nearest.seconds()
    assert funded.detection > 0.95 > 0.91 > nearest.detection and funded.depth > 1.03 * nearest.depth


def test_a_survey_whose_highest_tier_does_not_fit_is_refused_before_any_tier_is_planned(monkeypatch):
    def part(band_bytes):
        return Stub(held_bands=1, band_bytes=band_bytes, config=Stub(search=Stub(memory=2e9)))

    monkeypatch.setattr(survey, "timings_for", lambda _: pytest.fail("planning began"))
    with pytest.raises(InputError, match="memory = "):
        next(survey._optimize_tiers(Stub(part=part), [1e6, 1e9]))
