"""Measuring a plan by a trial: a few seconds of it, run with the real lattices and kernels on Gaussian noise.

The trial counts each stage's work, and how much of the noise it lets through. It reads no clock, so it gives the
same forecast on every machine.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cwslide.demod import work as counter
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.pipeline.datasets.coverage import KERNEL_BINS
from cwslide.pipeline.planning.cost.forecast import Forecaster, StageForecast, stage_seconds
from cwslide.pipeline.planning.cost.stage_model import Measurement, region_after
from cwslide.pipeline.planning.cost.timings import NOMINAL
from cwslide.simd import LANES
from cwslide.stackslide import engine
from cwslide.stackslide.bank.regions import Region, cluster_mismatch
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.candidates import Candidates, cluster
from cwslide.stackslide.engine import Outcome, Selection
from cwslide.stackslide.partition import Partition, Patch, refine_batches
from cwslide.stackslide.prediction import workload
from cwslide.stackslide.prediction.workload import Workload
from cwslide.stackslide.stage import Setup, Stage

TRIAL_SECONDS = 4.0  # of the reference machine, in which the first stage passes on a few thousand candidates
_UNITS = 8  # that a trial takes from all over the space, since the cost varies across it
_FEW = 4  # candidates, which say as little of a stage as the estimates do
_MOST_HELD = 200_000  # crossings of a stage


def measure(forecaster: Forecaster, setups: Sequence[Setup], thresholds: Sequence[float], seconds: float) -> None:
    """Run a trial of about that many seconds, and give the forecaster what it counts in place of its estimates.

    A stage keeps its estimates if even the least part of it would take too long.
    """
    problem = forecaster.problem
    if problem.listed:
        return
    expected = forecaster.without_samples().forecast(setups, len(setups), None, thresholds)
    band = problem.bands[problem.typical_index]
    stages = [forecaster.stage_in(band, setup, index == 0) for index, setup in enumerate(setups)]
    selections = [Selection(forecaster.kept_above(*pair), _MOST_HELD) for pair in zip(setups, thresholds, strict=True)]
    rng = np.random.default_rng(0)
    noise = white_noise(forecaster, band, rng)

    costs = np.array([stage_seconds(NOMINAL, *pair) for pair in zip(setups, expected, strict=True)])
    allowed = seconds * np.maximum(costs / costs.sum(), 1 / 20)  # of each stage
    swept = _sweep_sample(noise, stages[0], selections[0], allowed[0], rng)
    candidates = Candidates()
    if swept:
        outcome, band_templates = swept
        candidates = _clustered(outcome, stages[0])
        in_sample = Workload(outcome.templates, outcome.work)
        in_typical = band_templates / outcome.templates / problem.band_work[problem.typical_index]
        # The crossings follow exactly from the tail, so only the clusters are in doubt.
        share = min(outcome.crossings, _MOST_HELD) / max(expected[0].crossings, 1e-300)
        clusters = _factor(len(candidates), share * expected[0].candidates)
        forecaster.measured[None, setups[0]] = Measurement(in_sample.times(in_typical), 1.0, clusters)

    for index in range(1, len(stages)):
        stage = stages[index]
        region = region_after(stages[index - 1], stage, index == 1)
        affordable = int(2 * allowed[index] / NOMINAL.seconds(expected[index].candidate_work, stage.setup.method))
        followed = candidates[np.argsort(candidates.spins[:, 0])[:affordable]]  # neighbours share their templates
        outcome = _refine(noise, stage, region, selections[index], followed)
        candidates = _clustered(outcome, stage)
        factors = _survival(expected[index - 1], expected[index], len(followed), outcome.crossings, len(candidates))
        if len(followed) < min(_FEW, affordable):
            followed = _random_candidates(stages[index - 1], min(_FEW, affordable), rng)
            outcome = _refine(noise, stage, region, selections[index], followed)
        if len(followed):
            each = Workload(max(outcome.templates, 1), outcome.work).times(1 / len(followed))
            forecaster.measured[setups[index - 1], setups[index]] = Measurement(each, *factors)


def white_noise(forecaster: Forecaster, band: Space, rng: np.random.Generator) -> WhitenedSFTs:
    """Return whitened Gaussian noise in the strip of bins that a band's tracks cross.

    The rows are cut at random from one long series, which is far quicker than drawing each.
    """
    sft_times = forecaster.sft_times
    strip = forecaster.problem.doppler.strip(band)
    n_columns = int(strip.width * sft_times.t_sft) + 2 * (KERNEL_BINS + 2 * LANES)
    first_bins = (strip.middle(sft_times.epoch + sft_times.time) * sft_times.t_sft).astype(np.int64) - n_columns // 2
    series = rng.standard_normal(2**20 + n_columns, np.float32) / np.float32(np.sqrt(2))
    values = sliding_window_view(series, n_columns)[rng.integers(2**20, size=(len(first_bins), 2))]
    lowest = int(first_bins.min())
    return replace(forecaster.whitened, first_bin=lowest, values=values, shifts=first_bins - lowest)


def _sweep_sample(
    noise: WhitenedSFTs, stage: Stage, selection: Selection, seconds: float, rng: np.random.Generator
) -> tuple[Outcome, float] | None:
    """Return the outcome of about that many seconds of a sweep, and the number of templates in the whole of it."""
    estimate = workload.of_sweep(stage, noise.sft_times.t_sft)
    whole_seconds = NOMINAL.seconds(estimate.work, stage.setup.method)
    if whole_seconds / estimate.work[counter.BATCHES] > TRIAL_SECONDS or estimate.work[counter.BATCHES] > 1e15:
        return None  # one cell takes too long, or there are too many to number
    partition = Partition(stage)
    count = partition.feasible(_UNITS * whole_seconds / seconds)
    size = int(np.clip(count * seconds / whole_seconds, 1, min(count, _UNITS)))
    patches: list[Patch] = []
    for _ in range(_UNITS):  # again, if all of them lay beyond the edge of the space
        numbers = [int((stratum + rng.random()) * count / size) for stratum in range(size)]
        patches = [patch for number in numbers for patch in partition.unit(min(number, count - 1), count)]
        outcome = next(engine.sweep_in_batches(noise, stage, selection, patches, np.inf))
        if outcome.templates:
            return outcome, outcome.templates if size == count else _count_templates(partition, patches, rng)
    return None


def _count_templates(partition: Partition, patches: Sequence[Patch], rng: np.random.Generator) -> float:
    """Return the templates of a whole sweep, from the tracks at some of the patches' places in parts of its box."""
    bank = partition.stage.bank
    per_place = []
    for stratum in range(20 * _UNITS):
        box = partition.box(int((stratum + rng.random()) / (20 * _UNITS) * partition.n_boxes))
        points = patches[stratum % len(patches)].points
        one = points.take(rng.integers(len(points.place), size=1))
        per_place.append(bank.tracks(one, box).n_bins.sum())
    places = len(partition.tile(0).cell) if partition.n_tiles == 1 else bank.grid.count
    return float(np.mean(per_place)) * places * partition.n_boxes


def _refine(noise: WhitenedSFTs, stage: Stage, region: Region, selection: Selection, centres: Candidates) -> Outcome:
    batches = refine_batches(stage, region, centres)
    return engine.merge([engine.refine(noise, stage, region, selection, batch) for batch in batches], selection.limit)


def _clustered(outcome: Outcome, stage: Stage) -> Candidates:
    return cluster(outcome.kept, stage.bank, cluster_mismatch(stage.setup.mismatch))


def _random_candidates(stage: Stage, count: int, rng: np.random.Generator) -> Candidates:
    places = stage.bank.grid.draw(count, rng)
    _, spins = stage.space.draw(len(places), rng)
    return Candidates.of(places, spins)


def _survival(
    before: StageForecast, own: StageForecast, followed: int, crossings: int, candidates: int
) -> tuple[float, float]:
    """Return the factors on a stage's estimated crossings and candidates, from what `followed` candidates gave."""
    share = followed / max(before.candidates, 1e-300)
    return _factor(crossings, share * own.crossings), _factor(candidates, share * own.candidates)


def _factor(found: int, expected: float) -> float:
    """Return the ratio of a count to its estimate. It stays near 1 while both are only a few."""
    return (found + _FEW / 2) / (expected + _FEW / 2)
