"""A unit's way through the stages, as in the paper's figure.

A unit is a part of one band's space. Its first stage gives crossings, which are templates whose sum of 2F is over the
threshold. Neighbouring crossings are clustered into candidates. Each later stage searches round the candidates of the
one before, with longer segments. What the last stage leaves are the peaks that `peaks.py` classifies.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from cwslide.compiling import cpu_time
from cwslide.followup.threshold import gate
from cwslide.followup.vetoes.consistency import like_lines
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.search.band import Band
from cwslide.pipeline.search.candidate_limit import (
    BATCH,
    CandidateLimit,
    interval_width,
    limit_of,
    loudest_in_turn,
    number_followed,
)
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.disturbances import Disturbance, left_out
from cwslide.stackslide import engine
from cwslide.stackslide.bank.regions import cluster_mismatch
from cwslide.stackslide.candidates import Candidates, cluster
from cwslide.stackslide.engine import Outcome, Seconds, Selection
from cwslide.stackslide.partition import Patch, refine_batches

MOST_HELD = 20 * BATCH  # crossings of one batch that a stage can hold: 26 MB


def search_unit(band: Band, batches: Iterable[Outcome], record_limit: int, most: int | None = None) -> SearchCounts:
    """Take each batch of the first stage's crossings through all the later stages.

    An injection may first try only the `most` loudest of each stage's candidates: see studies/injection/recovery.py.
    """
    counts = SearchCounts.empty(len(band.stages), record_limit)
    for crossings in batches:
        if band.plan.config.search.toplist:  # its later stages wait for every unit: see top_lists.py
            counts.stages[0].count(crossings)
            counts.stages[0].kept.add(crossings.kept)
            continue
        share = crossings.templates / band.plan.baseline[0].templates
        candidates = select(band, 0, crossings, limit_of(band.plan, 0, share), counts)
        for stage in range(1, len(band.stages)):
            crossings = refine(band, stage, candidates[:most])
            candidates = select(band, stage, crossings, limit_of(band.plan, stage, share), counts)
        if band.plan.config.search.followup:
            counts.peaks.add(candidates)
    return counts


def sweep(band: Band, patches: Iterable[Patch], floor: float = -1.0) -> Iterator[Outcome]:
    """Run the first stage over some patches, in batches in which noise makes at most BATCH crossings at any stage."""
    stage = band.stages[0]
    selection = selection_of(band.plan, 0)
    if band.plan.config.search.toplist:
        return engine.sweep_in_batches(band.whitened, stage, selection._replace(floor=floor), patches, np.inf)
    most_crossings = max(forecast.crossings for forecast in band.plan.baseline)
    templates = BATCH * band.plan.baseline[0].templates / max(most_crossings, 1)
    # A batch holds at least one whole track, however many crossings that has.
    track = min(stage.space.widths[0] / stage.bank.df, stage.demodulator.capacity)
    held = selection.limit + int(2 * track * band.plan.baseline[0].tail)
    return engine.sweep_in_batches(band.whitened, stage, selection._replace(limit=held), patches, templates)


def refine(band: Band, stage: int, candidates: Candidates, selection: Selection | None = None) -> Outcome:
    """Run a later stage round the candidates of the one before."""
    selection = selection or selection_of(band.plan, stage)
    region = band.hierarchy.regions[stage - 1]
    parts: list[Outcome] = []
    for batch in refine_batches(band.stages[stage], region, candidates):
        parts.append(engine.refine(band.whitened, band.stages[stage], region, selection, batch))
        if sum(len(part.kept) for part in parts) > 2 * selection.limit:
            parts = [engine.merge(parts, selection.limit)]
    return engine.merge(parts, selection.limit)


def selection_of(plan: Plan, stage: int) -> Selection:
    """Return which templates a stage keeps as crossings."""
    search = plan.config.search
    forecast = plan.forecast[stage]
    if search.followup and stage == len(plan.setups) - 1:  # a template under the threshold may still climb over it
        return Selection(gate(forecast.threshold, forecast.extra_dof), MOST_HELD)
    if not search.toplist:
        return Selection(forecast.threshold, MOST_HELD, rescore_threshold=forecast.rescore_threshold)
    stated = plan.config.stage[stage].threshold if stage < plan.n_stages else None
    return Selection(stated, search.toplist)


def select(band: Band, stage: int, crossings: Outcome, limit: CandidateLimit, counts: SearchCounts) -> Candidates:
    """Cluster a stage's crossings, and return the candidates that go on. What the limit leaves out is noted."""
    began = cpu_time()
    own = counts.stages[stage]
    width = interval_width(band.space)
    own.count(crossings)
    if crossings.crossings > len(crossings.kept):
        counts.note([Disturbance.of_overflow(stage, band.space, crossings)])

    clustered, unclustered = loudest_in_turn(crossings.kept, limit.crossings, width)
    candidates = cluster(clustered, band.stages[stage].bank, cluster_mismatch(band.stages[stage].setup.mismatch))
    if stage == 0 and len(candidates) > limit.candidates and band.plan.config.search.vetoes:
        is_line = like_lines(band.whitened, band.stages[0], candidates)  # so that a line takes no source's turn
        own.vetoed += int(is_line.sum())
        candidates = candidates[~is_line]
    followed, unfollowed = loudest_in_turn(candidates, number_followed(candidates, limit, width), width)

    counts.note([*left_out(stage, unclustered, width), *left_out(stage, unfollowed, width)])
    own.candidates += len(followed)
    own.kept.add(followed)
    own.seconds = own.seconds.plus(Seconds(total=cpu_time() - began))
    return followed
