"""Samples of the optimizer's searches for random problems, to which the forecast's constants are fitted."""

import warnings
from typing import NamedTuple

import numpy as np

from benchmarks.fitting import log_uniform
from benchmarks.random_problems import random_problem
from cwslide import InputError
from cwslide.pipeline.planning.completion import complete
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.pipeline.planning.cost.timings import NOMINAL
from cwslide.pipeline.planning.optimize.target import Planner
from cwslide.pipeline.planning.survey import Survey
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.search import tasks
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.studies.pilot import sample_units
from cwslide.stackslide.prediction.survivors import ThresholdedStage

SECONDS = 4.0  # of each search
LEAST_TEMPLATES = 1e10  # of a coherent search of a problem, below which it needs no hierarchy


class Sample(NamedTuple):
    stages: list  # of ThresholdedStage, with the templates of the part that was searched
    counts: list  # of StageCounts
    n_sfts: int
    n_bins: int
    band_seconds: float  # to clean the band and climb its loudest peak


def samples(folder, count):
    """Yield that many samples. Their problems are not among those that benchmarks/planning.py checks."""
    seed = 1000
    while count:
        seed += 1
        with warnings.catch_warnings(action="ignore"):
            try:
                sample = sample_of(random_problem(folder, seed), np.random.default_rng(seed))
            except InputError:
                continue
        if sample:
            count -= 1
            yield sample


def sample_of(config, rng):
    """Return a sample of the best search for a random budget, or None if the problem is too small to need stages."""
    search = config["search"] | {"calibrate": False}
    forecaster = Forecaster(open_problem(config | {"search": search | {"budget": log_uniform(rng, 10, 1e7)}}))
    problem = forecaster.problem
    if forecaster.templates(forecaster.coherent) * problem.scale < LEAST_TEMPLATES:
        return None
    planner = Planner(forecaster, NOMINAL)
    stages, snr = planner.estimated_best(planner.budget)
    targeted = open_problem(config | {"search": search | {"snr": snr}}).config
    plan = complete(forecaster, targeted, stages, forecaster.response(stages[0], True, forecaster.power(snr, None)))

    run = Search(problem, Survey.of(plan), forecaster.reader)
    cleaned = tasks.clean_band(run, problem.typical_index)
    band = tasks.open_band(run, cleaned.recipe)
    units, _ = sample_units(run, band, SECONDS, rng)
    totals = SearchCounts.empty(len(band.stages), 1)
    for unit in units:
        for total, own in zip(totals.stages, unit.stages, strict=True):
            total.add(own)
    leads = tasks.PeaksToClassify(totals.peaks.sorted(), [stage.loudest for stage in totals.stages])
    climbing = tasks.follow_up_band(run, cleaned.recipe, cleaned, leads)[1].seconds

    share = totals.stages[0].templates / plan.forecast[0].templates
    setups = [*plan.setups[:-1], forecaster.coherent]
    hierarchy = []
    for index, (setup, forecast) in enumerate(zip(setups, plan.forecast, strict=True)):
        in_space = forecaster.templates(setup) * problem.scale if index else forecast.templates
        per_candidate = forecaster.workload(setups, index).templates if index else 0.0
        kept_above = forecaster.kept_above(setup, forecast.threshold)
        hierarchy.append(
            ThresholdedStage(
                forecaster.stage(setup, index == 0),
                kept_above,
                in_space * share,
                per_candidate,
                forecast.rescore_threshold,
            )
        )
    return Sample(
        hierarchy, totals.stages, len(forecaster.sft_times.time), problem.typical_bins, cleaned.seconds + climbing
    )
