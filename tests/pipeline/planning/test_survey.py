"""Tiers, and what their plans add up to."""

import json
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cwslide import InputError
from cwslide.pipeline.planning import survey as planning
from cwslide.pipeline.planning.description import added_up
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.planning.optimize.optimizer import Choice
from cwslide.pipeline.planning.survey import Survey, make_survey, tier_edges, tiers_of
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.settings.search_config import SearchConfig
from cwslide.stackslide.stage import Setup
from tests.helpers import DAY, stage_list


def wide(low, high, **more):
    settings = {"data": {"files": ["a.h5"]}, "space": {"freq": [low, high]}, "search": {"snr": 20}}
    return SearchConfig.model_validate(settings | more)


@pytest.mark.parametrize(
    ("low", "high", "edges"),
    [
        (100, 100, [100, 100]),
        (100, 130, [100, 130]),
        (100, 132, [100, 114.9, 132]),
        (64, 125, [64, 80, 100, 125]),
        (10, 13.9, [10, 13.9]),  # two tiers would be too narrow
        (10, 14, [10, 11.8, 14]),
    ],
)
def test_where_tiers_are_cut(low, high, edges):
    assert tier_edges(low, high) == edges


@given(st.floats(10, 500), st.floats(1.5, 20))
def test_tiers_cover_the_band_and_share_the_false_alarm_probability_by_width(low, ratio):
    tiers = tiers_of(wide(low, low * ratio))
    starts, ends = np.transpose([tier.space.freq for tier in tiers])
    assert len(tiers) > 1 and [*starts, low * ratio] == [low, *ends]
    rates = -np.log1p([-tier.search.false_alarm for tier in tiers])
    assert rates == pytest.approx(-np.log(0.99) * (ends - starts) / (ends[-1] - low))


@pytest.mark.parametrize("more", [{"stage": stage_list((2, 1))}, {"search": {"snr": 20, "toplist": 10}}])
def test_given_stages_and_a_top_list_have_one_tier(more):
    config = wide(50, 500, **more)
    assert tiers_of(config) == [config]


def test_each_tier_is_planned_from_the_stages_and_the_savings_of_the_one_below(monkeypatch):
    config = wide(64, 125, search={"budget": 90, "calibrate": False})
    problem = SimpleNamespace(config=config, part=lambda tier: tier, space=SimpleNamespace(ref_time=1.2e9))
    asked = []

    class Thrifty:
        """A planner that spends half of its budget, and finds segments as many as its lowest frequency."""

        def __init__(self, tier, timings, effort):
            self.tier = tier
            self.objective = SimpleNamespace(corrections=0)

        def plan(self, near):
            budget = self.tier.search.budget
            self.objective.corrections += 1
            asked.append((budget, near.strength, near.stages[0].segments, self.objective.corrections))
            low, high = self.tier.space.freq
            return SimpleNamespace(
                config=wide(low, high, stage=stage_list((int(low), 1))),
                setups=(Setup(int(low), DAY, 0.5, 0.5, "resample"),),
                n_stages=1,
                seconds=lambda timings: budget / 2,
            )

    highest = Choice((Setup(7, DAY, 0.5, 0.5, "resample"),), 13)
    monkeypatch.setattr(planning, "budget_shares", lambda *_: (np.array([0.25, 0.25, 0.5]), highest))
    monkeypatch.setattr(planning, "Forecaster", lambda tier: tier)
    monkeypatch.setattr(planning, "Planner", Thrifty)
    monkeypatch.setattr(planning, "check_data_fit", lambda tier: None)
    monkeypatch.setattr(planning.gc, "collect", lambda: 0)
    made = make_survey(problem)
    assert asked == [(22.5, 13, 7, 1), (26.25, 20, 64, 2), (65.625, 20, 80, 3)]
    assert [(tier.freq[0], tier.stage[0].segments) for tier in made.config.tier] == [(64, 64), (80, 80), (100, 100)]
    assert made.config.search.budget is None and made.config.space.ref_time == 1.2e9


@pytest.mark.parametrize("stages", [(), stage_list((20, 0.5))])
def test_a_budget_that_is_too_small_is_refused_with_one_that_will_do(problem_of, stages):
    with pytest.raises(InputError, match="is too small") as refusal:
        make_survey(problem_of(stages, budget=1e-3))
    least = re.search(r"signals takes (.+?)\. Give", str(refusal.value))[1]
    problem = problem_of(stages, budget=least)
    assert make_survey(problem).seconds() <= problem.config.search.budget


def test_a_stored_survey_reads_back():
    low = Plan(wide(20, 30), (), (), 0.1, ())
    for survey in (Survey.of(low), Survey(wide(20, 60), (low, replace(low, config=wide(30, 60))))):
        assert Survey.from_json(json.loads(json.dumps(survey.to_json()))) == survey


def test_a_survey_combines_its_tiers():
    def tier(freq, **values):
        return SimpleNamespace(config=wide(*freq), seconds=lambda timings: freq[0], **values)

    low = tier((20, 30), false_alarm=0.1, depth=10, detection=None, warnings=["all", "low"])
    high = tier((30, 60), false_alarm=0.2, depth=50, detection=0.9, warnings=["all"])
    survey = Survey(wide(20, 60), (low, high))
    assert survey.cuts == (30,) and survey.seconds() == 50
    assert survey.false_alarm == pytest.approx(1 - 0.9 * 0.8)
    assert survey.mean(lambda plan: plan.depth) == 40 and survey.mean(lambda plan: plan.detection) is None
    assert survey.warnings == ["all", "20 to 30 Hz: low"]


def test_stages_are_added_up_from_the_first_and_the_follow_up_from_the_last():
    def stages(*pairs):
        return [{"segments": segments, "templates": templates} for segments, templates in pairs]

    low = {"stages": stages((9, 1), (5, 2)), "followup": stages((1, 4))}
    high = {"stages": stages((20, 10)), "followup": stages((3, 20), (1, 40))}
    assert added_up([low, high]) == {"stages": stages((20, 11), (5, 2)), "followup": stages((3, 20), (1, 44))}


@pytest.mark.parametrize(
    ("stages", "search", "n_rungs"),
    [
        (stage_list((10, 1), (2, 5)), {"snr": 16}, 0),
        ([*stage_list((5, 1), threshold=90), *stage_list((2, 2.5))], {"depth": 15, "mode": "fresh"}, 0),
        (stage_list((40, 0.125)), {"snr": 25}, 1),
    ],
)
def test_plan_search_and_campaign_set_the_same_thresholds(problem_of, stages, search, n_rungs):
    """`search` plans quickly, and `plan` and `campaign` thoroughly. Each may be given what another has saved."""
    problem = problem_of(stages, space={"alpha": [1, 1.5], "delta": [0, 0.5]}, **search)
    quick = make_survey(problem)
    thorough = make_survey(problem, thorough=True)
    again = make_survey(open_problem(thorough.settings))
    assert quick.settings == thorough.settings == again.settings
    assert quick.plans[0].baseline == thorough.plans[0].baseline == again.plans[0].baseline
    assert quick.plans[0].forecast[0].work != thorough.plans[0].forecast[0].work  # which was measured
    assert len(quick.config.search.ladder_thresholds or []) >= n_rungs
