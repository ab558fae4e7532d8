"""Cutting a stage's work into independent parts.

A first stage is cut into numbered *units* by a `Partition`. A saved run knows a unit by its number alone, so those cuts
must not change. A later stage is cut into batches of candidates.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cwslide.data.runs import run_bounds
from cwslide.stackslide.bank.grid import Points
from cwslide.stackslide.bank.regions import Region, ball_volume
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.parts import BoxParts
from cwslide.stackslide.stage import MAX_TRACKS, Stage, spin_steps


class Patch(NamedTuple):
    """The first stage's templates at some of its places, with spins in one part of the space's box."""

    box: np.ndarray  # [4, 2], a part of the spins' box
    points: Points
    cell: np.ndarray  # [point]: the number of its coarse cell, increasing


class _Tile(NamedTuple):
    """A tile's points in order of their cell."""

    points: Points
    cell: np.ndarray  # [point]
    # The cost by which release 0.1.0 cut its units, in rough seconds for one part of the box: the running total
    # [point] at the first point of each point's cell, and the whole.
    seconds: np.ndarray
    total: float

    def patch(self, box: np.ndarray, which: slice) -> Patch:
        """Return the patch of some of the tile's points, with spins in `box`."""
        return Patch(box, self.points.take(which), self.cell[which])


class Partition:
    """The division of a first stage's `TemplateBank` into units of work. Each template is in exactly one.

    The bank's places come in `n_tiles` tiles, and the box of spins in `n_boxes` parts. A unit is several pairs of a
    tile and a box, or a share of the coarse cells of one pair.
    """

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.n_tiles = stage.bank.grid.n_tiles
        self.parts = BoxParts(stage)
        self.n_boxes = self.parts.count
        self.tile = lru_cache(maxsize=2)(self._tile)

    def box(self, number: int) -> np.ndarray:
        """Return one part [4, (low, high)] of the box of spins. The lowest frequencies come first."""
        return self.parts.box(number)

    def box_of(self, spins: np.ndarray) -> np.ndarray:
        """Return the number of the part of the box that holds each of some spins [template, 4], or is nearest.

        The spins are those of `TemplateBank.as_listed`.
        """
        return np.array([self.parts.number_of(own) for own in spins])

    def _tile(self, number: int) -> _Tile:
        stage = self.stage
        points = stage.bank.grid.tile(number)
        if not len(points.place):
            return _Tile(points, np.zeros(0, int), np.zeros(0), 0.0)
        steps_in_box = stage.space.widths / stage.parts / spin_steps(stage.bank) + 1
        tracks_per_point = np.prod(steps_in_box[1:])
        most_points = max(int(MAX_TRACKS / tracks_per_point), 1)
        order, cell = stage.coarse.group(points.place)
        # A cell with very many tracks is demodulated more than once, at little cost beside their sums.
        rank_in_cell = np.arange(len(cell)) - np.searchsorted(cell, cell)
        opens_cell = rank_in_cell % most_points == 0
        cell = np.cumsum(opens_cell) - 1

        cell_seconds = len(stage.segments) * (steps_in_box[0] + 1000) * 1.5e-8
        point_seconds = len(stage.segments) * np.prod(steps_in_box) * 2e-11
        seconds = np.cumsum(np.where(opens_cell, cell_seconds, 0) + point_seconds)
        return _Tile(points.take(order), cell, seconds[np.searchsorted(cell, cell)], float(seconds[-1]))

    def feasible(self, wanted: float) -> int:
        """Return a number of units near `wanted` that the stage can be cut into.

        Above the number of pairs of a tile and a box it is a multiple of that, since all pairs are cut alike.
        """
        pairs = self.n_tiles * self.n_boxes
        if wanted <= pairs:
            return max(round(wanted), 1)
        shares = np.ceil(wanted / pairs)
        if self.n_tiles == 1:
            n_cells = int(self.tile(0).cell.max(initial=0)) + 1
            shares = min(shares, n_cells)
        return pairs * int(shares)

    def unit(self, number: int, count: int) -> Iterator[Patch]:
        """Yield the patches of one unit, out of a `feasible` count of them."""
        pairs = self.n_tiles * self.n_boxes
        first_pair = number * pairs // count
        stop_pair = max((number + 1) * pairs // count, first_pair + 1)
        shares = max(count // pairs, 1)
        share = number % shares
        for pair in range(first_pair, stop_pair):
            tile_number, box_number = divmod(pair, self.n_boxes)
            tile = self.tile(tile_number)
            if not len(tile.cell):
                continue
            cell_starts = run_bounds(tile.cell)
            n_cells = len(cell_starts) - 1
            first = cell_starts[share * n_cells // shares]
            stop = cell_starts[(share + 1) * n_cells // shares]
            if first < stop:
                yield tile.patch(self.box(box_number), slice(first, stop))


def patches(stage: Stage) -> Iterator[Patch]:
    """Yield patches that hold each template of a first stage once."""
    return Partition(stage).unit(0, 1)


def region_size(region: Region) -> tuple[float, float]:
    """Return about how many tracks, and how many templates, a region holds at its central place."""
    radii = region.extents / 2
    n = len(radii)
    tracks = ball_volume(n - 1) * np.prod(radii[1:]) + 1
    templates = ball_volume(n) * np.prod(radii) + 1
    return tracks, templates


def refine_batches(stage: Stage, region: Region, candidates: Candidates) -> list[Candidates]:
    """Return the candidates in batches for `engine.refine`.

    They go by frequency, so that regions that overlap are in one batch, which sums their common templates once.
    """
    if not len(candidates):
        return []
    sample = candidates[:: len(candidates) // 8 + 1]
    owner, _ = region.points(sample.place)
    points = len(owner) / len(sample) + 1
    tracks, templates = region_size(region)
    n_sfts = np.sum(np.diff(stage.segments.sfts))
    size = batch_size(points * tracks, points * templates * n_sfts)
    frequency = stage.bank.coordinates(candidates.place, candidates.spins)[:, 0]
    order = np.argsort(frequency, kind="stable")
    return [candidates[batch] for batch in np.array_split(order, math.ceil(len(order) / size))]


def batch_size(tracks: float, template_sfts: float, most_template_sfts: float = 1e10, most: int = 2000) -> int:
    """Return the candidates in a batch, given the tracks and the templates times SFTs that each one takes.

    The tracks bound a batch's memory, and the templates times SFTs bound its time.
    """
    size = min(4 * MAX_TRACKS / tracks, most_template_sfts / template_sfts, most)
    return max(int(size), 1)
