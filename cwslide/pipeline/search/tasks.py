"""The tasks that workers run. Each depends only on its arguments, and returns a record for the journal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import TypeAdapter

from cwslide.data.runs import true_runs
from cwslide.errors import InputError
from cwslide.followup.detection import Finding
from cwslide.followup.peak import Peak
from cwslide.followup.residual import Cleaning
from cwslide.pipeline.search import old_runs
from cwslide.pipeline.search.block import Block, Search
from cwslide.pipeline.search.following import follow_unit
from cwslide.pipeline.search.sources import Census
from cwslide.pipeline.search.tally import Tally
from cwslide.pipeline.search.unit import BATCH, list_loudest, refine, search_unit, sweep
from cwslide.pipeline.settings.display import Record
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Outcome

_SHORTEST_UNIT, _LONGEST_UNIT, _FEWEST_UNITS = 0.01, 600.0, 12  # nominal seconds, and their number in a search
_RECORDED_SHARE = 0.002  # of the SFTs, under which a blanked bin is not listed


@dataclass(frozen=True)
class Recipe:
    """How a worker makes a block ready for its units."""

    index: int
    digest: str  # of its data
    units: int
    cleaning: Cleaning


@dataclass(frozen=True)
class Scouting:
    recipe: Recipe
    findings: tuple[Finding, ...]
    seconds: float
    sqrt_sn: float


@dataclass(frozen=True)
class Settled:
    """A block's outcome."""

    findings: tuple[Finding, ...]
    unreached: tuple[Finding, ...]  # as in `Census`
    loudest: Peak | None  # of the peaks under the final threshold
    blanked: list[Record]


SCOUTING, SETTLED = TypeAdapter(Scouting), TypeAdapter(Settled)


def scout_block(search: Search, index: int) -> Scouting:
    with search.whole_blocks:
        block = search.block(index)
        found = search.problem.scouted(block.space, block.data)
    # Units grow as the root of the search: many for the workers to share, and few enough for one driver.
    size = np.clip(min(np.sqrt(search.seconds) / 4, search.seconds / _FEWEST_UNITS), _SHORTEST_UNIT, _LONGEST_UNIT)
    units = old_runs.count_units(block.grids.tiles) if search.is_old else count_units(block, size)
    recipe = Recipe(index, block.digest, units, found.residual.cleaning)
    return Scouting(recipe, found.findings, found.seconds, found.residual.band.schedule.sqrt_sn)


def count_units(block: Block, seconds: float) -> int:
    """That each take about so long."""
    if block.search.problem.listed:
        return int(np.clip(block.seconds / seconds, 1, len(block.search.problem.listed_by_block[block.index])))
    return block.grids.tiles.feasible(block.seconds / seconds)


def run_unit(search: Search, recipe: Recipe, number: int, saved: Outcome | None = None, floor: float = -1.0) -> Tally:
    """`saved` is its first stage, if release 0.1.0 did that. Nothing under `floor` can make a top list."""
    block = ready(search, recipe)
    # That was done on the data as they were, so it has to be done again where what was since taken out had flooded it.
    expected = saved.templates * block.plan.forecast[0].tail if saved else 0
    if saved and recipe.cleaning and (block.plan.config.search.toplist or saved.crossings > 4 * expected + BATCH):
        saved = None
    return search_tile(block, number, recipe.units, saved, floor)


def search_tile(block: Block, number: int, count: int, saved: Outcome | None = None, floor: float = -1.0) -> Tally:
    if block.search.problem.listed:
        return follow_unit(block, number, count)
    tiles = block.grids.tiles
    if saved:
        crossings = iter([saved])
    else:
        crossings = sweep(
            block, [old_runs.unit(tiles, number)] if block.search.is_old else tiles.unit(number, count), floor
        )
    if block.plan.config.search.toplist:
        return list_loudest(block, 0, crossings)
    return search_unit(block, crossings, number, count)


def refine_list(search: Search, recipe: Recipe, step: int, candidates: Candidates) -> Tally:
    """A later step, round part of the top list of the one before."""
    block = ready(search, recipe)
    return list_loudest(block, step, refine(block, step, [candidates]))


def settle_block(
    search: Search, scouting: Scouting, left: Tally, nearby: Sequence[Candidates]
) -> tuple[Settled, Tally]:
    """`left` is what its units left open, and `nearby` are the peaks and sources of the blocks round it."""
    recipe = scouting.recipe
    with search.whole_blocks:
        block = ready(search, recipe)
        if any(len(step.waiting.sorted()) for step in left.steps):
            for peaks in nearby:
                left.steps[-1].waiting.add(peaks)
        census = Census(block, left)
        census.run(scouting.findings, lambda cleaned, number: search_tile(cleaned, number, recipe.units), recipe.units)
    top = max(census.misses, key=lambda peak: peak.two_f, default=None)
    return Settled(tuple(census.findings), tuple(census.unreached), top, _blanked(census.block)), census.tally


def ready(search: Search, recipe: Recipe) -> Block:
    block = search.block(recipe.index, recipe.cleaning)
    if block.digest != recipe.digest:
        low, high = block.space.spins[0]
        raise InputError(
            f"The data from {low:g} to {high:g} Hz are not those that this run began with. Restore them on every "
            "machine, or pass --overwrite to start again."
        )
    return block


def _blanked(block: Block) -> list[Record]:
    """Where lines were taken out, and in what share of the SFTs. Each bin counts in only one block."""
    blocks, band, bands = block.search.problem.blocks, block.band, list[Record]()
    low, high = np.where([block.index == 0, block.index == len(blocks) - 1], [0, np.inf], block.space.spins[0])
    for index, sfts in enumerate(block.data.data) if band.hidden is not None else ():
        assert band.hidden is not None
        freq, share = sfts.header.freq, band.hidden[band.schedule.detector == index].mean(axis=0)
        for first, stop in true_runs((share > _RECORDED_SHARE) & (low <= freq) & (freq < high)):
            where = {"detector": sfts.header.detector, "freq": [float(freq[first]), float(freq[stop - 1])]}
            bands.append(where | {"share": float(share[first:stop].mean())})
    return bands
