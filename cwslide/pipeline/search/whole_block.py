"""A block's search in one call and in memory, for the studies, which make many."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from cwslide.followup.scouting import scout
from cwslide.pipeline.search.block import Block
from cwslide.pipeline.search.sieve import Sieve
from cwslide.pipeline.search.sources import FIRST_SECONDS, Census
from cwslide.pipeline.search.tally import Tally
from cwslide.pipeline.search.unit import follow, list_loudest, refine, sweep
from cwslide.stackslide.engine import Outcome
from cwslide.stackslide.partition import patches


def search_whole(block: Block, documents: bool = False) -> Census:
    """Scouting, every stage over the whole space, and the sources."""
    problem, search = block.search.problem, block.plan.config.search
    scouted = scout(block.data, problem.space, problem.doppler.wings(block.space), search.vetoes, search.followup)
    block = block.with_data(scouted.residual)
    crossings = sweep(block, patches(block.grids.stages[0]))
    census = Census(block, _listed(block, crossings) if search.toplist else _followed(block, crossings), documents)
    census.run(scouted.findings)
    return census


def search_from(
    block: Block, crossings: Iterable[Outcome], one_is_enough: bool = False, seeks_rivals: bool = True
) -> Census:
    """All that follows the first stage."""
    census = Census(
        block, _followed(block, crossings), documents=False, one_is_enough=one_is_enough, seeks_rivals=seeks_rivals
    )
    census.run()
    return census


def _followed(block: Block, crossings: Iterable[Outcome]) -> Tally:
    tally = Tally.empty(len(block.plan.setups), block.search.record_limit)
    sieve = Sieve(block, tally, FIRST_SECONDS, np.inf)
    follow(sieve, 0, map(partial(sieve, 0), crossings))
    return tally


def _listed(block: Block, crossings: Iterable[Outcome]) -> Tally:
    tally, follows_up = list_loudest(block, 0, crossings), block.plan.config.search.followup
    for step in range(1, len(tally.steps) - follows_up):
        outcomes = refine(block, step, [tally.steps[step - 1].kept.sorted()])
        tally.steps[step] = list_loudest(block, step, outcomes).steps[step]
    if follows_up:
        tally.steps[-2].waiting.add(tally.steps[-2].kept.sorted())
    return tally
