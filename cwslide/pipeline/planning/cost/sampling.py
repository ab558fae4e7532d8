"""Measuring a plan by a trial: a few seconds of it, run with the real lattices and kernels on Gaussian noise.

The trial counts each stage's work, and how much of the noise it lets through. It reads no clock, so it gives the
same forecast on every machine.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from cwslide.demod import work as counter
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.pipeline.datasets.coverage import KERNEL_BINS
from cwslide.pipeline.planning.cost.forecast import Forecaster, stage_seconds
from cwslide.pipeline.planning.cost.stage_model import Measurement, region_after
from cwslide.pipeline.planning.cost.timings import NOMINAL
from cwslide.simd import LANES
from cwslide.stackslide import engine
from cwslide.stackslide.bank.regions import Region, cluster_mismatch
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.candidates import Candidates, cluster
from cwslide.stackslide.engine import Outcome, Selection
from cwslide.stackslide.partition import Partition, Patch, refine_batches
from cwslide.stackslide.prediction.statistics import Threshold
from cwslide.stackslide.prediction.workload import Workload
from cwslide.stackslide.stage import Setup, Stage

TRIAL_SECONDS = 4.0  # of the reference machine, in which the first stage passes on a few thousand candidates
_UNITS = 8  # that a trial takes from all over the space, since the cost varies across it
_FEW = 4  # candidates, which are enough to count a stage's work
# Candidates come in groups of about 4, and their estimates scatter by a factor of 2. This is 4 / ln(2)^2.
_DOUBT = 8.3
_MOST_HELD = 200_000  # crossings of a stage


@dataclass
class _Tally:
    """What one stage of a trial has been given, and has done."""

    stage: Stage
    selection: Selection
    room: float  # for more candidates, within its share of the trial's time
    followed: int = 0  # candidates of the stage before
    candidates: int = 0
    outcome: Outcome = field(default_factory=Outcome)

    @property
    def workload(self) -> Workload:
        """Its templates and its work, apart from the work on a screen's crossings, which depends on the thresholds."""
        work = self.outcome.work.astype(float)
        work[counter.CROSSINGS_POLARISED : counter.PAIR_ADDITIONS + 1] = 0
        return Workload(max(self.outcome.templates, 1), work)

    def rescoring_factors(self, expected: np.ndarray) -> list[float]:
        """Return the crossings at each step of its rescoring, over those in the `expected` work."""
        steps = (counter.CROSSINGS_POLARISED, counter.CROSSINGS_PAIRED)
        return [_factor(self.outcome.work[step], expected[step]) for step in steps]

    def clustered(self, outcome: Outcome) -> Candidates:
        """Count an outcome of the stage, and return its candidates."""
        candidates = cluster(outcome.kept, self.stage.bank, cluster_mismatch(self.stage.setup.mismatch))
        self.outcome = engine.merge([self.outcome, outcome], 0)
        self.candidates += len(candidates)
        return candidates

    def follow(self, noise: WhitenedSFTs, region: Region, candidates: Candidates) -> Candidates:
        """Run the stage round as many of the candidates as it has room for, and return its own."""
        by_frequency = np.argsort(candidates.spins[:, 0])  # neighbours share their templates
        followed = candidates[by_frequency[: int(self.room)]]
        self.room -= len(followed)
        self.followed += len(followed)
        batches = refine_batches(self.stage, region, followed)
        parts = [engine.refine(noise, self.stage, region, self.selection, batch) for batch in batches]
        return self.clustered(engine.merge(parts, _MOST_HELD))


def measure(
    forecaster: Forecaster, setups: Sequence[Setup], thresholds: Sequence[Threshold | float], seconds: float
) -> None:
    """Run a trial of about that many seconds, and give the forecaster what it counts in place of its estimates.

    A stage keeps its estimates if even the least part of it would take too long.
    """
    problem = forecaster.problem
    if problem.listed:
        return
    band = problem.bands[problem.typical_index]
    expected = forecaster.without_samples().forecast(setups, len(setups), None, thresholds)
    costs = np.array([stage_seconds(NOMINAL, *pair) for pair in zip(setups, expected, strict=True)])
    allowed = seconds * np.maximum(costs / costs.sum(), 1 / 20)  # of each stage
    tallies = []
    for index, setup in enumerate(setups):
        each = NOMINAL.seconds(expected[index].candidate_work, setup.method)
        kept_above = forecaster.kept_above(setup, expected[index].threshold)
        selection = Selection(kept_above, _MOST_HELD, rescore_threshold=expected[index].rescore_threshold)
        room = 2 * allowed[index] / each if index else 0
        tallies.append(_Tally(forecaster.stage_in(band, setup, index == 0), selection, room))
    first, *later = tallies
    regions = [region_after(one.stage, other.stage, one is first) for one, other in itertools.pairwise(tallies)]

    rng = np.random.default_rng(0)
    noise = white_noise(forecaster, band, rng)
    partition = Partition(first.stage)
    in_band = problem.band_work[problem.typical_index] / problem.scale  # of the whole search's work
    batches = expected[0].work[counter.BATCHES] * in_band
    units, is_whole = _sample_units(partition, costs[0] * in_band, batches, allowed[0], rng)
    draws = 1
    if is_whole:
        draws = _draws(seconds / (costs.sum() * in_band), expected[0].candidates * in_band)
    for patches in units * draws:
        own_noise = jumbled(noise, rng)
        candidates = first.clustered(
            next(engine.sweep_in_batches(own_noise, first.stage, first.selection, patches, np.inf))
        )
        for tally, region in zip(later, regions, strict=True):
            candidates = tally.follow(own_noise, region, candidates)

    if first.outcome.templates:
        templates = first.outcome.templates / draws if is_whole else _count_templates(partition, units, rng)
        in_typical = templates / problem.band_work[problem.typical_index]
        share = first.outcome.templates / expected[0].templates
        crossings = 1.0  # a plain stage's follow exactly from the tail, so only their clusters are in doubt
        if setups[0].rescore:
            crossings = _factor(first.outcome.crossings, share * expected[0].crossings)
        from_crossings = first.outcome.crossings * expected[0].candidates / max(expected[0].crossings, 1e-300)
        clusters = _factor(first.candidates, from_crossings)
        load = first.workload.times(in_typical / first.outcome.templates)
        rescored = first.rescoring_factors(share * np.array(expected[0].work))
        forecaster.measured[None, setups[0]] = Measurement(load, crossings, crossings * clusters, *rescored)
    for index, (tally, region) in enumerate(zip(later, regions, strict=True), 1):
        share = tally.followed / max(expected[index - 1].candidates, 1e-300)
        crossings = _factor(tally.outcome.crossings, share * expected[index].crossings)
        survivors = _factor(tally.candidates, share * expected[index].candidates)
        rescored = tally.rescoring_factors(share * np.array(expected[index].work))
        if tally.followed < _FEW:  # its work is then counted round random templates too
            tally.follow(noise, region, Candidates.of(*band.draw(_FEW, rng)))
        if tally.followed:
            load = tally.workload.times(1 / tally.followed)
            forecaster.measured[setups[index - 1], setups[index]] = Measurement(load, crossings, survivors, *rescored)


