"""The fine lattice of a stage.

Its coordinates are those in which the semi-coherent metric is Euclidean: the spins, with as much of the
orbital motion taken into them as they can absorb, and then the chart of what is left of the sky.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cwslide.stackslide import lattice
from cwslide.stackslide.chart import Chart
from cwslide.stackslide.metric import SKY, Metric, triangle
from cwslide.stackslide.sky import SkyGrid, SkyPoints, ranges
from cwslide.stackslide.space import Space

PADDING = 0.9  # templates reach this many covering radii outside the space
UNRESOLVED = 0.1  # spin-downs stay at the middle of their ranges if that takes this share of the mismatch


class Tracks(NamedTuple):
    """Rows of templates, each rising in frequency from its `spins` by the tiling's step."""

    point: np.ndarray  # int64 [row]: which of the given sky points it is at
    indices: np.ndarray  # int64 [row, free spin]: its first template's lattice indices
    spins: np.ndarray  # [row, 4]
    n_bins: np.ndarray  # int64 [row]


class Ellipsoids(NamedTuple):
    """One region for each sky point: centre + shape @ z for |z| <= 1, in (lattice coordinates, direction)."""

    sky: np.ndarray  # [point, 3]
    spins: np.ndarray  # [point, 4]
    shape: np.ndarray  # [free spin + 3, free spin + 3], upper triangular


