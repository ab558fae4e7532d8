"""What a plan's stages bring to the law of false alarms."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cwslide.pipeline.planning.cost import false_alarms as module
from cwslide.pipeline.planning.cost.false_alarms import (
    FEWEST_CANDIDATES,
    PlainStage,
    as_plain,
    false_alarms,
    with_fewest_candidates,
)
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
        return [Stub(candidates=np.prod(stages) * np.exp(-sum(thresholds)))]

    stub = Stub(problem=Stub(bands=range(10)), forecast=forecast)
    stages = [10 * FEWEST_CANDIDATES * np.exp(9), 1.0, 0.5]
    lowered = with_fewest_candidates(stub, list(map(PlainStage, stages, [4.0, 20.0, 7.0])))
    assert [stage.threshold for stage in lowered] == pytest.approx([4, 5, 0], abs=0.02)


@pytest.mark.parametrize(("listed", "length"), [(True, 1e5), (False, 0.0)])
def test_every_peak_counts_for_a_list_and_for_one_template(listed, length):
    stub = Stub(problem=Stub(listed=listed), sft_times=Stub(extra_dof=0), extents=lambda _: Extent(np.array([length])))
    assert not false_alarms(stub, [0, 1], [500.0, 0.0]).log_reported.any()


@pytest.mark.parametrize(("overlap", "both"), [(0.0, 0.01), (1.0, 0.1)])
def test_like_stages_pass_the_same_signals_only_on_the_same_data(overlap, both):
    response = Stub(information=0.1, chance=lambda threshold, power: 0.1 * np.ones_like(power))
    stages = [Stub(), Stub()]
    for stage in stages:
        stage.overlap = lambda other, own=stage: 1.0 if other is own else overlap
    stub = Stub(response=lambda *_, cautious: response)
    assert module._detection(stub, [PlainStage(stage, 50.0) for stage in stages], np.zeros(1)) == pytest.approx(
        both, rel=0.2
    )


def test_a_rescored_stage_is_a_plain_one_with_the_same_noise_and_a_gain(forecaster):
    setup = replace(given_setups(forecaster.problem)[0], rescore=True)
    (forecast,) = forecaster.forecast([setup], 1, None, [Threshold(80.0, 6.0)])
    powers = np.linspace(0, 20, 61) ** 2
    plain = as_plain(forecaster, setup, True, forecast, powers)
    assert forecaster.forecast([plain.setup], 1, None, [plain.threshold])[0].tail == pytest.approx(
        forecast.tail, rel=1e-3
    )
    own = forecaster.response(setup, True, np.full(256, plain.threshold), cautious=False)
    half_way = np.interp(0.5, module._passing(own, forecast.thresholds, powers), powers)
    assert plain.gain > 1.1
    assert module._detection(forecaster, [plain], np.array([half_way])) == pytest.approx(0.5, abs=0.02)
