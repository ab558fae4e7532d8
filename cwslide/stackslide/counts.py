"""The size of a search space under a stage's metric, and estimates of its templates without placing them."""

from dataclasses import dataclass, field

import numpy as np

from cwslide.stackslide.chart import Chart
from cwslide.stackslide.lattice import even_points
from cwslide.stackslide.space import Space
from cwslide.stackslide.tiling import Tiling


@dataclass(frozen=True)
class Extent:
    """Lengths, in the root of mismatch."""

    spins: np.ndarray  # [free spin]
    area: float  # of the sky box
    perimeter: float
    copies: np.ndarray = field(default_factory=lambda: np.ones((1, 2)))  # factors [copy, (on the band, on the sky)]

    def sky_cells(self, cell_area: float, pad: float) -> float:
        """Cells within `pad` of the sky box, by Steiner's formula."""
        if not self.perimeter:
            return 1.0
        return max((self.area + self.perimeter * pad + np.pi * pad**2) / cell_area, 1.0)

    def cells(self, side: float) -> float:
        """Cubes of that side that it takes to cover the space and all its `copies`."""
        width, sky = self.copies.T
        across = (self.area * sky**2 + self.perimeter * sky * side / np.sqrt(np.pi)) / side**2 + 1
        return float((self.spins[0] * width / side + 1) @ across * np.prod(self.spins[1:] / side + 1))


def extent(tiling: Tiling, margin: float = 0.0) -> Extent:
    """`margin` widens a patch of sky by that many radians each way."""
    space = tiling.space
    spins = np.diag(tiling.reduce[:, tiling.free]) * space.widths[tiling.free]
    if margin and not space.is_directed:
        delta = np.clip(np.array(space.delta) + np.array([-margin, margin]), -np.pi / 2, np.pi / 2)
        across = min(np.ptp(space.alpha) + 2 * margin / max(np.cos(delta).min(), 1e-9), 2 * np.pi)
        space = Space(space.spins, space.ref_time, (space.alpha[0], space.alpha[0] + across), tuple(delta))
    return Extent(spins, *sky_size(space, tiling.grid.chart))


def sky_size(space: Space, chart: Chart) -> tuple[float, float]:
    """The area and perimeter of the sky box on a chart. The whole sky's only edge is the rim."""
    if space.is_directed:
        return 0.0, 0.0
    if space.is_whole_sky:
        a, b = chart.half_widths
        return 2 * np.pi * a * b, np.pi * (3 * (a + b) - np.sqrt((3 * a + b) * (a + 3 * b)))
    sky = space.sky_at(*even_points(256, 2).T)
    across = np.cross(sky, [0.6, 0.0, 0.8])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    here = chart.to_plane(sky)[0]
    moved = [_normalised(sky + 1e-6 * step) for step in (across, np.cross(sky, across))]
    jacobian = np.stack([(chart.to_plane(there)[0] - here) / 1e-6 for there in moved], axis=1)
    solid_angle = np.ptp(space.alpha) * np.ptp(np.sin(space.delta))
    t, zero = np.linspace(0, 1, 33), np.zeros(33)
    edge = space.sky_at(np.concatenate([t, zero + 1, 1 - t, zero]), np.concatenate([zero, t, zero + 1, 1 - t]))
    perimeter = np.linalg.norm(np.diff(chart.to_plane(edge)[0], axis=0), axis=1).sum()
    return float(solid_angle * np.abs(np.linalg.det(jacobian)).mean()), float(perimeter)


def _normalised(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
