"""Forecasts, trials and thresholds of stages with rescoring."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.demod import work as counter
from cwslide.pipeline.planning.completion import filled_in
from cwslide.pipeline.planning.cost import forecast, sampling
from cwslide.pipeline.planning.cost.detection import Sensitivity
from cwslide.pipeline.planning.cost.forecast import Forecaster, price, rescoring_work
from cwslide.pipeline.planning.cost.stage_model import Measurement
from cwslide.pipeline.planning.cost.timings import NOMINAL
from cwslide.pipeline.planning.given import given_setups, given_thresholds
from cwslide.pipeline.planning.thresholds import ALLOWANCE, with_lowest_thresholds
from cwslide.simd import LANES
from cwslide.stackslide.engine import Outcome
from cwslide.stackslide.prediction.statistics import Threshold
from cwslide.stackslide.prediction.workload import of_rescoring
from tests.helpers import stage_list

STAGES = stage_list((10, 1), (4, 2.5), rescore=True)
THRESHOLDS = [Threshold(70.0, 4.5), Threshold(35.0, 4.5), Threshold(70.0)]
STEPS = [counter.CROSSINGS_POLARISED, counter.CROSSINGS_PAIRED]


@pytest.fixture(scope="module")
def forecaster(problem_of):
    return Forecaster(problem_of(STAGES, snr=16))


@pytest.fixture(scope="module")
def setups(forecaster):
    return [*given_setups(forecaster.problem), forecaster.coherent]


def test_a_stage_is_rescored_only_if_it_says_so(problem_of):
    keys = [{}, {"rescore": False}, {"rescore": True}, {"rescore_threshold": 5}]
    problem = problem_of([stage_list((4, 1))[0] | own for own in keys], snr=20, rescore=True)
    assert [setup.rescore for setup in given_setups(problem)] == [False, False, True, True]


@pytest.mark.parametrize(("sigmas", "rung"), [(5, 40), (None, None)])
def test_the_ladders_thresholds_stand_only_if_the_pairs_threshold_is_given_too(problem_of, sigmas, rung):
    stages = stage_list((4, 1), rescore=True, threshold=70, rescore_threshold=sigmas)
    config = problem_of(stages, snr=20, ladder_thresholds=[40]).config
    assert given_thresholds(config, 1, 3) == [(70, sigmas), (rung, None), (None, None)]


def test_the_settings_name_rescoring_only_where_it_is_used(forecaster, setups):
    stages = [setups[0], replace(setups[1], rescore=False)]
    config = filled_in(forecaster.problem.config, 1.2e9, stages, [THRESHOLDS[0], Threshold(50), Threshold(70)], 70)
    keys = [(stage.rescore, stage.threshold, stage.rescore_threshold) for stage in config.stage]
    assert keys == [(True, 70, 4.5), (None, 50, None)]


def test_the_work_of_rescoring_is_counted_for_each_segment_and_each_finer_template():
    expected = np.zeros(len(counter.FLOPS))
    expected[[counter.CROSSINGS_POLARISED, counter.SEGMENTS_POLARISED]] = 100, 500
    expected[[counter.CROSSINGS_PAIRED, counter.SEGMENTS_PAIRED]] = 7, 35
    expected[counter.PAIR_ADDITIONS] = 7 * 6 * 3 * LANES  # five segments make six pairs
    assert of_rescoring(Stub(segments=range(5), finer=range(3)), 100, 7) == pytest.approx(expected)


@pytest.mark.parametrize(("passing", "crossings"), [(0, 100), (4, 180), (1e6, 10_000)])
def test_a_screens_crossings_are_its_tails_and_those_behind_what_passes_but_no_more_than_the_templates(
    monkeypatch, passing, crossings
):
    monkeypatch.setattr(forecast, "polarised_share", lambda stage: 0.05)
    stage = Stub(stage=Stub(segments=range(5), finer=range(3)), screen_tail=0.01)
    listed, paired = rescoring_work(stage, 10_000, passing, Measurement(None, 1, 1))[STEPS]
    assert crossings < listed < 2 * crossings and paired == pytest.approx(0.05 * crossings)
    corrected = rescoring_work(stage, 10_000, passing, Measurement(None, 7, 7, polarised=2, paired=3))
    assert corrected[STEPS] == pytest.approx([2 * listed, 3 * paired])


def test_a_trial_keeps_its_rescoring_apart_from_the_work_that_no_threshold_changes():
    work = np.full(len(counter.FLOPS), 984)
    tally = sampling._Tally(None, None, 0, outcome=Outcome(templates=50, work=work))
    by_crossing = of_rescoring(Stub(segments=range(5), finer=range(3)), 1, 1) > 0
    assert tally.workload.work.tolist() == np.where(by_crossing, 0, 984).tolist()
    expected = np.zeros(len(work))
    expected[STEPS] = 484, 1984
    assert tally.rescoring_factors(expected) == pytest.approx([2, 0.5], rel=0.02)


def test_a_trial_of_the_whole_band_sets_the_forecast_to_what_it_counted(problem_of, monkeypatch):
    tallies = []
    tally = sampling._Tally
    monkeypatch.setattr(sampling, "_Tally", lambda *given: tallies.append(tally(*given)) or tallies[-1])
    forecaster = Forecaster(problem_of(STAGES, {"alpha": [1, 1.6], "delta": [0, 0.5]}, snr=16, followup=False))
    setups = given_setups(forecaster.problem)
    thresholds = [Threshold(66.0, 3.8), Threshold(35.0, 4.0)]
    sampling.measure(forecaster, setups, thresholds, 20)
    forecasts = forecaster.forecast(setups, 2, None, thresholds)
    assert [one.selection.rescore_threshold for one in tallies] == [3.8, 4.0]
    expected = np.array([[one.crossings, one.candidates, *np.take(one.work, STEPS)] for one in forecasts])
    found = np.array([[one.outcome.crossings, one.candidates, *one.outcome.work[STEPS]] for one in tallies])
    assert found.min() > 1000 and expected[0] == pytest.approx(found[0], rel=0.02)
    assert expected[1] == pytest.approx(found[1], rel=0.03)
    assert forecasts[0].tail * forecasts[0].templates == pytest.approx(forecasts[0].crossings)


def test_the_screen_sets_the_work_of_rescoring_and_the_pairs_threshold_what_goes_on(forecaster, setups):
    usual, lower_screen, lower_pairs = (
        forecaster.forecast(setups, 2, None, [first, *THRESHOLDS[1:]])[0]
        for first in (Threshold(70.0, 6.0), Threshold(65.0, 6.0), Threshold(70.0, 5.0))
    )
    assert (usual.thresholds, usual.dof) == ((70, 6), 40)
    assert (np.take(lower_screen.work, STEPS) > 2 * np.take(usual.work, STEPS)).all()
    assert lower_pairs.candidates > 2 * usual.candidates


@pytest.mark.parametrize("given", [Threshold(), Threshold(60.0), Threshold(None, 3.0)])
def test_a_forecast_sets_whichever_threshold_is_open(forecaster, setups, given):
    first = forecaster.forecast(setups, 2, forecaster.power(16, None), [given])[0]
    assert all(own and (stated is None or own == stated) for own, stated in zip(first.thresholds, given, strict=True))
    assert 0.895 < first.detection < (0.95 if given.rescored else 0.905)


def usual_and_lowered(forecaster, setups, given):
    arguments = (setups, 2, forecaster.power(13, None), given, None)
    return forecaster.forecast(*arguments), with_lowest_thresholds(forecaster, *arguments)


def test_both_thresholds_fall_until_the_allowance_is_spent(forecaster, setups):
    usual, lowered = usual_and_lowered(forecaster, setups, [None] * 3)
    assert 0.5 * ALLOWANCE < price(NOMINAL, setups, lowered) / price(NOMINAL, setups, usual) - 1 <= ALLOWANCE
    for new, old in zip(lowered[:2], usual[:2], strict=True):
        assert new.threshold < old.threshold and new.rescore_threshold < old.rescore_threshold
    assert lowered[2].thresholds == (usual[2].threshold, None) and lowered[2].detection > usual[2].detection


@pytest.mark.parametrize("given", [Threshold(60.0), Threshold(None, 5.0)])
def test_a_stage_with_one_given_threshold_is_not_lowered(forecaster, setups, given):
    usual, lowered = usual_and_lowered(forecaster, setups, [None, given, None])
    assert lowered[1].thresholds == usual[1].thresholds and lowered[0].threshold < usual[0].threshold


def test_only_a_later_stages_threshold_is_set_with_no_credit_for_noise(forecaster, setups):
    power = forecaster.power(16, None)
    first, later = (
        np.mean(forecaster.likely_response(setups, index, power, None).pairs.offset)
        - np.mean(forecaster.response(setups[index], index == 0, power).pairs.offset)
        for index in (0, 1)
    )
    assert first == 0 and later > 1


def test_the_detection_probability_counts_both_thresholds(forecaster, setups):
    power = forecaster.power(10, None)
    usual, higher = (
        Sensitivity(forecaster, setups, [Threshold(70.0, sigmas), *THRESHOLDS[1:]], None).detection(power)
        for sigmas in (4.5, 9.0)
    )
    assert usual == pytest.approx(forecaster.forecast(setups, 2, power, THRESHOLDS)[-1].detection)
    assert higher < usual / 2
