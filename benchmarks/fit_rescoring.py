"""Fit the constants of the planner's models of rescoring to Monte Carlo runs of random stages on random problems.

Run `python -m benchmarks.fit_rescoring`. Its result goes in stackslide/prediction/rescored.py.
"""

import itertools
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

from benchmarks.fitting import log_uniform, rounded
from benchmarks.random_problems import random_problem
from benchmarks.sampled_searches import samples
from cwslide import InputError
from cwslide.pipeline.planning.cost.forecast import Forecaster
from cwslide.pipeline.planning.cost.sampling import jumbled, white_noise
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.stackslide import engine
from cwslide.stackslide.partition import Partition
from cwslide.stackslide.prediction import rescored, statistics
from cwslide.stackslide.prediction.monte_carlo import rescored_monte_carlo
from cwslide.stackslide.prediction.population import SAMPLES
from cwslide.stackslide.prediction.statistics import Threshold
from cwslide.stackslide.scorer import Scorer
from cwslide.stackslide.stage import Stage
from cwslide.stackslide.summing.rescoring import polarised_threshold

STAGES = 45  # that are drawn at random
SEARCHES = 24  # of the optimizer, whose first stages are counted too
TRIALS = 128  # signals in each
DISMISSAL = 0.1
SHARES = (0.3, 0.05, 0.005)  # of the noise through a gate, at which its thresholds are compared
EVERYONE = np.ones(SAMPLES)


class Case(NamedTuple):
    stage: Stage
    power: float  # of a signal that it just finds
    thresholds: Threshold  # for that signal, by Monte Carlo
    screen: float  # at which noise was rescored
    through_gate: float  # the share of the screen's crossings
    quantiles: np.ndarray  # [SHARES] of their pairs' sigmas, or NaN where too few were seen


def random_stage(forecaster, rng):
    """Return a stage of many templates that fits the data, or None."""
    problem = forecaster.problem
    for _ in range(20):
        count = int(log_uniform(rng, 3, 150))
        length = round(log_uniform(rng, 4 * problem.catalog.t_sft, 20 * 86400) / 1800) * 1800
        if not 0 < count * length <= min(problem.duration, 5000 * problem.catalog.t_sft):
            continue
        setup = problem.setup(count, length, log_uniform(rng, 0.15, 1.2), log_uniform(rng, 0.03, 1), "resample")
        stage = forecaster.stage(replace(setup, rescore=True), True)
        if len(stage.segments) > 2 and 1e7 < forecaster.templates(stage.setup) < 1e19:
            return stage
    return None


def rescored_noise(forecaster, stage, screen, rng, wanted=20_000, seconds=1.5):
    """Return the share of a screen's crossings in noise that pass its gate, and the sigmas of their pairs."""
    noise = white_noise(forecaster, stage.space, rng)
    scorer = Scorer(noise, stage, screen)
    scorer.hurdles = scorer.hurdles._replace(polarised=polarised_threshold(stage.segments.noise, screen))
    partition = Partition(stage)
    count = partition.feasible(1e5)
    while scorer.outcome().seconds.total < seconds and len(scorer.scored()[0]) < wanted:
        scorer.whitened = jumbled(noise, rng)
        for patch in itertools.islice(partition.unit(rng.integers(count), count), 1):
            batch = engine.as_batch(stage.bank.tracks(patch.points, patch.box), patch.points, patch.cell)
            for piece in itertools.islice(engine.cell_by_cell(batch, 1e4 / stage.segments.noise.tail(screen)), 2):
                scorer.slide(piece)
    sigmas = scorer.scored()[2]
    return len(sigmas) / (scorer.templates * stage.segments.noise.tail(screen)), sigmas


def responses(stage, power):
    """Return a stage's plain and matched responses, for data that it spans and a demodulator that loses nothing."""
    exact = statistics.exact_response(stage.segments, 1 / stage.segments.share.sum())
    plain = statistics.fitted_response(exact, stage.setup, stage.bank.dimensions, not stage.bank.grid.dimensions, power)
    return plain, rescored.matched_response(exact, stage.segments)


