"""What the optimizer minimises."""

from dataclasses import replace

import numpy as np
import pytest

from cwslide.pipeline.planning.cost.forecast import Forecaster, price
from cwslide.pipeline.planning.cost.timings import NOMINAL
from cwslide.pipeline.planning.given import given_setups
from cwslide.pipeline.planning.ladder import with_followup
from cwslide.pipeline.planning.optimize.objective import (
    FOR_SOURCE,
    LEFT,
    MEMORY,
    START_SECONDS,
    Objective,
    log_objective,
    noise_seconds,
)
from tests.helpers import DAY, stage_list


def objective_of(problem_of, stages, **search):
    problem = problem_of(stages, snr=20, **search)
    return Objective(Forecaster(problem), NOMINAL), tuple(given_setups(problem))


def test_the_terms_add_up_to_the_price_of_the_plan_with_its_ladder(problem_of):
    objective, stages = objective_of(problem_of, stage_list((40, 0.125)))
    forecaster = objective.forecaster
    setups = with_followup(forecaster, stages, ladder=True)
    forecasts = forecaster.forecast(setups, 1, forecaster.power(20, None))
    terms = objective.terms(stages, 20, is_exact=True)
    assert len(setups) > 2 and len(terms) == 2
    assert noise_seconds(terms) == pytest.approx(price(NOMINAL, setups, forecasts))
    one_candidate = sum(NOMINAL.seconds(forecast.candidate_work, "dirichlet") for forecast in forecasts)
    assert terms[:, FOR_SOURCE].sum() == pytest.approx(12 * one_candidate)
    assert terms[-1, LEFT] < 1e-6


def test_with_no_follow_up_the_candidates_that_are_left_count(problem_of):
    objective, stages = objective_of(problem_of, stage_list((10, 1)), followup=False)
    (forecast,) = objective.forecaster.rough.forecast(stages, 1, objective.forecaster.power(9, None))
    assert objective.terms(stages, 9)[-1, LEFT] == pytest.approx(forecast.candidates / 1000)


def test_stages_that_cannot_be_run_cost_without_end(problem_of):
    objective, (first,) = objective_of(problem_of, stage_list((10, 1)))
    assert objective.value((), 20) == objective.value((replace(first, start=99.0 * DAY),), 20) == np.inf


def test_a_correction_reaches_other_numbers_of_stages_by_their_parts(problem_of):
    objective, stages = objective_of(problem_of, stage_list((10, 1), (4, 2.5), (2, 5)))
    plain = [objective.terms(stages[:count], 20, True) for count in (1, 2, 3)]
    objective.correct(stages[:2], 20, plain[1] * np.array([[2], [3], [5]]))
    factors = [objective.terms(stages[:count], 20, True)[:, 0] / plain[count - 1][:, 0] for count in (1, 2, 3)]
    assert np.concatenate(factors) == pytest.approx([2, 5, 2, 3, 5, 2, 3, 3, 5])


@pytest.mark.parametrize(
    ("column", "value", "expected"),
    [(0, 10, 100), (FOR_SOURCE, 60, 300), (MEMORY, 0.8, 90), (MEMORY, 1, 180), (LEFT, 3, 900)],
)
def test_what_each_term_does_to_90_seconds_of_noise(column, value, expected):
    terms = np.full((2, LEFT + 1), 1e-9)
    terms[0, 3] = 90 - START_SECONDS
    terms[1, column] = value
    assert np.exp(log_objective(terms)) == pytest.approx(expected)