@dataclass(frozen=True)
class Tiling:
    space: Space
    metric: Metric
    kind: lattice.LatticeKind
    mismatch: float
    free: list[int]  # the spins that the lattice steps through
    reduce: np.ndarray  # [free spin, 10]: the metric's x to lattice coordinates
    basis: np.ndarray  # [free spin, free spin + 2]: lattice indices to coordinates
    grid: SkyGrid

    @property
    def df(self) -> float:
        return float(self.basis[0, 0] / self.reduce[0, 0])

    @property
    def dimensions(self) -> int:
        return len(self.free) + (0 if self.space.is_directed else 2)

    def with_df(self, df: float) -> "Tiling":
        """The lattice squeezed along frequency to a smaller step, which can only cover better."""
        basis = self.basis.copy()
        basis[0] *= df / self.df
        return replace(self, basis=basis)

    def to_lattice(self, sky: np.ndarray) -> np.ndarray:
        """Matrices [point, free spin, 4] from spins to lattice coordinates."""
        return self.reduce @ self.metric.lift(sky, self.space.ref_time)

    def coordinates(self, sky: np.ndarray, spins: np.ndarray) -> np.ndarray:
        return _apply(self.to_lattice(sky), spins)

    def distances(self, sky: np.ndarray, spins: np.ndarray, other_sky: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Mismatches [template] from one point."""
        points = self.metric.embed(np.vstack([other_sky, sky]), np.vstack([other, spins]), self.space.ref_time)
        return np.sum((points[1:] - points[0]) ** 2, axis=1)

    def spins_at(self, sky: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The inverse of `coordinates`."""
        matrices, spins = self.to_lattice(sky), np.tile(self.space.centre, (len(sky), 1))
        rest = coordinates - _apply(matrices, spins)
        spins[:, self.free] += np.linalg.solve(matrices[:, :, self.free], rest[..., None])[..., 0]
        return spins

    @cached_property
    def sensitivities(self) -> tuple[np.ndarray, np.ndarray]:
        """How the free spins move: [free spin] with the lattice's cell, [free spin, 3] with the direction."""
        matrices = self.to_lattice(np.vstack([np.zeros(3), np.eye(3)]))
        inverse = np.linalg.inv(matrices[0][:, self.free])
        fixed = np.setdiff1d(range(4), self.free)
        own = self.grid.pad * np.linalg.norm(inverse, axis=1)
        own += np.abs(inverse @ matrices[0][:, fixed]) @ self.space.widths[fixed] / 2
        return own, -inverse @ ((matrices[1:] - matrices[0]) @ self.space.centre).T

    def padding(self, points: SkyPoints) -> np.ndarray:
        """How far [point, free spin, (below, above)] the templates must reach outside the box.

        A signal's nearest template is at another direction, whose Doppler shift the spins make up for.
        """
        own, shear = self.sensitivities
        if self.space.is_directed:
            return np.broadcast_to(own[:, None], (len(points.sky), len(own), 2))
        angle = np.arange(8) * np.pi / 4
        ring = self.grid.pad * np.column_stack([np.cos(angle), np.sin(angle)])
        plane = (points.indices[:, :2] @ self.grid.basis.T)[:, None] + ring
        served = self.grid.chart.to_sky(plane.reshape(-1, 2), np.repeat(points.indices[:, 2], 8))[0]
        offset = points.sky[:, None] - served.reshape(-1, 8, 3)
        # A point on the rim serves both sides.
        shortest = self.grid.chart.axes[2]
        on_rim = np.abs(points.sky @ shortest) < 1e-12
        mirrored = offset - 2 * (offset @ shortest * on_rim[:, None])[..., None] * shortest
        shifts = np.concatenate([offset, mirrored], axis=1) @ shear.T
        reach = np.stack([-shifts.min(axis=1), shifts.max(axis=1)], axis=2)
        return np.hypot(own[:, None], np.maximum(reach, 0))

    def tracks(self, points: SkyPoints, box: np.ndarray, within: Ellipsoids | None = None) -> Tracks:
        """The templates at `points` with spins in `box` [4, 2], a part of the space's own box.

        Parts that share an edge share no template.
        """
        n_free = len(self.free)
        matrices = self.to_lattice(points.sky)
        square = matrices[:, :, self.free]
        anchor = np.tile(self.space.centre, (len(square), 1))
        anchor[:, 0] = box[0].mean()
        if within is not None:
            anchor[:, self.free] = within.spins[:, self.free]
        origin = _apply(matrices, anchor)
        at_edge = (box == self.space.spins)[self.free]
        limits = box[self.free] + self.padding(points) * at_edge * [-1, 1] - anchor[:, self.free, None]

        # Fix one spin at a time, from the highest. Each array has an entry for each template so far.
        point = np.arange(len(square))
        index = np.pad(points.indices[:, :2], [(0, 0), (n_free, 0)])
        moved = np.zeros((len(point), n_free))  # the spins, from the anchor
        if within is not None:
            centre = self.coordinates(within.sky, within.spins)
            z = np.linalg.solve(within.shape[n_free:, n_free:], (points.sky - within.sky).T).T
            z = np.pad(z, [(0, 0), (n_free, 0)])
        for k in reversed(range(n_free)):
            level = origin[point, k] + np.sum(square[point, k] * moved, axis=1)
            slope = square[point, k, k]
            low, high = level + slope * limits[point, k].T
            if within is not None:
                middle = centre[point, k] + z @ within.shape[k]
                half = within.shape[k, k] * np.sqrt(np.maximum(1 - np.sum(z * z, axis=1), 0))
                low, high = np.maximum(low, middle - half), np.minimum(high, middle + half)
            start, stop = np.ceil((np.array([low, high]) - index @ self.basis[k]) / self.basis[k, k]).astype(np.int64)
            if k == 0:
                break
            parent, value = ranges(start, stop)
            point, index, moved = point[parent], index[parent], moved[parent]
            index[:, k] = value
            position = index @ self.basis[k]
            moved[:, k] = (position - level[parent]) / slope[parent]
            if within is not None:
                z = z[parent]
                z[:, k] = (position - middle[parent]) / within.shape[k, k]

        if within is not None:
            start = _after_overlaps(np.column_stack([index[:, 1:], points.indices[point, 2]]), start, stop)
        index[:, 0] = start
        point, index, n_bins = (array[stop > start] for array in (point, index, stop - start))
        # A row follows the lattice exactly at its middle, and to a small fraction of a step elsewhere.
        to_middle = (n_bins - 1) / 2
        target = index @ self.basis.T - origin[point]
        target[:, 0] += to_middle * self.basis[0, 0]
        spins = anchor[point]
        spins[:, self.free] += _apply(np.linalg.inv(square)[point], target)
        spins[:, 0] -= to_middle * self.df
        return Tracks(point, index[:, :n_free], spins, n_bins)


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("pij,pj->pi", matrices, vectors)


def _after_overlaps(row: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """New starts for intervals, such that those with the same `row` [interval, key] do not overlap."""
    if not len(start):
        return start
    order = np.lexsort([start, *row.T])
    group = np.concatenate([[0], np.cumsum(np.diff(row[order], axis=0).any(axis=1))])
    lift = group * (max(stop.max(), start.max()) - start.min() + 1)  # keeps each group clear of the last
    covered = np.maximum.accumulate(stop[order] + lift)
    trimmed = start.copy()
    trimmed[order[1:]] = np.maximum(start[order[1:]], covered[:-1] - lift[1:])
    return trimmed


def tile(space: Space, metric: Metric, mismatch: float, kind: lattice.LatticeKind = "ans") -> Tiling:
    """A lattice with a template within `mismatch` of every point of the space."""
    free = [k for k in range(4) if k == 0 or space.widths[k] > 0]
    spent = 0.0  # the distance to the edge of the spins that are held fixed
    while len(free) > 1:
        distance = triangle(metric.root[:, free])[-1, -1] * space.widths[free[-1]] / 2
        if (spent + distance) ** 2 > UNRESOLVED * mismatch:
            break
        spent += distance
        free.pop()
    n = len(free)
    order = [*free, *SKY, *(k for k in range(10) if k not in free + SKY)]
    root = triangle(metric.root[:, order])
    left = mismatch - spent**2
    basis = np.eye(n + 2)
    size = n if space.is_directed else n + 2
    basis[:size, :size] = lattice.generator(kind, size, left)
    chart = Chart.of(root[n : n + 3, n : n + 3] * space.spins[0, 1])
    grid = SkyGrid(space, chart, np.ascontiguousarray(basis[n:, n:]), PADDING * np.sqrt(left))
    return Tiling(space, metric, kind, mismatch, free, root[:n, np.argsort(order)], basis[:n], grid)
