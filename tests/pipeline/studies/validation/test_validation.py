"""Validation from end to end."""

import json
import tomllib

import numpy as np
import pytest
from scipy import stats

import cwslide
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.pipeline.planning.survey import Survey, make_plan
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.studies.injection.trials import Background, Trial
from cwslide.pipeline.studies.validation.judging import Judge, with_thresholds
from cwslide.pipeline.studies.validation.measurements import NoiseRun, SignalRun, noise_run, signal_run
from cwslide.stackslide.prediction.statistics import Threshold
from tests.helpers import cli, simulated, stage_list, write_toml

SPACE = {"freq": [100.0, 100.02], "f1dot": [-1e-9, 0.0], "alpha": [2.0, 2.6], "delta": [0.1, 0.7]}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    files = [simulated(tmp_path_factory.mktemp("data") / "a.h5", 8, 99.92, 100.1)]
    return {"data": {"files": files}, "space": SPACE, "search": {"snr": 14}, "stage": stage_list((12, 0.5), (4, 2))}


def test_validation_fails_a_wrong_threshold_and_passes_its_correction(config, tmp_path):
    wrong = cwslide.plan(config)["config"]
    right = wrong["stage"][0]["threshold"]
    wrong["stage"][0]["threshold"] += 45
    sizes = ["--signals", 120, "--noise-runs", 4, "--threads", 1, "--json"]
    found = json.loads(
        cli("validate", write_toml(tmp_path / "wrong.toml", wrong), "--out", tmp_path / "a", *sizes, status=1).stdout
    )
    assert [failure.split(" dismisses")[0] for failure in found["failures"]] == ["Stage 1"]
    corrected = tmp_path / "a" / "corrected.toml"
    assert right - 10 < tomllib.loads(corrected.read_text())["stage"][0]["threshold"] < right + 30
    assert found["passed"] is False
    again = cwslide.validate(corrected, tmp_path / "b", signals=120, noise_runs=4, seed=1, threads=1)
    assert again["verdict"] == "passed"


@pytest.mark.long
def test_validation_fails_a_wrong_rescore_threshold_and_passes_its_correction(config, tmp_path):
    wrong = cwslide.plan(config | {"stage": [stage | {"rescore": True} for stage in config["stage"]]})["config"]
    right = wrong["stage"][0]["rescore_threshold"]
    wrong["stage"][0]["rescore_threshold"] += 3
    found = cwslide.validate(wrong, tmp_path / "a", signals=120, noise_runs=4, threads=1)
    assert [failure.split(" dismisses")[0] for failure in found["failures"]] == ["Stage 1"]
    corrected = tmp_path / "a" / "corrected.toml"
    assert right - 1 < tomllib.loads(corrected.read_text())["stage"][0]["rescore_threshold"] < right + 2
    again = cwslide.validate(corrected, tmp_path / "b", signals=120, noise_runs=4, seed=1, threads=1)
    assert again["verdict"] == "passed"


@pytest.mark.long
def test_a_few_signals_cannot_tell_and_do_not_fail(config, tmp_path):
    path = write_toml(tmp_path / "search.toml", config)
    done = cli("validate", path, "--out", tmp_path, "--signals", 20, "--noise-runs", 2, "--threads", 1)
    assert "TOO FEW SIGNALS TO TELL" in done.stdout


@pytest.fixture(scope="module")
def measured(config):
    """A forecaster, a right plan, and a few runs of it."""
    return runs_of(config | {"stage": stage_list((32, 0.25))}, noise_runs=3, signal_runs=20)


def runs_of(config, noise_runs, signal_runs):
    problem = open_problem(config)
    plan = make_plan(problem)
    background = Background(Search(problem, Survey.of(plan)), 0)
    noise = [noise_run(background, Trial(0, "snr", 14, 100 + number), share=1) for number in range(noise_runs)]
    signals = [signal_run(background, Trial(0, "snr", 14, number)) for number in range(signal_runs)]
    stacked = [list(map(np.array, zip(*runs, strict=True))) for runs in (noise, signals)]
    return Forecaster(problem), plan, NoiseRun(*stacked[0]), SignalRun(*stacked[1])


def judged(forecaster, plan, noise, signals):
    judge = Judge(forecaster, plan, noise, signals)
    for number in range(len(plan.setups)):
        judge.check_stage(number)
    judge.check_final()
    return judge


def test_right_runs_fail_nothing_but_are_too_few_to_tell(measured):
    judge = judged(*measured)
    assert (judge.failures, judge.verdict) == ([], "too few signals to tell")
    assert judge.searches == pytest.approx(3, rel=0.2)


def test_a_rescored_stages_noise_is_counted_at_each_step_and_a_wrong_rate_fails(config):
    stages = stage_list((16, 0.5), threshold=90.0, rescore_threshold=4.0)
    forecaster, plan, noise, signals = runs_of(config | {"stage": stages, "search": {"followup": False}}, 4, 2)
    judge = Judge(forecaster, plan, noise, signals)
    polarisation, pairs = judge.check_stage(0)["rescoring"]
    screened = noise.templates.sum() * stats.chi2.sf(90, 64)
    assert polarisation["crossings"] == pytest.approx(screened / 10, rel=0.3)
    assert 0 < pairs["crossings"] < polarisation["crossings"] and (signals.rescored > 6).all()
    assert not judge.failures
    judge = Judge(forecaster, plan, noise._replace(crossings=0 * noise.crossings + 10**7), signals)
    judge.check_stage(0)
    assert ["on the pairs" in failure for failure in judge.failures] == [True]


@pytest.mark.parametrize(
    ("field", "spoil", "message"),
    [
        ("found", lambda sums: sums / 10, "Stage 1 dismisses 20 of 20"),
        ("exact", lambda sums: sums * 2, "its noncentral"),
        ("samples", lambda sums: sums * 1.3, "its central"),
        ("above", lambda counts: np.where(counts < 0, -1, 10**7), "noise crossings"),
        ("detections", lambda counts: counts + 3, "The follow-up made 9 detections"),
    ],
)
def test_each_kind_of_fault_fails(measured, field, spoil, message):
    forecaster, plan, *runs = measured
    runs = [run._replace(**{field: spoil(getattr(run, field))}) if field in run._fields else run for run in runs]
    judge = judged(forecaster, plan, *runs)
    assert judge.verdict == "failed"
    assert any(message in failure for failure in judge.failures), judge.failures


def test_the_corrected_settings_give_every_measured_threshold_again(config, measured):
    problem = open_problem(config | {"space": SPACE | {"f1dot": [-1e-8, 0.0]}, "stage": stage_list((4, 0.1))})
    plan = make_plan(problem)
    assert len(plan.setups) > plan.n_stages + 1  # it has a ladder
    sums = np.outer(np.linspace(0.8, 1.2, 100), [stage.threshold for stage in plan.forecast])
    judge = Judge(Forecaster(problem), plan, measured[2], SignalRun(sums, sums, sums, 0 * sums))
    assert judge.corrected_thresholds[1].sum < plan.forecast[1].threshold
    again = make_plan(problem.part(with_thresholds(plan.config, judge.corrected_thresholds)))
    assert [stage.thresholds for stage in again.forecast] == judge.corrected_thresholds


def test_a_final_threshold_under_the_false_alarm_limit_fails(measured):
    forecaster, plan, noise, signals = measured
    low = with_thresholds(plan.config, [stage.thresholds for stage in plan.forecast[:-1]] + [Threshold(30.0)])
    judge = Judge(forecaster, make_plan(forecaster.problem.part(low)), noise, signals)
    judge.check_final()
    assert "it is too low" in judge.failures[0]
