"""One injection through the real pipeline."""

from typing import Any

import numpy as np

from cwslide.followup.detection import Finding
from cwslide.followup.frame import template_of
from cwslide.followup.peak import offsets_of, phase_parameters
from cwslide.pipeline.search.block import Block
from cwslide.pipeline.search.sources import Census
from cwslide.pipeline.search.unit import selection_of
from cwslide.pipeline.search.whole_block import search_from, search_whole
from cwslide.pipeline.studies.trials import Trial, holding
from cwslide.signals.source import Source
from cwslide.stackslide.box import search_box
from cwslide.stackslide.candidates import Candidates, loudest
from cwslide.stackslide.engine import Outcome
from cwslide.stackslide.regions import region_between, region_mismatch

_SAME_SOURCE = 3.0  # the coherent mismatch within which a detection is of the injection


def is_detected(block: Block, trial: Trial, source: Source) -> bool:
    """Whether an injection makes a detection. That is quicker to tell than at which of its peaks."""
    injected = trial.injected(block, source, narrow=True)
    census = search_from(injected, [box_round(injected, trial, source)], one_is_enough=True, seeks_rivals=False)
    if not block.plan.config.search.followup:
        return _lost_at(census, source) is None
    return any(found.is_detection for found in census.findings)


def recover(block: Block, trial: Trial, in_box: bool = True) -> dict[str, Any]:
    """Inject, search, and only then compare with the truth."""
    source, snr = trial.source(block)
    injected = trial.injected(block, source, in_box)
    census = search_from(injected, [box_round(injected, trial, source)], True) if in_box else search_whole(injected)
    matches = [found for found in census.findings if is_of(block, found, source)]
    detection = next((found for found in matches if found.is_detection), None)
    lost_at = None if detection else "veto" if any(found.veto for found in matches) else _lost_at(census, source)
    return {
        "strength": trial.strength,
        "number": trial.number,
        "source": source.record,
        "snr": snr,
        "lost_at": lost_at,
        "other_detections": sum(found.is_detection for found in census.findings) - bool(detection),
        "two_f": detection and detection.two_f,
        "found": detection and detection.source.record,
        "pulls": detection and _pulls(detection, source),
    }


def box_round(block: Block, trial: Trial, source: Source) -> Outcome:
    """The first stage, round a point near the source."""
    stage = block.grids.stages[0]
    reach = region_mismatch(stage.setup.mismatch, is_first=True)
    # From anywhere within `reach` of the source, this holds every candidate that could lead to it, and their rivals.
    box, centre = region_between(stage.tiling, 5 * reach, stage.tiling), _displaced(block, source, reach, trial.rng(3))
    return search_box(block.band, stage, box, selection_of(block.plan, 0), centre)


def _displaced(block: Block, source: Source, reach: float, rng: np.random.Generator) -> Candidates:
    """A point spread evenly over all that lie within `reach` of the source."""
    tiling, truth = block.grids.stages[0].tiling, template_of(source)
    n_free, step = len(tiling.free), rng.normal(size=tiling.dimensions)
    step *= np.sqrt(reach) * rng.random() ** (1 / len(step)) / np.linalg.norm(step)
    place = tiling.grid.displaced(truth.place, step[n_free:])
    return Candidates.of(place, tiling.spins_at(place, tiling.coordinates(truth.place, truth.spins) + step[:n_free]))


def is_of(block: Block, finding: Finding, source: Source) -> bool:
    """A peak counts if it is at the source, or if one that it cannot be told from is."""
    peaks = loudest(map(template_of, [finding.source, *(rival.source for rival in finding.rivals)]))
    distances = block.grids.stages[-1].tiling.distances(peaks.place, peaks.spins, source.place, source.spins)
    return bool(distances.min() < _SAME_SOURCE)


def _lost_at(census: Census, source: Source) -> str | None:
    """The first stage that left no candidate at the source. With no follow-up, passing the last is success."""
    block = census.block
    for step, found in enumerate(census.tally.steps[: block.plan.n_stages]):
        if not len(holding(block, step, found.kept.sorted(), source)):
            return "veto" if len(holding(block, step, found.lines.sorted(), source)) else f"stage {step + 1}"
    return "follow-up" if block.plan.config.search.followup else None


def _pulls(detection: Finding, source: Source) -> dict[str, float]:
    """Each searched parameter's error in units of its stated uncertainty."""
    offsets = zip(
        phase_parameters(bool(source.asini)), offsets_of(template_of(detection.source), source)[0], strict=True
    )
    searched = {name: error for name, error in detection.errors.items() if error > 0 and name not in ("ecc", "argp")}
    return {name: float(offset) / searched[name] for name, offset in offsets if name in searched}
