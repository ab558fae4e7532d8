"""The trial that measures a plan, against whole searches of noise."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

import cwslide
from cwslide.demod import work as counter
from cwslide.pipeline.planning.cost import sampling
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.pipeline.planning.given import given_setups
from cwslide.stackslide import engine, partition
from cwslide.stackslide.candidates import Candidates
from tests.helpers import stage_list

STAGES = stage_list((10, 1), (4, 2.5))
THRESHOLDS = [92.0, 58.0, 70.0]


def measured(problem, seconds, thresholds=THRESHOLDS):
    forecaster = Forecaster(problem)
    setups = [*given_setups(problem), forecaster.coherent]
    sampling.measure(forecaster, setups, thresholds, seconds)
    return forecaster, setups, forecaster.forecast(setups, len(setups) - 1, None, thresholds)


def test_a_part_of_the_search_forecasts_the_work_and_the_candidates_of_the_whole(problem_of):
    stages = [stage | {"threshold": threshold} for stage, threshold in zip(STAGES, THRESHOLDS, strict=False)]
    problem = problem_of(stages, ladder=False, final_threshold=70)
    _, _, forecasts = measured(problem, seconds=0.25)
    summary = cwslide.search(problem.config.model_dump(mode="json", exclude_none=True), threads=1).summary
    # The second stage is compared for each candidate of the first, whose count scatters by a fifth between draws.
    scales = [1, summary["stages"][0]["candidates"] / forecasts[0].candidates]
    for forecast, found, scale in zip(forecasts, summary["stages"], scales, strict=False):
        flop = sum(counter.flops(np.array(forecast.work)))
        assert scale * forecast.templates == pytest.approx(found["templates"], rel=0.1)
        assert scale * flop == pytest.approx(found["demod_flop"] + found["stack_flop"], rel=0.15)
        assert scale * forecast.candidates == pytest.approx(found["candidates"], rel=0.4)


def test_a_trial_of_the_whole_band_counts_its_templates_exactly(problem_of):
    forecaster, setups, forecasts = measured(problem_of(STAGES, {"alpha": [1, 1.3], "delta": [0, 0.3]}, snr=20), 4)
    stage = forecaster.stage(setups[0], True)
    assert forecasts[0].templates == sum(
        stage.bank.tracks(patch.points, patch.box).n_bins.sum() for patch in partition.patches(stage)
    )


def test_a_stage_that_no_candidate_reaches_is_timed_on_random_ones(problem_of):
    forecaster, setups, _ = measured(problem_of(STAGES, snr=20), 0.3, [500, 500, 500])
    workload, *factors = forecaster.measured[setups[0], setups[1]]
    assert factors == pytest.approx([1, 1, 1, 1])
    assert workload.templates == pytest.approx(forecaster.without_samples().workload(setups, 1).templates, rel=0.5)


def test_stages_that_are_too_costly_to_try_keep_their_estimates(problem_of, monkeypatch):
    monkeypatch.setattr(sampling, "TRIAL_SECONDS", 1e-9)
    assert measured(problem_of(STAGES, snr=20), 1e-9)[0].measured == {}


def test_the_trials_noise_gives_2f_its_mean_all_over_the_band(problem_of):
    forecaster = Forecaster(problem_of(STAGES, snr=20))
    rng = np.random.default_rng(0)
    band = forecaster.problem.typical
    stage = forecaster.stage(given_setups(forecaster.problem)[0], True)
    sums = engine.exact_sums(sampling.white_noise(forecaster, band, rng), stage, Candidates.of(*band.draw(400, rng)))
    assert sums.mean() == pytest.approx(40, abs=3 * np.sqrt(80 / 400)) and sums.var() == pytest.approx(80, rel=0.25)


@pytest.mark.parametrize(
    ("found", "expected", "factor"), [(0, 0, 1), (7, 7, 1), (0, 11.5, 0.5), (2005.8, 1000, 2), (71.8, 0.4, 87)]
)
def test_a_count_moves_the_estimate_only_as_far_as_it_can_be_trusted(found, expected, factor):
    assert sampling._factor(found, expected) == pytest.approx(factor, rel=0.02)


def test_the_templates_of_a_sweep_are_counted_evenly_from_all_of_its_boxes():
    """Box number k has k + 1 templates at each of the 5 places."""
    bank = Stub(tracks=lambda points, box: Stub(n_bins=np.array([box + 1])), grid=Stub(count=5))
    whole = Stub(stage=Stub(bank=bank), n_boxes=4, n_tiles=2, box=lambda number: number)
    patch = Stub(points=Stub(place=[0], take=lambda _: None))
    assert sampling._count_templates(whole, [[patch]], np.random.default_rng(0)) == 5 * (1 + 2 + 3 + 4)
