"""`validate`: a plan's false-alarm and dismissal rates by Monte Carlo, and a verdict on its thresholds."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cwslide.data.output import refuse_existing
from cwslide.errors import InputError, warn
from cwslide.pipeline.execution.progress import Progress, show_progress
from cwslide.pipeline.execution.study_files import claim_outputs, write_study
from cwslide.pipeline.execution.tasks import Workers
from cwslide.pipeline.execution.workers import start_workers
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.pipeline.planning.description import save_config
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.planning.survey import Survey, make_plan
from cwslide.pipeline.problem.inputs import make_problem, open_problem
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.settings import loading
from cwslide.pipeline.studies.injection.trials import Background, Measure, Trial, run_trials
from cwslide.pipeline.studies.validation.judging import Judge, with_thresholds
from cwslide.pipeline.studies.validation.measurements import NoiseRun, SignalRun, noise_run, signal_run
from cwslide.pipeline.studies.validation.rules import FALSE_FAILURE


class _Request(loading.Section):
    signals: Annotated[int, Field(ge=20, le=1_000_000)]
    noise_runs: Annotated[int, Field(ge=2, le=100_000)]
    noise_seconds: Annotated[float, Field(gt=0)]
    seed: Annotated[int, Field(ge=0)]


def validate(
    config: loading.Config,
    out: str | Path,
    *,
    signals: int = 300,
    noise_runs: int = 12,
    noise_seconds: float = 8.0,
    seed: int = 0,
    threads: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Check a search's thresholds on `signals` injections at its target and `noise_runs` searches of noise.

    If the search is forecast to take over `noise_seconds` of CPU time, each of those covers only a share of it.

    The result's "verdict" is "passed", "failed" or "too few signals to tell". "passed" is false only for the second,
    and "failures" then gives the reasons. A correct plan fails less than once in 1000. It writes validation.json,
    validation.html and corrected.toml, the search with measured thresholds, to the folder `out`.
    """
    sizes = {"signals": signals, "noise_runs": noise_runs, "noise_seconds": noise_seconds, "seed": seed}
    asked = loading.validate(sizes, _Request, "validate")
    began = time.perf_counter()
    problem = _problem_to_validate(config)
    folder = Path(out)
    claim_outputs(folder, "validation", overwrite)
    refuse_existing(folder / "corrected.toml", overwrite)
    with start_workers(threads, scheduler) as workers, show_progress(progress) as bars:
        with bars.step("Planning"):
            plan = make_plan(problem, thorough=True)
        noise, injected = _measure(problem, plan, asked, workers, bars)

    judge = Judge(Forecaster(problem), plan, noise, injected)
    stages = [judge.check_stage(number) for number in range(len(plan.setups))]
    final = judge.check_final() if plan.config.search.followup else None
    save_config(folder / "corrected.toml", with_thresholds(plan.config, judge.corrected_thresholds))
    found = {
        "passed": not judge.failures,
        "verdict": judge.verdict,
        "failures": judge.failures,
        "false_failure_probability": FALSE_FAILURE,
        "signals": asked.signals,
        "noise_runs": asked.noise_runs,
        "searches_of_noise": judge.searches,
        "seed": asked.seed,
        "stages": stages[: plan.n_stages],
        "followup": stages[plan.n_stages :],
        "final": final,
        "warnings": list(plan.warnings),
        "config": plan.to_json()["config"],
        "wall_seconds": time.perf_counter() - began,
    }
    return write_study(folder, "validation", found)


def _problem_to_validate(config: loading.Config) -> Problem:
    """Return the problem of a search that has thresholds to check; of a saved survey, that of its top tier."""
    problem = open_problem(config)
    if problem.listed:
        raise InputError("A list of candidates has no first stage to test. Give the search that made it, with [space].")
    if problem.config.tier:
        top = problem.config.tier[-1]
        problem = problem.part(problem.config.of_tier(top))
        warn(f"Only the top tier, from {top.freq[0]:g} Hz, is validated. For another, give its freq and stages.")
    if problem.config.search.toplist or not problem.config.has_target:
        raise InputError(
            "Validation needs thresholds and their target. Give [search] snr, depth or budget, and no toplist."
        )
    return problem


def _measure(
    problem: Problem, plan: Plan, asked: _Request, workers: Workers, bars: Progress
) -> tuple[NoiseRun, SignalRun]:
    """Make the runs on noise and on signals. Return each kind's arrays, stacked as [run, ...]."""
    # The thresholds are for clean bins, so the trials are not blanked at the listed lines.
    data = problem.config.data.model_copy(update={"lines": None})
    search = Search(make_problem(problem.config.model_copy(update={"data": data}), problem.catalog), Survey.of(plan))
    target = plan.config.search
    measure: Measure = "depth" if target.depth else "snr"

    def stacked(label: str, numbers: range, run: Callable[[Background, Trial], Any]) -> list[np.ndarray]:
        trials = [Trial(asked.seed, measure, target.depth or target.snr or 0, number) for number in numbers]
        advance = bars.bar(label, len(trials))
        results = {}
        for trial, result in run_trials(search, workers, trials, run):
            results[trial] = result
            advance(1)
        by_field = zip(*(results[trial] for trial in trials), strict=True)
        return [np.array(values) for values in by_field]

    band_seconds = plan.seconds() / problem.scale * problem.band_work[problem.typical_index]
    share = min(asked.noise_seconds / band_seconds, 1.0)
    first = 10**7  # beyond any signal's number, so that no noise is used twice
    noise = stacked("Noise", range(first, first + asked.noise_runs), partial(noise_run, share=share))
    signals = stacked("Signals", range(asked.signals), signal_run)
    return NoiseRun(*noise), SignalRun(*signals)
