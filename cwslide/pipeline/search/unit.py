"""The search of a unit: a tile of the space, through every stage and the coherent search, as in the paper's figure.

The steps are chained generators of batches, so the memory does not depend on how many candidates there are.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from cwslide.followup.threshold import gate
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.search.block import Block
from cwslide.pipeline.search.sieve import Sieve
from cwslide.pipeline.search.tally import SIDE_LOBES, Pile, StepTally, Tally
from cwslide.stackslide import engine
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Outcome, Selection
from cwslide.stackslide.partition import Patch, refine_batches

BATCH = 20_000  # crossings that are clustered together
_MOST_HELD = 20 * BATCH
_MOST_COHERENT = 200  # templates kept from one batch of the coherent search
_SPARE = 0.5  # of a unit's time, which each step may spend on candidates that noise does not explain
_RECORD, _WAITING = 1_000_000, 50_000  # candidates that a search's units return for the record, and a block's leave


def search_unit(block: Block, crossings: Iterable[Outcome], number: int, count: int) -> Tally:
    """Unit `number` of the block's `count`, from its first stage's crossings."""
    sieve = Sieve(block, _tally_for(block, count), _SPARE * block.seconds / count, max(_WAITING / count, 20), number)
    follow(sieve, 0, map(partial(sieve, 0), crossings))
    return sieve.tally


def follow(sieve: Sieve, step: int, candidates: Iterable[Candidates]) -> None:
    """Take a step's candidates through all the later ones. The sieve keeps the books."""
    for later in range(step + 1, len(sieve.block.grids.stages)):
        crossings = refine(sieve.block, later, candidates)  # round each candidate, with longer segments
        candidates = map(partial(sieve, later), crossings)  # cluster what is over the threshold
    for _ in candidates:
        pass


def sweep(block: Block, patches: Iterable[Patch], floor: float = -1.0) -> Iterator[Outcome]:
    """The first stage, in batches of which noise makes about BATCH crossings. `floor` is a top list's."""
    stage, tail = block.grids.stages[0], block.plan.forecast[0].tail
    if block.plan.config.search.toplist:
        return engine.sweep_in_batches(
            block.band, stage, selection_of(block.plan, 0)._replace(floor=floor), patches, np.inf
        )
    longest = int(2 * tail * min(stage.space.widths[0] / stage.tiling.df, stage.demodulator.capacity))  # one track's
    selection = Selection(block.plan.forecast[0].threshold, _MOST_HELD + longest)
    return engine.sweep_in_batches(block.band, stage, selection, patches, min(BATCH / max(tail, 1e-300), 1e18))


def refine(
    block: Block, step: int, candidates: Iterable[Candidates], wanted: Selection | None = None
) -> Iterator[Outcome]:
    """A later step, round the candidates of the one before, in batches of about BATCH crossings."""
    stage, region = block.grids.stages[step], block.grids.regions[step - 1]
    wanted, count = wanted or selection_of(block.plan, step), 0
    parts: list[Outcome] = []
    for some in candidates:
        for batch in refine_batches(stage, region, some):
            parts.append(engine.refine(block.band, stage, region, wanted, batch))
            count += len(parts[-1].kept) + BATCH // 500  # so that even empty outcomes do not pile up
            if count >= BATCH:
                yield engine.merge(parts, None)
                parts, count = [], 0
    if parts:
        yield engine.merge(parts, None)


def selection_of(plan: Plan, step: int) -> Selection:
    search, threshold = plan.config.search, plan.forecast[step].threshold
    if search.followup and step == len(plan.setups) - 1:
        return Selection(gate(threshold, plan.forecast[step].extra_dof), _MOST_COHERENT)
    if not search.toplist:
        return Selection(threshold, _MOST_HELD)
    return Selection(plan.config.stage[step].threshold if step < plan.n_stages else None, search.toplist)


def list_loudest(block: Block, step: int, outcomes: Iterable[Outcome]) -> Tally:
    """For a top list, whose next step has to wait for all of this one."""
    tally = Tally.empty(len(block.plan.setups), block.search.record_limit)
    for outcome in outcomes:
        tally.steps[step].count(outcome)
        tally.steps[step].kept.add(outcome.kept)
    return tally


def _tally_for(block: Block, count: int) -> Tally:
    """A unit's share of the record. Side lobes get little of it."""
    limit, part = block.search.record_limit, block.search.tier_shares[block.index] / count
    shares = (
        part * min(max(2 * limit, _RECORD / len(block.search.survey.plans)), 8 * step.candidates + SIDE_LOBES)
        for step in block.plan.forecast
    )
    return Tally([StepTally(Pile(int(np.clip(share, min(3, limit), limit)))) for share in shares])
