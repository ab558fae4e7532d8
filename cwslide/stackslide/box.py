"""The part of a first stage's sweep that lies round one point."""

import itertools

import numpy as np

from cwslide.demod.band import Band
from cwslide.stackslide import lattice
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.coarse import Batch
from cwslide.stackslide.engine import Outcome, Selection, Slider, as_batch
from cwslide.stackslide.regions import Region
from cwslide.stackslide.sky import SkyPoints
from cwslide.stackslide.stage import Stage

_PROBES = 2 * lattice.even_points(64, 2) - 1  # of a coarse cell, in units of its lattice's step


def search_box(band: Band, stage: Stage, region: Region, selection: Selection, centre: Candidates) -> Outcome:
    """Sum the sweep's own templates within `region` of `centre`, on coarse cells and rows like the sweep's."""
    slider = Slider(band, stage, selection)
    points = region.sky_points(centre.sky)[1]
    around = centre[np.zeros(len(points.sky), int)]
    tracks = region.tracks(points, around.sky, around.spins)
    if len(tracks.point):
        cells, cell = np.unique(stage.coarse.cell_of(points.sky[tracks.point]), axis=0, return_inverse=True)
        wanted = as_batch(tracks, points, np.zeros(len(points.sky), int))._replace(cell=cell, pull=cell * 0 + 1e-9)
        both = Batch(*map(np.concatenate, zip(wanted, _markers(stage, cells, centre.spins[0]), strict=True)))
        slider.slide(both.take(np.argsort(both.cell, kind="stable")))
    return slider.outcome()


def _markers(stage: Stage, cells: np.ndarray, spins: np.ndarray) -> Batch:
    """The corners of the sweep's part of the spin-downs that holds `spins`, at each cell's sky points."""
    tiling, space = stage.tiling, stage.space
    points, cell = _members(stage, cells)
    size = space.widths / stage.parts
    part = np.clip((spins - space.spins[:, 0]) // np.maximum(size, 1e-300), 0, stage.parts - 1)
    box = space.spins[:, :1] + size[:, None] * (part[:, None] + [0, 1])
    at_edge = np.column_stack([part == 0, part == stage.parts - 1])
    ends = box[tiling.free] + tiling.padding(points) * at_edge[tiling.free] * [-1, 1]
    corners = list(itertools.product((0, 1), repeat=len(tiling.free) - 1))
    marked = np.tile([spins[0], *space.centre[1:]], (len(cell), len(corners), 1))
    for i, corner in enumerate(corners):
        marked[:, i, tiling.free[1:]] = ends[:, np.arange(1, len(tiling.free)), np.array(corner, int)]
    cell = np.repeat(cell, len(corners))
    return Batch(np.repeat(points.sky, len(corners), axis=0), marked.reshape(-1, 4), 0 * cell, cell, cell * 0 + 1.0)


def _members(stage: Stage, cells: np.ndarray) -> tuple[SkyPoints, np.ndarray]:
    """The fine sky points in coarse cells [cell, 3], or an even sample where they are many, and their cell."""
    grid, coarse = stage.tiling.grid, stage.coarse
    if stage.space.is_directed:
        return next(grid.tiles()), np.zeros(1, int)
    plane = (cells[:, :2] @ coarse.basis.T)[:, None] + 0.7 * coarse.basis[0, 0] * _PROBES
    probes = coarse.chart.to_sky(plane.reshape(-1, 2), np.repeat(cells[:, 2], len(_PROBES)))[0]
    plane, side = grid.chart.to_plane(probes)
    points = grid.at(np.unique(np.column_stack([lattice.nearest(grid.basis, plane), side]), axis=0))
    point, cell = np.nonzero((coarse.cell_of(points.sky)[:, None] == cells).all(axis=2))
    return points.take(point), cell
