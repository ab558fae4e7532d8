"""The lattice's points on the sky: for the whole sky, a patch or one direction, and round candidates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cwslide.compiling import kernel
from cwslide.stackslide import lattice
from cwslide.stackslide.chart import Chart, unfold
from cwslide.stackslide.space import Space

TILE_POINTS = 100_000  # the most that are held at once on one side


class SkyPoints(NamedTuple):
    indices: np.ndarray  # int64 [point, 3]: the two lattice indices, and the side
    sky: np.ndarray  # [point, 3]

    def take(self, which: np.ndarray | slice) -> "SkyPoints":
        return SkyPoints(self.indices[which], self.sky[which])


@dataclass(frozen=True)
class SkyGrid:
    """A plane lattice on a chart. Points up to `pad` outside the sky box serve signals on its edge.

    A point outside the rim is the same direction on both sides, and counts on side +1 only.
    """

    space: Space
    chart: Chart
    basis: np.ndarray  # [2, 2], upper triangular
    pad: float

    def tiles(self) -> Iterator[SkyPoints]:
        """Every point."""
        return (points for points in map(self.tile, range(self.n_tiles)) if len(points.sky))

    @property
    def n_tiles(self) -> int:
        return 1 if self.space.is_directed else (len(self._edges[0]) - 1) * (len(self._edges[1]) - 1)

    def tile(self, number: int) -> SkyPoints:
        """The points, if any, of a rectangle of the chart that is roughly square on the sky."""
        if self.space.is_directed:
            return self._only_point()
        (x, y), (i, j) = self._edges, divmod(number, len(self._edges[1]) - 1)
        return self._rectangle((x[i], x[i + 1]), (y[j], y[j + 1]))

    @cached_property
    def _edges(self) -> list[np.ndarray]:
        low, high = self._bounds
        count = np.prod(high - low) / np.linalg.det(self.basis) / TILE_POINTS
        angular = (high - low) / self.chart.radii[:2]
        across = int(np.clip(np.rint(np.sqrt(count * angular[0] / angular[1])), 1, np.ceil(count)))
        return [np.linspace(low[k], high[k], n + 1) for k, n in enumerate([across, int(count / across) + 1])]

    def _only_point(self) -> SkyPoints:
        return SkyPoints(np.array([[0, 0, 1]]), self.space.sky_at(np.zeros(1), np.zeros(1)))

    def _rectangle(self, x: tuple[float, float], y: tuple[float, float]) -> SkyPoints:
        rows = np.arange(*np.ceil(np.array(y) / self.basis[1, 1]).astype(int))
        ends = np.ceil((np.array(x)[:, None] - rows * self.basis[0, 1]) / self.basis[0, 0]).astype(np.int64)
        row, column = ranges(*ends)
        plane = np.column_stack([column, rows[row]])
        index = np.vstack([np.pad(plane, [(0, 0), (0, 1)], constant_values=side) for side in (1, -1)])
        return self.at(index)

    def at(self, index: np.ndarray) -> SkyPoints:
        """Those of the lattice's points [point, 3] that the grid uses."""
        sky, outside = self.chart.to_sky(index[:, :2] @ self.basis.T, index[:, 2])
        points = SkyPoints(index, sky).take((outside == 0) | (outside <= self.pad) & (index[:, 2] > 0))
        return points.take(self.serves(points))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Up to `count` directions of lattice points at random: where noise candidates fall."""
        if self.space.is_directed:
            return np.tile(self._only_point().sky, (count, 1))
        plane = rng.uniform(*self._bounds, (20 * count, 2))
        index = np.column_stack([lattice.nearest(self.basis, plane), rng.choice([-1, 1], len(plane))])
        return np.vstack([self.at(index).sky, self.space.draw(1, rng)[0]])[:count]

    def serves(self, points: SkyPoints) -> np.ndarray:
        """Which lattice points are in the sky box, or within `pad` of it."""
        if self.space.is_whole_sky or self.space.is_directed:
            return np.ones(len(points.sky), bool)
        return self.space.holds(points.sky) | np.isin(_keys(points.indices), self._fringe)

    @cached_property
    def _outline(self) -> tuple[np.ndarray, np.ndarray]:
        return self.chart.to_plane(self.space.outline(self.pad / 4 / self.chart.radii.max()))

    @cached_property
    def _fringe(self) -> np.ndarray:
        plane, side = self._outline
        index, distance = lattice.nearby(self.basis, plane)
        sides = np.broadcast_to(side[:, None, None], (*distance.shape, 1))
        near = np.unique(np.concatenate([index, sides], axis=2)[distance <= self.pad**2], axis=0)
        near[self.chart.to_sky(near[:, :2] @ self.basis.T, near[:, 2])[1] > 0, 2] = 1
        return np.unique(_keys(near))

    @cached_property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The sky box is extreme on the chart either at its own edge or on the rim."""
        angle = np.linspace(0, 2 * np.pi, 4097)
        rim = np.column_stack([np.cos(angle), np.sin(angle)]) @ self.chart.axes[:2]
        plane = self.chart.to_plane(rim[self.space.holds(rim)])[0]
        if not self.space.is_whole_sky:
            plane = np.vstack([plane, self._outline[0]])
        return plane.min(axis=0) - 1.01 * self.pad, plane.max(axis=0) + 1.01 * self.pad

    def around(self, centres: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, SkyPoints]:
        """The points n with |root @ (n - centre)| <= 1, and the index of the centre that each is for."""
        if self.space.is_directed:
            return np.arange(len(centres)), self._only_point().take(np.zeros(len(centres), int))
        # A long ellipsoid can pierce the sphere a second time, out of reach of a walk from its centre.
        longest = np.linalg.svd(root)[2][2]
        starts = (centres, centres - 2 * np.outer(centres @ longest, longest))
        seeds = np.stack([lattice.nearest(self.basis, self.chart.to_plane(s)[0]) for s in starts], axis=1)
        chart, room = self.chart, 4096
        while True:
            found = np.empty((room, 7))
            args = (centres @ chart.axes.T, root @ chart.axes.T, self.basis, chart.radii, chart.table)
            count = _flood(seeds, *args, self.pad, found)
            if count >= 0:
                break
            room *= 8
        whole = found[:count, :4].astype(np.int64)
        points = SkyPoints(whole[:, 1:], found[:count, 4:] @ chart.axes)
        served = self.serves(points)
        return whole[served, 0], points.take(served)


