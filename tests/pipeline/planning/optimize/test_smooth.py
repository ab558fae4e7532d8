"""The smooth model, on terms that are exact powers."""

import numpy as np
import pytest

from cwslide.pipeline.planning.optimize.objective import log_objective
from cwslide.pipeline.planning.optimize.optimizer import Optimizer
from cwslide.pipeline.planning.optimize.placement import settings_of
from cwslide.pipeline.planning.optimize.smooth import SmoothModel, coordinates
from tests.helpers import DAY
from tests.pipeline.planning.optimize.toy import DURATION, Toy, stage


def model_of(*stages, **toy):
    objective = Toy(**toy)
    return objective, SmoothModel.fitted(objective, Optimizer(objective).placer, stages, 20.0)


@pytest.mark.parametrize("centre", [stage(30, 3), stage(1, 3), stage(100, 4), stage(30, 1 / 24, 2, 3)])
def test_the_model_predicts_other_stages_and_targets_even_from_the_limits(centre):
    toy, model = model_of(centre)
    other = (stage(11, 7, 0.2, 0.9),)
    predicted = model.terms(coordinates(other, (centre,)), 26.0, bend=0)
    assert predicted == pytest.approx(toy.terms(other, 26.0), rel=1e-6)


def test_a_bend_raises_each_term_by_its_slope():
    _, model = model_of(stage(30, 3))
    x = np.array([0, 0, -0.5, 0])
    assert model.terms(x, 20, bend=2)[:, 2] / model.terms(x, 20, bend=0)[:, 2] == pytest.approx(np.exp([0.25, 0.25]))


def test_with_no_bend_one_step_reaches_the_minimum_and_a_bend_shortens_it():
    _, model = model_of(stage(20, 2))
    assert settings_of(model.best(20, bend=0))[0] == pytest.approx([50, 4 * DAY, 0.3, 0.1], rel=0.06)
    assert 20 < model.best(20, bend=2)[0].segments < 40


@pytest.mark.parametrize(("mode", "share"), [("recycle", 1), ("fresh", 0.5)])
def test_the_minimum_keeps_within_the_data(mode, share):
    """Unbounded, each stage would take 1600 d. Its count and its length then give way by the same factor."""
    _, model = model_of(stage(30, 3), stage(30, 3), mode=mode, best_segments=400)
    for one in model.best(20, bend=0):
        assert one.segments == pytest.approx(200 * share**0.5, rel=0.05)
        assert one.end - one.start == pytest.approx(share * DURATION, rel=0.03)


def test_the_alternatives_differ_only_in_the_first_stage_and_are_among_the_best():
    toy, model = model_of(stage(40, 3), stage(30, 3))
    others = model.nearly_as_good(10)
    assert len(set(others)) == 10 and all(settings_of(other)[1, 1] == 3 * DAY for other in others)
    assert max(toy.value(other, 20) for other in others) < log_objective(np.exp(model.log_terms))
