"""Cutting a stage into independent units. Saved runs depend on these cuts: see `cwslide.pipeline.search.store`."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cwslide.data.runs import run_bounds
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.regions import Region, ball_volume
from cwslide.stackslide.sky import SkyPoints
from cwslide.stackslide.stage import MAX_TRACKS, Stage, spin_steps

_UNIT_SFT_BINS = 3e8  # templates times SFTs in a unit of refinement


class SweepUnit(NamedTuple):
    box: np.ndarray  # [4, 2], a part of the spins' box
    points: SkyPoints
    cell: np.ndarray  # [point], increasing


def _boxes(stage: Stage) -> Iterator[np.ndarray]:
    """The parts of the spins' box, the lowest frequencies first."""
    edges = [
        np.linspace(low, high, count + 1) for (low, high), count in zip(stage.space.spins, stage.parts, strict=True)
    ]
    return map(np.array, itertools.product(*map(itertools.pairwise, edges)))


def sweep_units(stage: Stage) -> Iterator[SweepUnit]:
    """The whole space as units that share no template. They are made as they are needed."""
    per_part = stage.space.widths / stage.parts / spin_steps(stage.tiling) + 1
    most_points = max(int(MAX_TRACKS / np.prod(per_part[1:])), 1)
    # Rough seconds. Units grow with the search: many for the threads to share, and not too many to save.
    cell_seconds = len(stage.segments) * (per_part[0] + 1000) * 1.5e-8
    point_seconds = len(stage.segments) * np.prod(per_part) * 2e-11
    for tile in stage.tiling.grid.tiles():
        order, cell = stage.coarse.group(tile.sky)
        # A cell with very many tracks is demodulated more than once, at little cost beside their sums.
        opens = (np.arange(len(cell)) - np.searchsorted(cell, cell)) % most_points == 0
        cell, seconds = np.cumsum(opens) - 1, np.cumsum(opens * cell_seconds + point_seconds)
        size = np.clip(np.sqrt(seconds[-1] * np.prod(stage.parts)) / 15, 0.03, 60)
        unit = (seconds[np.searchsorted(cell, cell)] // size).astype(int)
        for box in _boxes(stage):
            for first, stop in itertools.pairwise(run_bounds(unit)):
                yield SweepUnit(box, tile.take(order[first:stop]), cell[first:stop])


def region_size(region: Region) -> tuple[float, float]:
    """Roughly, the tracks and the templates at the fullest sky point of a region."""
    extents = region.extents / 2
    n = len(extents)
    return ball_volume(n - 1) * np.prod(extents[1:]) + 1, ball_volume(n) * np.prod(extents) + 1


def refine_units(stage: Stage, region: Region, candidates: Candidates) -> list[Candidates]:
    """Batches of candidates. They go by frequency, so that regions that overlap are in one batch."""
    if not len(candidates):
        return []
    sample = candidates[:: len(candidates) // 8 + 1]
    points = len(region.sky_points(sample.sky)[0]) / len(sample) + 1
    tracks, templates = region_size(region)
    n_sfts = np.sum(np.diff(stage.segments.sfts))
    size = min(MAX_TRACKS / (points * tracks), _UNIT_SFT_BINS / (points * templates * n_sfts) * 8, 2000)
    order = np.argsort(stage.tiling.coordinates(candidates.sky, candidates.spins)[:, 0], kind="stable")
    return [candidates[batch] for batch in np.array_split(order, -(-len(order) // max(int(size), 1)))]
