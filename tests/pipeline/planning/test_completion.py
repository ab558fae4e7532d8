"""Completing a plan from its stages: its settings, its warnings, and how it is stored."""

import json
from dataclasses import replace

import pytest

from cwslide import InputError
from cwslide.pipeline.planning import completion
from cwslide.pipeline.planning.completion import filled_in, plan_warnings
from cwslide.pipeline.planning.given import given_setups
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.planning.survey import make_plan
from cwslide.stackslide.prediction.statistics import Threshold
from tests.helpers import DAY, stage_list


@pytest.fixture(scope="module")
def plan(problem_of):
    return make_plan(problem_of(stage_list((10, 1), (2, 5)), snr=18))


def plain(*sums):
    return [Threshold(value) for value in sums]


def with_detection(plan, detection):
    return replace(plan, forecast=(*plan.forecast[:-1], replace(plan.forecast[-1], detection=detection)))


def test_a_plan_keeps_its_promises_and_its_settings_state_its_thresholds(plan):
    assert plan.warnings == () and plan.n_stages == 2
    assert plan.false_alarm == pytest.approx(0.01, rel=0.01) and 0.88 < plan.detection < 1
    stated = [*(stage.threshold for stage in plan.config.stage), plan.config.search.final_threshold]
    assert stated == [stage.threshold for stage in plan.forecast] == [stage.threshold for stage in plan.baseline]


def test_a_top_lists_expected_thresholds_are_not_written_into_its_settings(problem_of):
    plan = make_plan(problem_of(stage_list((10, 1)), toplist=20, followup=False))
    assert plan.config.stage[0].threshold is None and plan.config.search.final_threshold is None
    assert (plan.false_alarm, plan.detection, plan.depth, plan.warnings) == (None, None, None, ())


def test_the_settings_hold_the_ladder_and_only_unusual_starts(problem_of):
    problem = problem_of(stage_list((2, 1), (2, 2)), snr=20, mode="fresh")
    first, second = given_setups(problem)
    config = filled_in(problem.config, 1.2e9, [first, second], plain(70, 60, 50, 40, 30), 30)
    assert [(stage.threshold, stage.start) for stage in config.stage] == [(70, None), (60, None)]
    assert (config.search.ladder_thresholds, config.search.final_threshold) == ([50, 40], 30)
    assert config.space.ref_time == 1.2e9
    config = filled_in(problem.config, 1.2e9, [first, replace(second, start=5 * DAY)], plain(70, 60, 30), 30)
    assert config.stage[1].start == 5 * DAY and config.search.ladder_thresholds is None


def test_a_first_stage_with_too_many_templates_is_refused(problem_of, plan, monkeypatch):
    monkeypatch.setattr(completion, "_MAX_TEMPLATES", 0.9 * plan.forecast[0].templates)
    with pytest.raises(InputError, match="no computer can search"):
        make_plan(problem_of(stage_list((10, 1)), snr=18))


@pytest.mark.parametrize(
    ("field", "quiet", "loud", "message"),
    [
        ("false_alarm", 0.01005, 0.0102, "final_threshold allows"),
        ("memory", (1e9, 1.99e9), (1e9, 2.01e9), "need 2.01 GB"),
        ("line_loss", 0.04, 0.06, "lose 6% of the signals"),
    ],
)
def test_each_warning_begins_at_its_limit(plan, field, quiet, loud, message):
    assert plan_warnings(replace(plan, **{field: quiet})) == []
    (warning,) = plan_warnings(replace(plan, **{field: loud}))
    assert message in warning


def test_a_target_that_is_missed_is_named_with_its_cause(plan):
    assert plan_warnings(with_detection(plan, 0.785)) == []  # two stages promise 0.9 * 0.99^2 = 0.882
    missing = with_detection(plan, 0.78)
    assert "78% of the time, since a false-alarm probability of 0.01" in plan_warnings(missing)[0]
    assert "the thresholds given are too high" in plan_warnings(replace(missing, false_alarm=1e-6))[0]


def test_lines_take_from_the_detection_probability(plan):
    lossy = replace(with_detection(plan, 0.9), line_loss=0.3, listed_line_loss=0.1)
    assert (lossy.detection, lossy.gaussian_detection) == pytest.approx((0.6, 0.8))


def test_a_stored_plan_reads_back_and_an_older_one_is_its_own_baseline(plan):
    plan = replace(plan, line_loss=0.2, listed_line_loss=0.1)
    stored = json.loads(json.dumps(plan.to_json()))
    read = Plan.from_json(stored)
    assert replace(read, config=plan.config) == plan and read.to_json() == plan.to_json()
    older = Plan.from_json({key: stored[key] for key in ("config", "setups", "forecast", "false_alarm", "warnings")})
    assert older.baseline == plan.forecast and older.line_loss == 0


def test_a_stage_in_which_one_candidate_takes_hours_is_warned_of(plan):
    endless = replace(plan.forecast[-1], candidate_work=[1e12 * count for count in plan.forecast[-1].candidate_work])
    assert not plan_warnings(plan)
    assert "One candidate takes" in plan_warnings(replace(plan, forecast=(*plan.forecast[:-1], endless)))[0]
