"""The Monte Carlo runs behind `validate`, on the real kernels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cwslide.demod.whitened import WhitenedSFTs
from cwslide.followup.maximise.frame import template_of
from cwslide.pipeline.search.band import Band
from cwslide.pipeline.search.counts import StageCounts
from cwslide.pipeline.search.unit import MOST_HELD, refine
from cwslide.pipeline.studies.injection.small_search import search_injected
from cwslide.pipeline.studies.injection.trials import Background, Trial, holding
from cwslide.signals.injector import snr_squared
from cwslide.signals.source import Source
from cwslide.stackslide import engine
from cwslide.stackslide.bank.regions import cluster_mismatch, region_between, region_mismatch
from cwslide.stackslide.box import search_box
from cwslide.stackslide.candidates import Candidates, cluster, loudest
from cwslide.stackslide.engine import Outcome, Selection

TAILS = 10.0 ** -np.arange(2, 10)  # the false-alarm rates of one template at which crossings are counted


class NoiseRun(NamedTuple):
    """One search of noise alone. Arrays are [stage] unless marked, and the stages include the follow-up's."""

    templates: np.ndarray
    crossings: np.ndarray
    candidates: np.ndarray
    probed: np.ndarray  # templates searched without regard to the earlier stages
    above: np.ndarray  # [stage, tail]: how many of those exceed each of TAILS; -1 where that is too many to hold
    samples: np.ndarray  # [stage, sample]: sums at random points
    loudest: np.ndarray  # []: the coherent 2F of the loudest outlier that was followed up
    detections: np.ndarray  # []


class Probe(NamedTuple):
    """Templates of one stage that were searched with a low threshold, to count its tails."""

    outcome: Outcome
    floor: float  # that threshold

    def counts_above(self, thresholds: list[float]) -> list[int]:
        """Return how many of the sums exceed each threshold, or -1 for one under which not all were kept."""
        kept = self.outcome.kept
        floor = kept.value[-1] if self.outcome.crossings > len(kept) else self.floor
        return [int(np.sum(kept.value > threshold)) if threshold >= floor else -1 for threshold in thresholds]


def noise_run(background: Background, trial: Trial, share: float, samples: int = 200, regions: int = 20) -> NoiseRun:
    """Search fresh noise, over that share of the first stage.

    Each stage's sum is also taken at `samples` random points, for the bulk of its distribution. Each later stage also
    searches round `regions` random points, for its tails.
    """
    band = trial.injected(background.raw, None, narrow=False)
    plan = band.plan
    templates = plan.forecast[0].templates * background.search.tier_shares[band.index]
    first = _sweep_share(band, templates, share, trial.rng(5))
    crossings = first.outcome.kept[first.outcome.kept.value > plan.forecast[0].threshold]
    first_stage = replace(first.outcome, kept=crossings, crossings=len(crossings))
    searched = search_injected(background.search, band, lambda _: first_stage)
    counts = searched.counts.stages

    rng = trial.rng(4)
    probes = [first]
    for number in range(1, len(band.stages)):
        floor = band.stages[number].segments.noise.threshold(1.001 * TAILS[0])
        count = regions if number < plan.n_stages else 1  # the follow-up's regions hold far more templates
        points = Candidates.of(*band.space.draw(count, rng))
        probes.append(Probe(refine(band, number, points, Selection(floor, MOST_HELD)), floor))
    above = []
    sums = []
    for stage, probe in zip(band.stages, probes, strict=True):
        above.append(probe.counts_above([stage.segments.noise.threshold(tail) for tail in TAILS]))
        sums.append(engine.exact_sums(band.whitened, stage, Candidates.of(*stage.space.draw(samples, rng))))

    return NoiseRun(
        templates=np.array([stage.templates for stage in counts]),
        crossings=np.array([stage.crossings for stage in counts]),
        candidates=np.array([stage.candidates for stage in counts]),
        probed=np.array([probe.outcome.templates for probe in probes]),
        above=np.array(above),
        samples=np.array(sums),
        loudest=np.array(_highest_reach(band, first.outcome.kept, counts, regions)),
        detections=np.array(len(searched.detections)),
    )


