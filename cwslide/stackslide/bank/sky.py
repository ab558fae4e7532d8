"""A grid of directions, for the whole sky, a patch of it or one direction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwslide.compiling import kernel
from cwslide.data.runs import ranges
from cwslide.signals.geometry import MAX_DOPPLER
from cwslide.stackslide.bank import lattice
from cwslide.stackslide.bank.chart import Chart, sky_size, unfold
from cwslide.stackslide.bank.grid import TILE_POINTS, PlaceGrid, Points, RegionCounts, keys, occupied
from cwslide.stackslide.bank.space import Space

_DIRECTIONS = lattice.even_points(24, 2).T  # a few typical ones, as shares of the sky box
_PROBES = 2 * lattice.even_points(64, 2) - 1  # of a cell, in units of the lattice's step


@dataclass(frozen=True)
class SkyGrid(PlaceGrid):
    """The `PlaceGrid` of isolated stars: a plane lattice on a `Chart`.

    Points up to `pad` outside the sky box serve signals on its edge. Its indices are the lattice's two, and the chart's
    side. A point outside the rim is the same direction on both sides, and counts on side +1 only.
    """

    space: Space
    chart: Chart
    basis: np.ndarray  # [2, 2], upper triangular
    pad: float

    @property
    def dimensions(self) -> int:
        return 0 if self.space.is_directed else 2

    @cached_property
    def count(self) -> float:
        """An estimate of the number of its points, from Steiner's formula for the area of the padded box."""
        area, perimeter = sky_size(self.space, self.chart)
        if not perimeter:
            return 1.0
        padded_area = area + perimeter * self.pad + np.pi * self.pad**2
        return max(padded_area / self.cell_volume, 1.0)

    @property
    def cell_volume(self) -> float:
        return 1.0 if self.space.is_directed else float(np.linalg.det(self.basis))

    @property
    def unit(self) -> np.ndarray:
        return self.chart.axes.T / self.chart.radii

    @property
    def across(self) -> np.ndarray:
        return self.basis[0, 0] * self.unit[:, :2]

    @property
    def n_tiles(self) -> int:
        if self.space.is_directed:
            return 1
        x, y = self._edges
        return (len(x) - 1) * (len(y) - 1)

    def tile(self, number: int) -> Points:
        """Return the points, if any, of a rectangle of the chart that is roughly square on the sky."""
        if self.space.is_directed:
            return self._only_point()
        x, y = self._edges
        i, j = divmod(number, len(y) - 1)
        return self._rectangle((x[i], x[i + 1]), (y[j], y[j + 1]))

    def tile_of(self, index: np.ndarray) -> np.ndarray:
        """Return the number of each point's tile, with the rounding of `_rectangle`."""
        if self.space.is_directed:
            return np.zeros(len(index), int)
        x, y = self._edges
        column, row = index[:, :1], index[:, 1:2]
        across = np.sum(np.ceil((x[1:-1] - row * self.basis[0, 1]) / self.basis[0, 0]) <= column, axis=1)
        up = np.sum(np.ceil(y[1:-1] / self.basis[1, 1]) <= row, axis=1)
        return across * (len(y) - 1) + up

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The tiles' edges along the two axes of the chart."""
        low, high = self._bounds
        n_tiles = np.prod(high - low) / np.linalg.det(self.basis) / TILE_POINTS
        angular = (high - low) / self.chart.radii[:2]
        n_across = int(np.clip(np.rint(np.sqrt(n_tiles * angular[0] / angular[1])), 1, np.ceil(n_tiles)))
        n_up = int(n_tiles / n_across) + 1
        return np.linspace(low[0], high[0], n_across + 1), np.linspace(low[1], high[1], n_up + 1)

    def _only_point(self) -> Points:
        return Points(np.array([[0, 0, 1]]), self.space.first_direction)

    def _rectangle(self, x: tuple[float, float], y: tuple[float, float]) -> Points:
        """Return the points on both sides of the chart within those ranges, without their upper ends."""
        rows = np.arange(*np.ceil(np.array(y) / self.basis[1, 1]).astype(int))
        ends = np.ceil((np.array(x)[:, None] - rows * self.basis[0, 1]) / self.basis[0, 0]).astype(np.int64)
        row, column = ranges(*ends)
        plane = np.column_stack([column, rows[row]])
        index = np.vstack([np.pad(plane, [(0, 0), (0, 1)], constant_values=side) for side in (1, -1)])
        return self.at(index)

    def at(self, index: np.ndarray) -> Points:
        sky, outside = self.chart.to_sky(index[:, :2] @ self.basis.T, index[:, 2])
        is_on_rim = (outside <= self.pad) & (index[:, 2] > 0)
        points = Points(index, sky).take((outside == 0) | is_on_rim)
        return points.take(self.serves(points))

    def index_of(self, place: np.ndarray) -> np.ndarray:
        plane, side = self.chart.to_plane(place)
        return np.column_stack([lattice.nearest(self.basis, plane), side])

    def probes(self, index: np.ndarray) -> np.ndarray:
        plane = (index[:, :2] @ self.basis.T)[:, None] + 0.7 * self.basis[0, 0] * _PROBES
        return self.chart.to_sky(plane.reshape(-1, 2), np.repeat(index[:, 2], len(_PROBES)))[0]

    def sample(self) -> Points:
        index = self.index_of(self.space.sky_at(*_DIRECTIONS))
        return Points(index, self.chart.to_sky(index[:, :2] @ self.basis.T, index[:, 2])[0])

    def offsets(self, points: Points) -> np.ndarray:
        """Return the changes of direction [point, offset, 3] to each point from a circle of radius `pad` round it."""
        if self.space.is_directed:
            return np.zeros((len(points.place), 1, 3))
        angle = np.arange(8) * np.pi / 4
        circle = self.pad * np.column_stack([np.cos(angle), np.sin(angle)])
        plane = (points.indices[:, :2] @ self.basis.T)[:, None] + circle
        served = self.chart.to_sky(plane.reshape(-1, 2), np.repeat(points.indices[:, 2], 8))[0]
        offset = points.place[:, None] - served.reshape(-1, 8, 3)
        shortest = self.chart.axes[2]
        on_rim = np.abs(points.place @ shortest) < 1e-12  # such a point serves both sides
        mirrored = offset - 2 * (offset @ shortest * on_rim[:, None])[..., None] * shortest
        return np.concatenate([offset, mirrored], axis=1)

    def displaced(self, place: np.ndarray, step: np.ndarray) -> np.ndarray:
        if not len(step):
            return place
        plane, side = self.chart.to_plane(place)
        return self.chart.to_sky(plane + step, side)[0]

    def share(self, shape: np.ndarray, cells: "SkyGrid") -> RegionCounts:
        """Estimate the points, and the coarser `cells`, that an ellipsoid of that `shape` holds."""
        if self.space.is_directed:
            return RegionCounts(1.0, 1.0, 0.0, np.zeros((3, 0)))
        # The ellipsoid cuts an ellipse from the plane that touches the sky at each of a few directions.
        directions = self.space.sky_at(*_DIRECTIONS)
        tangents = np.linalg.svd(directions[:, None])[2][:, 1:].transpose(0, 2, 1)
        root = np.linalg.qr(np.linalg.solve(shape, tangents), mode="r")
        ellipses = tangents @ np.linalg.inv(root)
        fine = _half_axes(self.chart, ellipses)
        coarse = _half_axes(cells.chart, ellipses)

        points = max(np.pi * fine.prod(axis=1).mean() / self.cell_volume, 1)
        half_cell = cells.basis[0, 0] / 2
        touched = np.pi * (coarse + half_cell).prod(axis=1).mean() / cells.cell_volume
        n_cells = occupied(points, touched)
        in_one_cell = np.minimum(half_cell / coarse[:, 1], 1)
        reach = np.mean(fine[:, 0] * in_one_cell) * (1 - min(n_cells / points, 1))
        return RegionCounts(points, n_cells, float(reach), np.zeros((3, 0)))

    def doppler_spread(self, cells: "SkyGrid") -> float:
        if self.space.is_directed:
            return 0.0
        angle = 2 * self.pad / self.chart.radii[:2].mean() + cells.basis[0, 0] / cells.chart.radii[:2].mean()
        return MAX_DOPPLER * min(angle, 2)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self.space.is_directed:
            return np.tile(self._only_point().place, (count, 1))
        plane = rng.uniform(*self._bounds, (20 * count, 2))
        index = np.column_stack([lattice.nearest(self.basis, plane), rng.choice([-1, 1], len(plane))])
        return np.vstack([self.at(index).place, self.space.draw(1, rng)[0]])[:count]

    def serves(self, points: Points) -> np.ndarray:
        """Return which of the points are in the sky box, or within `pad` of it."""
        if self.space.is_whole_sky or self.space.is_directed:
            return np.ones(len(points.place), bool)
        return self.space.holds(points.place) | np.isin(keys(points.indices), self._fringe)

    @property
    def _has_long_edge(self) -> bool:
        """Whether more points lie along the sky box's edge than a tile holds."""
        perimeter = 2 * (np.ptp(self.space.alpha) + np.ptp(self.space.delta))  # rad, at most
        return bool(perimeter * self.chart.radii.max() > TILE_POINTS * self.pad)

    @cached_property
    def _outline(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and sides on the chart of the sky box's edge, at most a quarter of `pad` apart."""
        return self.chart.to_plane(self.space.outline(self.pad / 4 / self.chart.radii.max()))

    @cached_property
    def _fringe(self) -> np.ndarray:
        """The `keys` of the points that are within `pad` of the sky box's edge."""
        plane, side = self._outline
        index, distance = lattice.nearby(self.basis, plane)
        sides = np.broadcast_to(side[:, None, None], (*distance.shape, 1))
        near = np.unique(np.concatenate([index, sides], axis=2)[distance <= self.pad**2], axis=0)
        _, outside = self.chart.to_sky(near[:, :2] @ self.basis.T, near[:, 2])
        near[outside > 0, 2] = 1
        return np.unique(keys(near))

    @cached_property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of a rectangle that holds every point. The box is extreme at its own edge or on the rim."""
        angle = np.linspace(0, 2 * np.pi, 4097)
        rim = np.column_stack([np.cos(angle), np.sin(angle)]) @ self.chart.axes[:2]
        plane = self.chart.to_plane(rim[self.space.holds(rim)])[0]
        if not self.space.is_whole_sky:
            plane = np.vstack([plane, self._outline[0]])
        return plane.min(axis=0) - 1.01 * self.pad, plane.max(axis=0) + 1.01 * self.pad

    def around(self, centres: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, Points]:
        """Return the centre that each point is for, and the points in the ellipsoid round each centre."""
        if self.space.is_directed:
            return np.arange(len(centres)), self._only_point().take(np.zeros(len(centres), int))
        # A long ellipsoid can pierce the sphere a second time, out of reach of a walk from its centre.
        longest = np.linalg.svd(root)[2][2]
        starts = (centres, centres - 2 * np.outer(centres @ longest, longest))
        seeds = np.stack([lattice.nearest(self.basis, self.chart.to_plane(s)[0]) for s in starts], axis=1)
        chart = self.chart
        room = 4096
        while True:
            found = np.empty((room, 7))
            args = (centres @ chart.axes.T, root @ chart.axes.T, self.basis, chart.radii, chart.table)
            count = _flood(seeds, *args, self.pad, found)
            if count >= 0:
                break
            room *= 8
        whole = found[:count, :4].astype(np.int64)
        points = Points(whole[:, 1:], found[:count, 4:] @ chart.axes)
        if self._has_long_edge:  # few regions reach it, and tracing it would take longer than searching beyond it
            return whole[:, 0], points
        served = self.serves(points)
        return whole[served, 0], points.take(served)


def _half_axes(chart: Chart, ellipses: np.ndarray) -> np.ndarray:
    """Return the half-axes [ellipse, 2] of ellipses of vectors [ellipse, 3, 2] in a chart's metric, longer first."""
    return np.linalg.svd((chart.axes * chart.radii[:, None]) @ ellipses, compute_uv=False)


@kernel
def _flood(
    seeds: np.ndarray,
    centres: np.ndarray,
    root: np.ndarray,
    basis: np.ndarray,
    radii: np.ndarray,
    table: np.ndarray,
    pad: float,
    found: np.ndarray,
) -> int:
    """Find the lattice points in each centre's ellipsoid, by walking outward from its two seeds.

    Each row of `found` gets (the centre's number, two indices, the side, three components along the chart's axes).
    Return the number found, or -1 if `found` is too short.
    """
    count = 0
    for owner in range(len(centres)):
        queue = [(seeds[owner, 0, 0], seeds[owner, 0, 1]), (seeds[owner, 1, 0], seeds[owner, 1, 1])]
        visited = {np.int64(1) << 62}
        while queue:
            column, row = queue.pop()
            for neighbour in range(9):
                i = column + neighbour % 3 - 1
                j = row + neighbour // 3 - 1
                key = i * 0x1_0000_9E37 + j  # the low bits choose the set's slot, so they mix both
                if key in visited:
                    continue
                visited.add(key)
                n0, n1, n2, outside = unfold(basis[0, 0] * i + basis[0, 1] * j, basis[1, 1] * j, radii, table)
                before = count
                if outside > pad:
                    continue
                for side in range(1 if outside > 0 else 2):
                    sign = 1 - 2 * side
                    d0 = n0 - centres[owner, 0]
                    d1 = n1 - centres[owner, 1]
                    d2 = sign * n2 - centres[owner, 2]
                    distance = 0.0
                    for k in range(3):
                        distance += (root[k, 0] * d0 + root[k, 1] * d1 + root[k, 2] * d2) ** 2
                    if distance <= 1:
                        if count == len(found):
                            return -1
                        entry = found[count]
                        entry[0] = owner
                        entry[1] = i
                        entry[2] = j
                        entry[3] = sign
                        entry[4] = n0
                        entry[5] = n1
                        entry[6] = sign * n2
                        count += 1
                if count > before:
                    queue.append((i, j))
    return count
