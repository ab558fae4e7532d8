"""One injection through the real pipeline."""

from dataclasses import asdict
from typing import Any

import numpy as np

from cwslide.followup.detection import PHASE_PARAMETERS, Detection
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.search.block import Block
from cwslide.pipeline.search.block_search import BlockSearch, Findings, selection_of
from cwslide.pipeline.search.units import Runner
from cwslide.pipeline.studies.trials import Trial, as_candidate, holding
from cwslide.signals.source import Source
from cwslide.stackslide.box import search_box
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Outcome
from cwslide.stackslide.regions import region_between, region_mismatch

_SAME_SOURCE = 3.0  # the coherent mismatch within which a detection is of the injection


def recover(block: Block, plan: Plan, trial: Trial, in_box: bool = True) -> dict[str, Any]:
    """Inject, search, and only then compare with the truth."""
    source, snr = trial.source(block)
    injected, runner = trial.injected(block, source, in_box), Runner()
    stage, selection = block.grids.stages[0], selection_of(block.problem, plan, 0)
    reach = region_mismatch(stage.setup.mismatch, is_first=True)
    centre = _displaced(block, source, reach, trial.rng(3))
    # From anywhere within `reach` of the source, this holds every candidate that could lead to it, and their rivals.
    box = region_between(stage.tiling, 5 * reach, stage.tiling)

    def sweep(searched: Block) -> Outcome:
        if in_box:
            return search_box(searched.band, stage, box, selection, centre)
        return runner.sweep(searched, selection)

    findings = BlockSearch(injected, plan, runner, [], one_is_enough=in_box).run(sweep)
    matches = [found for found in findings.detections if _is_of(block, found, source)]
    detection = next((found for found in matches if not found.veto), None)
    lost_at = None if detection else "veto" if matches else _lost_at(block, plan, findings, source)
    return {
        "strength": trial.strength,
        "number": trial.number,
        "source": asdict(source),
        "snr": snr,
        "lost_at": lost_at,
        "other_detections": sum(not found.veto for found in findings.detections) - bool(detection),
        "two_f": detection and detection.two_f,
        "found": detection and asdict(detection.source),
        "pulls": detection and _pulls(detection, source),
    }


def _displaced(block: Block, source: Source, reach: float, rng: np.random.Generator) -> Candidates:
    """A point spread evenly over all that lie within `reach` of the source."""
    tiling, truth = block.grids.stages[0].tiling, as_candidate(source)
    n_free, step = len(tiling.free), rng.normal(size=tiling.dimensions)
    step *= np.sqrt(reach) * rng.random() ** (1 / len(step)) / np.linalg.norm(step)
    sky = truth.sky
    if len(step) > n_free:
        plane, side = tiling.grid.chart.to_plane(sky)
        sky = tiling.grid.chart.to_sky(plane + step[n_free:], side)[0]
    return Candidates.of(sky, tiling.spins_at(sky, tiling.coordinates(truth.sky, truth.spins) + step[:n_free]))


def _is_of(block: Block, detection: Detection, source: Source) -> bool:
    found = as_candidate(detection.source)
    return bool(
        block.grids.stages[-1].tiling.distances(found.sky, found.spins, source.sky, source.spins)[0] < _SAME_SOURCE
    )


def _lost_at(block: Block, plan: Plan, findings: Findings, source: Source) -> str | None:
    """The first stage that left no candidate at the source. With no follow-up, passing the last is success."""
    for step, result in enumerate(findings.steps[: plan.n_stages]):
        if not len(holding(block, step, result.found.kept, source)):
            return "veto" if len(holding(block, step, result.vetoed, source)) else f"stage {step + 1}"
    return "follow-up" if plan.config.search.followup else None


def _pulls(detection: Detection, source: Source) -> dict[str, float]:
    """Each searched parameter's error in units of its stated uncertainty."""
    offsets = {name: getattr(detection.source, name) - getattr(source, name) for name in PHASE_PARAMETERS}
    offsets["alpha"] = (offsets["alpha"] + np.pi) % (2 * np.pi) - np.pi
    return {name: offsets[name] / error for name, error in detection.errors.items() if error > 0}
