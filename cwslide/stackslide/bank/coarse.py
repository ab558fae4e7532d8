"""The coarse grid: where each segment is demodulated, and which of its bins each fine track passes through.

One segment resolves far less than their sum does. So the bank's places are grouped into *cells*, and all the segments
are demodulated only at a cell's centre. Within a segment, what is left of a track's phase is a polynomial in time. Its
coefficients of degree two and up are rounded to one of a few *rows* of 2F, spread over just the range that the cell's
tracks need, and its frequency is rounded to a bin of that row.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cwslide.data.runs import run_bounds
from cwslide.demod.interface import Requests
from cwslide.stackslide.bank import lattice
from cwslide.stackslide.bank.chart import Chart
from cwslide.stackslide.bank.grid import PlaceGrid
from cwslide.stackslide.bank.metric import Metric
from cwslide.stackslide.bank.orbit_plane import OrbitPlane
from cwslide.stackslide.bank.orbits import OrbitGrid
from cwslide.stackslide.bank.rows import SegmentFrames, locate_tracks
from cwslide.stackslide.bank.sky import SkyGrid
from cwslide.stackslide.bank.templates import TemplateBank
from cwslide.stackslide.segments import Segments


class Batch(NamedTuple):
    """Tracks to be summed, in order of their cell.

    A track with no bins is a marker. It stands for the tracks of a whole sweep that are left out, and makes the cell's
    rows fall as they would there.
    """

    place: np.ndarray  # [track, 3 or 8]
    spins: np.ndarray  # [track, 4], at its first bin
    n_bins: np.ndarray  # int64 [track]
    cell: np.ndarray  # int64 [track], from 0 up
    weight: np.ndarray  # [track], in the mean that gives the cell's centre

    def take(self, which: np.ndarray | slice) -> "Batch":
        """Return the batch of some of the tracks."""
        return Batch(*(array[which] for array in self))


@dataclass(frozen=True)
class CoarseGrid:
    """The cells and the spacing of rows at which a stage's segments are demodulated."""

    cells: PlaceGrid
    steps: np.ndarray  # [4]: the largest spacing of rows in each orthonormal coefficient
    segments: Segments
    metric: Metric
    frames: SegmentFrames

    def group(self, place: np.ndarray, owner: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return an order that brings each cell's places together, and the cell's number for each in that order.

        Places with different `owner` [place] never share a cell.
        """
        keys = self.cells.index_of(place)
        if owner is not None:
            keys = np.column_stack([keys, owner])
        order = np.lexsort(keys.T)
        opens_cell = np.diff(keys[order], axis=0).any(axis=1)
        return order, np.concatenate([[0], np.cumsum(opens_cell)])

    def plan_rows(self, batch: Batch, df: float, margin: int = 0) -> tuple[Requests, np.ndarray, int]:
        """Return the demodulation that a batch needs, where each track starts in its output, and that output's size.

        There is one request for each cell and segment. The starts are int32 [segment, track]. The size is negative
        if the output would be too large to index. Each row holds `margin` spare bins at each end.
        """
        n_tracks = len(batch.cell)
        n_segments = len(self.segments)
        bounds = run_bounds(batch.cell)
        centres = _centres(batch, bounds)
        centre_vectors = self.vectors(centres)
        tracks = np.empty((5, n_tracks))
        tracks[:4] = batch.spins.T
        tracks[4] = batch.n_bins

        starts = np.empty((n_segments, n_tracks), np.int32)
        phase = np.empty((starts.size, 4))
        offset = np.empty(starts.size, np.int64)
        n_bins = np.empty(len(centres) * n_segments, np.int64)
        first_row = np.zeros(len(n_bins) + 1, np.int64)
        outputs = (starts, phase, offset, n_bins, first_row)
        vectors = self.vectors(batch.place)
        size = locate_tracks(self.frames, self.steps, df, margin, tracks, vectors, bounds, centre_vectors, *outputs)

        delays = (self.frames.position[:, None] @ centre_vectors)[:, 0].T  # [cell, segment]
        n_rows = first_row[-1]
        requests = Requests(
            sfts=self.segments.sfts[None].repeat(len(centres), axis=0).reshape(-1, 2),
            place=centres.repeat(n_segments, axis=0),
            origin=(self.metric.local_time + delays).ravel(),
            weight=self.segments.noise.weights[None].repeat(len(centres), axis=0).ravel(),
            n_bins=n_bins,
            first_row=first_row,
            phase=phase[:n_rows],
            offset=offset[:n_rows],
        )
        return requests, starts, size

    def vectors(self, place: np.ndarray) -> np.ndarray:
        """Return the places' vectors [segment, 3, place], where one segment may stand for all."""
        plane = self.metric.plane
        if plane:
            return plane.vectors_at(place, self.metric.epoch + self.metric.local_time)
        return np.array(place.T[None], order="C")


def _centres(batch: Batch, bounds: np.ndarray) -> np.ndarray:
    """Return the weighted mean place of each cell, whose tracks lie between those `bounds`."""
    if (batch.place == batch.place[0]).all():  # with no rounding, so that the cells can share their projections
        return batch.place[bounds[:-1]]
    centres = np.add.reduceat(batch.place * batch.weight[:, None], bounds[:-1])
    centres[:, :3] /= np.sqrt((centres[:, :3] * centres[:, :3]).sum(axis=1, keepdims=True))
    if batch.place.shape[1] > 3:  # from the cell's first orbit, since a sum of GPS times would lose their precision
        first = batch.place[bounds[:-1], 3:]
        apart = (batch.place[:, 3:] - np.repeat(first, np.diff(bounds), axis=0)) * batch.weight[:, None]
        total_weight = np.add.reduceat(batch.weight, bounds[:-1])
        centres[:, 3:] = first + np.add.reduceat(apart, bounds[:-1]) / total_weight[:, None]
    return centres


def coarsen(bank: TemplateBank, segments: Segments, mismatch: float) -> CoarseGrid:
    """Return a coarse grid whose cells and rows together lose at most `mismatch`, averaged over the segments.

    Each dimension of the cells, and each coefficient that the rows step through, gets an equal share of it.
    """
    metric = bank.metric
    space = bank.space
    degree = max(bank.free[-1], 1) + 1  # of the polynomials that the rows step through
    per_dimension = mismatch / (degree - 1 + bank.grid.dimensions)
    from_phase = np.ascontiguousarray(metric.local_root[:, :4, :4])
    is_stepped = np.arange(4) < degree
    frames = SegmentFrames(
        elapsed=metric.local_time + (metric.epoch - space.ref_time),
        position=np.ascontiguousarray(metric.local_position),
        velocity=np.ascontiguousarray(metric.local_velocity),
        from_phase=from_phase,
        to_phase=np.linalg.inv(from_phase),
        from_vector=np.ascontiguousarray(metric.local_root[:, :4, 4:] * is_stepped[:, None]),
    )
    top_freq = space.spins[0, 1]
    cells: PlaceGrid
    if metric.plane:
        root = _orbit_root(metric, metric.plane, degree) * top_freq
        cells = OrbitGrid.of(space, metric.plane, root, np.sqrt(per_dimension))
    else:
        not_in_rows = metric.local_root[:, degree:, 4:]  # the part of a change of direction that no row can follow
        chart = Chart.of(not_in_rows * np.sqrt(metric.share)[:, None, None] * top_freq)
        basis = np.ascontiguousarray(lattice.generator(bank.kind, 2, 2 * per_dimension))
        cells = SkyGrid(space, chart, basis, basis[0, 0] / 2)
    steps = np.where(is_stepped, 2 * np.sqrt(per_dimension), np.inf)
    return CoarseGrid(cells, steps, segments, metric, frames)


def _orbit_root(metric: Metric, plane: OrbitPlane, degree: int) -> np.ndarray:
    """Return a square root [..., 3] of the metric of what the rows cannot follow of a change of orbit, per hertz.

    A change of period turns the orbit from one segment to the next, which the rows follow as any other change of angle.
    They do not follow it within a segment.
    """
    durations = metric.local_root[:, 0, 0] / (2 * np.pi)  # rms
    missed = np.where(np.arange(7) < degree, plane.error(np.sqrt(3) * durations.max()), 1)
    left = (metric.local_root[:, :, 4:6] * missed[:, None] * np.sqrt(metric.share)[:, None, None]).reshape(-1, 2)
    between = metric.share @ (metric.local_time - metric.time) ** 2 * np.sum(left**2) / 2
    period = np.sqrt(between + 2 * np.pi**2 * metric.share @ durations**2)
    return np.vstack([np.pad(left, [(0, 0), (0, 1)]), [0, 0, period]])
