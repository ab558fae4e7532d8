"""A quick likeness of the part of a first stage's sweep that lies round one point, for Monte Carlo studies.

A cell's centre and its rows depend on all the tracks in it, so markers stand in for the tracks that are left out (see
`Batch`). The templates are then the sweep's own, and their sums have the sweep's distribution. The rows' bins fall at
other frequencies, though, so each sum differs from the sweep's. `window.py` gives those, at a greater cost.
"""

import itertools

import numpy as np

from cwslide.stackslide.bank.coarse import Batch
from cwslide.stackslide.bank.grid import Points
from cwslide.stackslide.bank.regions import Region
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Outcome, Slider
from cwslide.stackslide.parts import BoxParts
from cwslide.stackslide.stage import Stage


def search_box(slider: Slider, region: Region, centre: Candidates) -> Outcome:
    """Return what the sweep's own templates within `region` of `centre` find, on cells and rows like the sweep's."""
    stage = slider.stage
    _, points = region.points(centre.place)
    centres = centre[np.zeros(len(points.place), int)]
    tracks = region.tracks(points, centres.place, centres.spins)
    if len(tracks.point):
        place = points.place[tracks.point]
        cells, cell = np.unique(stage.coarse.cells.index_of(place), axis=0, return_inverse=True)
        slight = np.full(len(cell), 1e-9)  # these fix a cell's centre only if it has no markers
        wanted = Batch(place, tracks.spins, tracks.n_bins, cell, weight=slight)
        markers = _markers(stage, cells, stage.bank.as_listed(centre.place, centre.spins)[0])
        both = Batch(*map(np.concatenate, zip(wanted, markers, strict=True)))
        slider.slide(both.take(np.argsort(both.cell, kind="stable")))
    return slider.outcome()


def _markers(stage: Stage, cells: np.ndarray, spins: np.ndarray) -> Batch:
    """Return markers at each of the cells' points, at the corners of the sweep's part of the box that holds `spins`."""
    bank = stage.bank
    space = stage.space
    points, cell = _members(stage, cells)
    parts = BoxParts(stage)
    ends = bank.limits(points, parts.box(parts.number_of(spins)))  # [point, free spin, 2]

    corners = list(itertools.product((0, 1), repeat=len(bank.free) - 1))
    marked = np.tile([spins[0], *space.centre[1:]], (len(cell), len(corners), 1))
    for i, corner in enumerate(corners):
        marked[:, i, bank.free[1:]] = ends[:, np.arange(1, len(bank.free)), np.array(corner, int)]
    cell = np.repeat(cell, len(corners))
    place = np.repeat(points.place, len(corners), axis=0)
    marked = bank.from_listed(place, marked.reshape(-1, 4))
    return Batch(place, marked, n_bins=np.zeros_like(cell), cell=cell, weight=np.ones(len(cell)))


def _members(stage: Stage, cells: np.ndarray) -> tuple[Points, np.ndarray]:
    """Return the bank's points in coarse cells [cell, 3], or an even sample where they are many, and their cells."""
    grid = stage.bank.grid
    coarse = stage.coarse.cells
    if not grid.dimensions:
        return next(grid.tiles()), np.zeros(1, int)
    points = grid.at(np.unique(grid.index_of(coarse.probes(cells)), axis=0))
    point, cell = np.nonzero((coarse.index_of(points.place)[:, None] == cells).all(axis=2))
    return points.take(point), cell