def _sweep_share(band: Band, templates: float, share: float, rng: np.random.Generator, parts: int = 8) -> Probe:
    """Run the first stage, of so many templates, over a share of the band that is made of about `parts` random units.

    The threshold is lowered until the crossings would fill a quarter of what a stage can hold.
    """
    stage = band.stages[0]
    forecast = band.plan.forecast[0]
    partition = band.hierarchy.partition
    count = partition.feasible(parts / share) if share < 1 else 1
    units = np.sort(rng.choice(count, max(round(share * count), 1), replace=False)).tolist()
    swept = templates * len(units) / count
    tail = min(MOST_HELD / 4 / swept, TAILS[0])
    floor = min(stage.segments.noise.threshold(tail), forecast.threshold)
    selection = Selection(floor, int(max(MOST_HELD, 3 * swept * forecast.tail)))
    patches = (patch for unit in units for patch in partition.unit(unit, count))
    return Probe(next(engine.sweep_in_batches(band.whitened, stage, selection, patches, np.inf)), floor)


def _highest_reach(band: Band, first: Candidates, counts: list[StageCounts], most: int) -> float:
    """Return the highest last sum that noise reaches, if each stage's loudest go on whether or not they crossed."""
    leads = first[:most]
    for number in range(1, len(band.stages)):
        followed = most if number < band.plan.n_stages else 2
        leads = loudest([counts[number - 1].kept.sorted()[:most], leads], followed)
        leads = refine(band, number, leads, Selection(None, most)).kept
    return float(loudest([leads, counts[-1].loudest], 1).value.max(initial=0))


class SignalRun(NamedTuple):
    """One signal through every stage, whatever the thresholds. Arrays are [stage]."""

    found: np.ndarray  # the sum of the loudest candidate whose region holds it
    exact: np.ndarray  # the sum at its true parameters
    power: np.ndarray  # the SNR squared over all the data that would put as much into the stage


def signal_run(background: Background, trial: Trial) -> SignalRun:
    """Inject a signal into fresh noise, and measure its sums at every stage."""
    band = background.raw
    plan = band.plan
    source, _ = trial.source(band)
    truth = template_of(source)
    whitened = trial.injected(band, source, narrow=True).whitened
    rows = []
    leads = truth
    for number, stage in enumerate(band.stages):
        held = holding(band, number, _candidates_near(band, whitened, number, leads), source)
        exact = float(engine.exact_sums(whitened, stage, truth)[0])
        found = held.value.max(initial=0)
        is_final = plan.config.search.followup and number == len(plan.setups) - 1
        if is_final and len(held):  # the coherent peak is climbed, so it is at least as high as the truth
            found = max(found, exact)
        rows.append((found, exact, _stage_power(band, number, source)))

        # A search follows every candidate that crosses, and a few stand for them here. If none does, the loudest does.
        crossing = int(np.sum(held.value > plan.forecast[number].threshold))
        leads = held[: int(np.clip(crossing, 1, 4))] if len(held) else truth
    return SignalRun(*np.array(rows).T)


def _candidates_near(band: Band, whitened: WhitenedSFTs, number: int, leads: Candidates, most: int = 300) -> Candidates:
    """Return a stage's candidates round some leads, clustered from its `most` loudest templates with no threshold."""
    stage = band.stages[number]
    selection = Selection(None, most)
    radius = cluster_mismatch(stage.setup.mismatch)
    if number == 0:
        box = region_between(stage.bank, 2 * region_mismatch(stage.setup.mismatch, True) + radius, stage.bank)
        nearby = search_box(Slider(whitened, stage, selection), box, leads)
    else:
        nearby = engine.refine(whitened, stage, band.hierarchy.regions[number - 1], selection, leads)
    return cluster(nearby.kept, stage.bank, radius)


def _stage_power(band: Band, number: int, source: Source) -> float:
    """Return the SNR squared over all the data that would put into a stage as much as the source does."""
    times = band.whitened.sft_times
    segments = band.stages[number].segments
    in_stage = snr_squared(source, times.geometry, times.exposure * segments.sft_weights(len(times.time)))
    return in_stage / (segments.share @ segments.noise.weights)