def ranges(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the integers of each [start, stop): which range each is from, and its value."""
    counts = np.maximum(stop - start, 0)
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (start - np.cumsum(counts) + counts)[which]


def _keys(index: np.ndarray) -> np.ndarray:
    return (index[:, 0] << 32) + 2 * index[:, 1] + (index[:, 2] > 0)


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
    """Walk outward from each centre's seeds. Fills `found` with (centre, indices, side, components).

    Returns the number found, or -1 if `found` is too short.
    """
    count = 0
    for owner in range(len(centres)):
        queue = [(seeds[owner, 0, 0], seeds[owner, 0, 1]), (seeds[owner, 1, 0], seeds[owner, 1, 1])]
        visited = {np.int64(1) << 62}
        while queue:
            column, row = queue.pop()
            for neighbour in range(9):
                i, j = column + neighbour % 3 - 1, row + neighbour // 3 - 1
                key = i * 0x1_0000_9E37 + j  # the low bits choose the set's slot, so they mix both
                if key in visited:
                    continue
                visited.add(key)
                n0, n1, n2, outside = unfold(basis[0, 0] * i + basis[0, 1] * j, basis[1, 1] * j, radii, table)
                before = count
                for side in range(0 if outside > pad else 1 if outside > 0 else 2):
                    sign = 1 - 2 * side
                    d0, d1, d2 = n0 - centres[owner, 0], n1 - centres[owner, 1], sign * n2 - centres[owner, 2]
                    distance = 0.0
                    for k in range(3):
                        distance += (root[k, 0] * d0 + root[k, 1] * d1 + root[k, 2] * d2) ** 2
                    if distance <= 1:
                        if count == len(found):
                            return -1
                        entry = found[count]
                        entry[0], entry[1], entry[2], entry[3] = owner, i, j, sign
                        entry[4], entry[5], entry[6] = n0, n1, sign * n2
                        count += 1
                if count > before:
                    queue.append((i, j))
    return count
