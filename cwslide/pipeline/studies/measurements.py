"""The Monte Carlo runs behind `validate`, on the real kernels."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.search.block import Block
from cwslide.pipeline.search.block_search import BlockSearch, selection_of
from cwslide.pipeline.search.units import Runner, sweep_units
from cwslide.pipeline.studies.trials import Trial, as_candidate, holding
from cwslide.signals.injector import snr_squared
from cwslide.stackslide import engine
from cwslide.stackslide.box import search_box
from cwslide.stackslide.candidates import Candidates, cluster, loudest
from cwslide.stackslide.engine import Outcome, Selection
from cwslide.stackslide.regions import cluster_mismatch, region_between, region_mismatch

TAILS = 10.0 ** -np.arange(2, 10)  # at which crossings are counted
_MOST_VALUES = 200_000  # crossings held for that
_SAMPLES = 200  # independent templates in each run, for the bulk of a distribution
_PROBES = 20  # regions round random points in each run, for the tails of the later stages
_NEARBY = Selection(None, 300)


class NoiseRun(NamedTuple):
    """One noise-only search. Arrays are [step, ...]."""

    templates: np.ndarray
    crossings: np.ndarray
    candidates: np.ndarray
    probed: np.ndarray  # templates searched without regard to the earlier stages
    above: np.ndarray  # [step, tail]: how many of those exceed each of TAILS; -1 where that is too many to hold
    samples: np.ndarray  # [step, _SAMPLES]: sums at random points
    loudest: np.ndarray  # []: the coherent 2F of the loudest outlier that was followed up
    detections: np.ndarray  # []


def noise_run(block: Block, plan: Plan, trial: Trial, share: float) -> NoiseRun:
    """Search fresh noise, over that share of the first stage's units."""
    block, runner, rng = trial.injected(block, None, False), Runner(), trial.rng(4)
    stages, wanted = block.grids.stages, selection_of(block.problem, plan, 0)
    count = sum(1 for _ in sweep_units(block, wanted))
    chosen = set(trial.rng(5).permutation(count)[: max(round(share * count), 1)].tolist())
    swept = plan.forecast[0].templates / block.problem.scale * len(chosen) / count
    lowest = min(
        stages[0].segments.noise.threshold(min(_MOST_VALUES / 2 / swept, TAILS[0])), plan.forecast[0].threshold
    )
    wide = Selection(lowest, max(_MOST_VALUES, wanted.limit))
    probes = [runner.gather(block, 0, (u for i, u in enumerate(sweep_units(block, wide)) if i in chosen), wide)]
    crossing = probes[0].kept[probes[0].kept.value > plan.forecast[0].threshold]
    first = replace(probes[0], kept=crossing, crossings=len(crossing))
    findings = BlockSearch(block, plan, runner, []).run(lambda searched: first)

    floors = [lowest]
    for step in range(1, len(stages)):
        floors.append(stages[step].segments.noise.threshold(1.001 * TAILS[0]))
        points = Candidates.of(*stages[0].space.draw(_PROBES if step < plan.n_stages else 1, rng))
        probes.append(runner.refine(block, step, Selection(floors[-1], _MOST_VALUES), points))
    found = [step.found for step in findings.steps]
    # The follow-up of the loudest candidates, whether or not they crossed, shows how high noise reaches.
    outliers = probes[0].kept[:20]
    for step in range(1, len(stages)):
        led = loudest([found[step - 1].kept[:20], outliers], 20 if step < plan.n_stages else 2)
        outliers = runner.refine(block, step, Selection(None, 20), led).kept
    return NoiseRun(
        np.array([step.templates for step in found]),
        np.array([step.crossings for step in found]),
        np.array([len(step.kept) for step in found]),
        np.array([probe.templates for probe in probes]),
        np.array(
            [
                _above(probe, floor, stage.segments.noise.threshold)
                for probe, floor, stage in zip(probes, floors, stages, strict=True)
            ]
        ),
        np.array(
            [engine.exact_sums(block.band, stage, Candidates.of(*stage.space.draw(_SAMPLES, rng))) for stage in stages]
        ),
        np.array(loudest([outliers, found[-1].loudest], 1).value.max(initial=0)),
        np.array(sum(not detection.veto for detection in findings.detections)),
    )


def _above(probe: Outcome, floor: float, threshold_of: Callable[[float], float]) -> list[int]:
    floor = probe.kept.value[-1] if probe.crossings > len(probe.kept) else floor
    return [int(np.sum(probe.kept.value > level)) if level >= floor else -1 for level in map(threshold_of, TAILS)]


class SignalRun(NamedTuple):
    """One signal through every step, whatever the thresholds. Arrays are [step]."""

    found: np.ndarray  # the loudest candidate whose region holds it
    exact: np.ndarray  # the sum at its true parameters
    power: np.ndarray  # the SNR squared over all the data that would put as much into the step


def signal_run(block: Block, plan: Plan, trial: Trial) -> SignalRun:
    source, _ = trial.source(block)
    truth, schedule = as_candidate(source), block.band.schedule
    band, rows = trial.injected(block, source, True).band, []
    leads = truth
    for step, stage in enumerate(block.grids.stages):
        absorbs = cluster_mismatch(stage.setup.mismatch)
        if step:
            nearby = engine.refine(band, stage, block.grids.regions[step - 1], _NEARBY, leads)
        else:
            box = region_between(stage.tiling, 2 * region_mismatch(stage.setup.mismatch, True) + absorbs, stage.tiling)
            nearby = search_box(band, stage, box, _NEARBY, truth)
        held = holding(block, step, cluster(nearby.kept, stage.tiling, absorbs), source)
        exact = float(engine.exact_sums(band, stage, truth)[0])
        # The coherent peak is climbed, so it is at least as high as the truth.
        climbs = plan.config.search.followup and step == len(plan.setups) - 1
        found = held.value.max(initial=exact if climbs and len(held) else 0)
        # A search follows every candidate that crosses; below the threshold, the loudest stands for them.
        leads = held[: max(np.sum(held.value > plan.forecast[step].threshold), 1)][:4] if len(held) else truth
        weights = stage.segments.sft_weights(len(schedule.time))
        power = snr_squared(source, schedule.geometry, schedule.exposure * weights)
        rows.append((found, exact, power / (stage.segments.share @ stage.segments.noise.weights)))
    return SignalRun(*np.array(rows).T)