def random_cases(folder):
    """Yield cases. Their problems are not among those that benchmarks/planning.py checks."""
    for seed in itertools.count(2000):
        rng = np.random.default_rng(seed)
        try:
            forecaster = Forecaster(open_problem(random_problem(folder, seed) | {"search": {"snr": 20}}))
            stage = random_stage(forecaster, rng)
        except InputError:
            continue
        if stage is None:
            continue
        noise = stage.segments.noise
        power = 1.2 * (noise.threshold(log_uniform(rng, 1e-9, 1e-4)) - noise.mean)
        matched = responses(stage, power)[1]
        measured = rescored_monte_carlo(forecaster.whitened, stage, matched, power, DISMISSAL, TRIALS, rng)
        thresholds = measured.completed(Threshold(), DISMISSAL, power * EVERYONE, EVERYONE)
        screen = noise.threshold(log_uniform(rng, 3e-4, 3e-2))
        through_gate, sigmas = rescored_noise(forecaster, stage, screen, rng)
        quantiles = [np.quantile(sigmas, 1 - share) if share * len(sigmas) > 30 else np.nan for share in SHARES]
        yield Case(stage, power, thresholds, screen, through_gate, np.array(quantiles))


def signal_errors(fit, cases):
    """Return the fitted thresholds less the measured ones [case, (screen, pairs)], in units of the signal's power."""
    errors = []
    for case in cases:
        model = rescored.rescored_response(*responses(case.stage, case.power), case.stage, False, fit)
        fitted = model.completed(Threshold(), DISMISSAL, case.power * EVERYONE, EVERYONE)
        paired = model.law.at_sigmas(fitted.rescored) - model.law.at_sigmas(case.thresholds.rescored)
        errors.append(np.array([fitted.sum - case.thresholds.sum, paired]) / case.power)
    return np.array(errors)


def noise_errors(fit, cases):
    """Return the logarithms of the fitted shares of noise that pass, over the measured ones."""
    errors = []
    for case in cases:
        for share, sigmas in zip(SHARES, case.quantiles, strict=True):
            if np.isfinite(sigmas):
                fitted = rescored.passing_share(case.stage, Threshold(case.screen, sigmas), fit)
                errors.append(np.log(max(fitted, 1e-300) / (share * case.through_gate)))
    return np.array(errors)


def sweep_errors(fit, searches):
    """Return the same for the first stages of real plans, whose thresholds are far out in the tail."""
    errors = []
    for search in searches:
        first = search.stages[0]
        found = search.counts[0].crossings
        if first.rescore_threshold:
            passing = rescored.passing_share(first.stage, Threshold(first.threshold, first.rescore_threshold), fit)
            errors.append(np.log((first.templates * first.screen_tail * passing + 10) / (found + 10)))
    return np.array(errors)


def report(cases, searches):
    """Print the constants in use and the best ones, each with its scatter."""

    def signals(fit):
        return signal_errors(fit, cases).ravel()

    def noise(fit):
        return np.append(noise_errors(fit, cases), np.tile(sweep_errors(fit, searches), len(SHARES)))

    best = rescored.RESCORING
    for errors, names in [(noise, best._fields[5:]), (signals, best._fields[:5])]:

        def misfit(values, errors=errors, names=names, fit=best):
            return errors(fit._replace(**dict(zip(names, values, strict=True))))

        start = [max(getattr(best, name), 0.01) for name in names]
        values = optimize.least_squares(misfit, start, bounds=(0, np.inf), diff_step=0.03, x_scale=start).x
        best = best._replace(**dict(zip(names, values, strict=True)))
    for name, fit in [("now", rescored.RESCORING), ("fitted", best)]:
        in_power, in_rate = (np.sqrt(np.mean(errors(fit) ** 2)) for errors in (signals, noise))
        print(f"{name}: RescoringFit{rounded(fit, 3)}, scatter {in_power:.1%} in power and {in_rate:.2f} in ln(rate)")
    return best


if __name__ == "__main__":
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        report(list(itertools.islice(random_cases(Path(folder)), STAGES)), list(samples(Path(folder), SEARCHES)))