def _draws(affordable: float, candidates: float) -> int:
    """Return how many times to run a whole search on new noise, given how many runs are `affordable`.

    A search that is shorter than the trial runs again, up to a few times, if its `candidates` are too few to count.
    """
    enough = _FEW * _DOUBT  # candidates, at which their count outweighs the estimate
    wanted = enough / max(candidates, _FEW)
    return int(np.clip(min(affordable, wanted), 1, _FEW))


def white_noise(forecaster: Forecaster, band: Space, rng: np.random.Generator) -> WhitenedSFTs:
    """Return whitened Gaussian noise in the strip of bins that a band's tracks cross.

    The rows are cut at random from one long series, which is far quicker than drawing each.
    """
    sft_times = forecaster.sft_times
    strip = forecaster.problem.doppler.strip(band)
    n_columns = int(strip.width * sft_times.t_sft) + 2 * (KERNEL_BINS + 3 * LANES)
    first_bins = (strip.middle(sft_times.epoch + sft_times.time) * sft_times.t_sft).astype(np.int64) - n_columns // 2
    series = rng.standard_normal(2**20 + n_columns, np.float32) / np.float32(np.sqrt(2))
    values = sliding_window_view(series, n_columns)[rng.integers(2**20, size=(len(first_bins), 2))]
    lowest = int(first_bins.min())
    return replace(forecaster.whitened, first_bin=lowest, values=values, shifts=first_bins - lowest)


def jumbled(noise: WhitenedSFTs, rng: np.random.Generator) -> WhitenedSFTs:
    """Return new noise, by moving each SFT a few bins at random.

    In a narrow band, one draw of the noise can give twice the candidates of another. So each unit gets its own.
    """
    assert noise.shifts is not None
    return replace(noise, shifts=noise.shifts + rng.integers(-LANES, LANES, len(noise.shifts)))


def _sample_units(
    partition: Partition, whole_seconds: float, batches: float, seconds: float, rng: np.random.Generator
) -> tuple[list[list[Patch]], bool]:
    """Return units from all over a sweep that take about so many `seconds`, and whether they are the whole of it."""
    if whole_seconds / batches > TRIAL_SECONDS:  # for a single cell
        return [], False
    count = partition.feasible(_UNITS * max(whole_seconds / seconds, 1))
    size = int(np.clip(count * seconds / whole_seconds, 1, min(count, 2 * _UNITS)))
    numbers = [int((stratum + rng.random()) * count / size) for stratum in range(size)]
    units = [list(partition.unit(min(number, count - 1), count)) for number in numbers]
    return [patches for patches in units if patches], size == count


def _count_templates(
    partition: Partition, units: list[list[Patch]], rng: np.random.Generator, draws: int = 200
) -> float:
    """Return the templates of a whole sweep, from the tracks at some of the units' places in parts of its box."""
    bank = partition.stage.bank
    patches = list(itertools.chain(*units))
    per_place = []
    for stratum in range(draws):
        box = partition.box(min(int((stratum + rng.random()) / draws * partition.n_boxes), partition.n_boxes - 1))
        points = patches[rng.integers(len(patches))].points
        one = points.take(rng.integers(len(points.place), size=1))
        per_place.append(bank.tracks(one, box).n_bins.sum())
    places = len(partition.tile(0).cell) if partition.n_tiles == 1 else bank.grid.count
    return float(np.mean(per_place)) * places * partition.n_boxes


def _factor(found: int, expected: float) -> float:
    """Return the likeliest factor f on an estimate, given a count. It stays near 1 while that is too small to tell.

    With a Poisson number of groups, and a normal prior on ln f, it is the root of

        found - expected f = _DOUBT ln f.
    """
    expected = max(expected, 1e-30)
    return float(_DOUBT / expected * special.wrightomega(found / _DOUBT + np.log(expected / _DOUBT)))
