"""What a plan's stages bring to the law of false alarms."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.pipeline.planning.cost import false_alarms as module
from cwslide.pipeline.planning.cost.false_alarms import FEWEST_CANDIDATES, false_alarms, thresholds_in_effect
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.pipeline.planning.given import given_setups
from cwslide.stackslide.bank.counts import Extent
from cwslide.stackslide.prediction.statistics import Threshold
from tests.helpers import stage_list


@pytest.fixture(scope="module")
def forecaster(problem_of):
    return Forecaster(problem_of(stage_list((10, 1), (2, 5)), snr=14))


def law_of(forecaster, *thresholds):
    return false_alarms(forecaster, [*given_setups(forecaster.problem), forecaster.coherent], [*thresholds, 0.0])


def test_higher_thresholds_mean_fewer_false_alarms_and_none_means_a_coherent_search(forecaster):
    coherent = forecaster.least_final_threshold(given_setups(forecaster.problem)[0])
    none, first, both = (law_of(forecaster, *each).threshold(0.01) for each in ((1, 1), (105, 1), (105, 55)))
    assert none == pytest.approx(coherent, abs=0.05)
    assert both < first < coherent - 2


def test_thresholds_that_no_noise_passes_do_not_hide_the_loudest_template(forecaster):
    assert law_of(forecaster, 200, 200).threshold(0.01) == pytest.approx(
        law_of(forecaster, 400, 900).threshold(0.01), abs=0.05
    )


def test_each_threshold_is_lowered_until_a_band_has_the_fewest_candidates():
    def forecast(stages, count, power, thresholds):
        return [Stub(candidates=np.prod(stages) * np.exp(-sum(one.sum for one in thresholds)))]

    stub = Stub(problem=Stub(bands=range(10)), forecast=forecast)
    stages = [10 * FEWEST_CANDIDATES * np.exp(9), 1.0, 0.5]
    sums, rescored = zip(*thresholds_in_effect(stub, stages, [4.0, 20.0, 7.0]), strict=True)
    assert sums == pytest.approx([4, 5, 0], abs=0.02) and rescored == (None, None, None)


@pytest.mark.parametrize(("given", "in_effect"), [((55, 8), (55, 8)), ((120, 8), (60, 2))])
def test_the_pairs_threshold_falls_with_the_screens_excess_over_the_noise(given, in_effect):
    def forecast(stages, count, power, thresholds):
        return [Stub(candidates=FEWEST_CANDIDATES * np.exp(60 - thresholds[0].sum))]

    stage = Stub(segments=Stub(noise=Stub(mean=40)))
    stub = Stub(problem=Stub(bands=[0]), forecast=forecast, stage=lambda *_: stage)
    assert thresholds_in_effect(stub, [None], [Threshold(*given)])[0] == pytest.approx(in_effect, abs=0.02)


@pytest.mark.parametrize(("listed", "length"), [(True, 1e5), (False, 0.0)])
def test_every_peak_counts_for_a_list_and_for_one_template(listed, length):
    stub = Stub(problem=Stub(listed=listed), sft_times=Stub(extra_dof=0), extents=lambda _: Extent(np.array([length])))
    assert not false_alarms(stub, [0, 1], [500.0, 0.0]).log_reported.any()


@pytest.mark.parametrize(("overlap", "both"), [(0.0, 0.01), (1.0, 0.1)])
def test_like_stages_pass_the_same_signals_only_on_the_same_data(overlap, both):
    response = Stub(information=1 / 40, chance=lambda threshold, power: 0.1 * np.ones_like(power))
    stages = [Stub(), Stub()]
    for stage in stages:
        stage.overlap = lambda other, own=stage: 1.0 if other is own else overlap
    stub = Stub(response=lambda *_, cautious: response)
    assert module._detection(stub, stages, [Threshold(50.0)] * 2, np.zeros(1)) == pytest.approx(both, rel=0.2)
