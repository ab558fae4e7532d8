"""The Monte Carlo runs behind `validate`, on the real kernels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cwslide.demod import work as counter
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.followup.maximise.frame import template_of
from cwslide.pipeline.search.band import Band
from cwslide.pipeline.search.counts import StageCounts
from cwslide.pipeline.search.unit import MOST_HELD, refine, selection_of
from cwslide.pipeline.studies.injection.small_search import search_injected
from cwslide.pipeline.studies.injection.trials import Background, Trial, holding
from cwslide.signals.injector import snr_squared
from cwslide.signals.source import Source
from cwslide.stackslide import engine
from cwslide.stackslide.bank.regions import cluster_mismatch, region_between, region_mismatch
from cwslide.stackslide.box import search_box
from cwslide.stackslide.candidates import Candidates, cluster, loudest
from cwslide.stackslide.engine import Outcome, Selection, Slider
from cwslide.stackslide.partition import Patch
from cwslide.stackslide.scorer import Scorer

TAILS = 10.0 ** -np.arange(2, 10)  # the false-alarm rates of one template at which crossings are counted


class NoiseRun(NamedTuple):
    """One search of noise alone. Arrays are [stage] unless marked, and the stages include the follow-up's."""

    templates: np.ndarray
    crossings: np.ndarray
    candidates: np.ndarray
    polarised: np.ndarray  # crossings of a screen that passed the polarisation's threshold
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
    patches, swept = _share_of_sweep(band, share, trial.rng(5))
    first = _probe_sweep(band, patches, templates * swept)
    if plan.setups[0].rescore:
        first_stage = next(
            engine.sweep_in_batches(band.whitened, band.stages[0], selection_of(plan, 0), patches, np.inf)
        )
    else:  # the probe holds them all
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
        polarised=np.array([stage.work[counter.CROSSINGS_PAIRED] for stage in counts]),
        probed=np.array([probe.outcome.templates for probe in probes]),
        above=np.array(above),
        samples=np.array(sums),
        loudest=np.array(_highest_reach(band, first.outcome.kept, counts, regions)),
        detections=np.array(len(searched.detections)),
    )


def _share_of_sweep(band: Band, share: float, rng: np.random.Generator, parts: int = 8) -> tuple[list[Patch], float]:
    """Return the patches of about `parts` random units that make up a share of the band, and their exact share."""
    partition = band.hierarchy.partition
    count = partition.feasible(parts / share) if share < 1 else 1
    units = np.sort(rng.choice(count, max(round(share * count), 1), replace=False)).tolist()
    return [patch for unit in units for patch in partition.unit(unit, count)], len(units) / count


def _probe_sweep(band: Band, patches: list[Patch], templates: float) -> Probe:
    """Run the first stage's plain sums over some patches, which hold about so many templates.

    The threshold is lowered until the crossings would fill a quarter of what a stage can hold.
    """
    stage = band.stages[0]
    forecast = band.plan.forecast[0]
    floor = stage.segments.noise.threshold(min(MOST_HELD / 4 / templates, TAILS[0]))
    if not stage.setup.rescore:
        floor = min(floor, forecast.threshold)
    selection = Selection(floor, int(max(MOST_HELD, 3 * templates * forecast.tail)))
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

    found: np.ndarray  # the sum of the loudest candidate whose region holds it. With rescoring, its `highest_screen`.
    exact: np.ndarray  # the sum at its true parameters
    power: np.ndarray  # the SNR squared over all the data that would put as much into the stage
    rescored: np.ndarray  # the sigmas of its best crossing through the gate, or zero with no rescoring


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
        sigmas = 0.0
        if stage.setup.rescore:
            held, sigmas = _rescored_near(band, whitened, number, leads, source)
        else:
            held = holding(band, number, _candidates_near(band, whitened, number, leads), source)
        exact = float(engine.exact_sums(whitened, stage, truth)[0])
        found = held.value.max(initial=0)
        is_final = plan.config.search.followup and number == len(plan.setups) - 1
        if is_final and len(held):  # the coherent peak is climbed, so it is at least as high as the truth
            found = max(found, exact)
        rows.append((found, exact, _stage_power(band, number, source), sigmas))

        # A search follows every candidate that crosses, and a few stand for them here. If none does, the loudest does.
        crossing = int(np.sum(held.value > plan.forecast[number].threshold))
        leads = held[: int(np.clip(crossing, 1, 4))] if len(held) else truth
    return SignalRun(*np.array(rows).T)


def _search_near(slider: Slider, band: Band, number: int, leads: Candidates) -> Outcome:
    """Return the outcome of a stage round some leads: in its regions, or for the first stage in a box."""
    stage = slider.stage
    if number > 0:
        return engine.search_regions(slider, band.hierarchy.regions[number - 1], leads)
    reach = 2 * region_mismatch(stage.setup.mismatch, True) + cluster_mismatch(stage.setup.mismatch)
    return search_box(slider, region_between(stage.bank, reach, stage.bank), leads)


def _candidates_near(band: Band, whitened: WhitenedSFTs, number: int, leads: Candidates, most: int = 300) -> Candidates:
    """Return a stage's candidates round some leads, clustered from its `most` loudest templates with no threshold."""
    stage = band.stages[number]
    nearby = _search_near(Slider(whitened, stage, Selection(None, most)), band, number, leads)
    return cluster(nearby.kept, stage.bank, cluster_mismatch(stage.setup.mismatch))


def _rescored_near(
    band: Band, whitened: WhitenedSFTs, number: int, leads: Candidates, source: Source
) -> tuple[Candidates, float]:
    """Return a rescored stage's candidates that hold the source, valued by their `highest_screen`, and the best sigmas.

    They are the crossings that pass the plan's gate, or else the one that comes nearest to it.
    """
    stage = band.stages[number]
    screen = band.plan.forecast[number].threshold
    scorer = Scorer(whitened, stage, (stage.segments.noise.mean + screen) / 2)
    _search_near(scorer, band, number, leads)
    crossings, screens, sigmas = scorer.scored()
    held = loudest([holding(band, number, Candidates.of(crossings.place, crossings.spins, screens), source)])
    is_through = screens >= min(screen, held.value.max(initial=0))
    through = holding(band, number, Candidates.of(crossings.place, crossings.spins, sigmas)[is_through], source)
    return cluster(held, stage.bank, cluster_mismatch(stage.setup.mismatch)), float(through.value.max(initial=0))


def _stage_power(band: Band, number: int, source: Source) -> float:
    """Return the SNR squared over all the data that would put into a stage as much as the source does."""
    times = band.whitened.sft_times
    segments = band.stages[number].segments
    in_stage = snr_squared(source, times.geometry, times.exposure * segments.sft_weights(len(times.time)))
    return in_stage / (segments.share @ segments.noise.weights)
