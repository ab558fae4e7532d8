"""The size of a search space under a stage's metric, from which the number of independent templates follows."""

from dataclasses import dataclass, field, replace

import numpy as np

from cwslide.stackslide.bank.chart import sky_size
from cwslide.stackslide.bank.orbits import OrbitGrid
from cwslide.stackslide.bank.sky import SkyGrid
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.templates import TemplateBank

# In the root of mismatch: how much longer a range of orbits, or a wedge's height, is to a maximisation, whose peak may
# lie four sigma beyond each end.
_BEYOND_ENDS = 0.7


@dataclass(frozen=True)
class Extent:
    """The lengths of a space, in the root of mismatch."""

    spins: np.ndarray  # [free spin]
    area: float = 0.0  # of the sky box
    perimeter: float = 0.0
    orbit: tuple[float, ...] = ()  # of its ranges
    copies: np.ndarray = field(default_factory=lambda: np.ones((1, 2)))  # factors [copy, (on the band, on the places)]

    def cells(self, side: float) -> float:
        """Return the number of cubes of that side that it takes to cover all the `copies` of the space.

        A length L takes L / side + 1 of them, and a sky box area / side^2 + perimeter / (sqrt(pi) side) + 1.
        """
        width, scale = self.copies.T
        on_sky = (self.area * scale**2 + self.perimeter * scale * side / np.sqrt(np.pi)) / side**2 + 1
        among_orbits = np.prod(np.outer(scale, self.orbit) / side + 1, axis=1)
        in_frequency = self.spins[0] * width / side + 1
        in_spin_downs = np.prod(self.spins[1:] / side + 1)
        return float(in_frequency @ (on_sky * among_orbits) * in_spin_downs)


def extent(bank: TemplateBank, strays: TemplateBank | None = None) -> Extent:
    """Return the lengths of a bank's space.

    `strays` is the bank of an earlier stage. The margin into which its candidates can lead is then included.
    """
    space = bank.space
    grid = bank.grid
    spins = np.diag(bank.reduce[:, bank.free]) * space.widths[bank.free]
    if bank.is_clipped:
        spins = _in_wedge(bank, spins)
    if isinstance(grid, OrbitGrid):
        lengths = grid.mean_lengths
        if strays:
            lengths = lengths + np.where(grid.is_resolved, _BEYOND_ENDS, 0)
        return Extent(spins, orbit=tuple(lengths))
    assert isinstance(grid, SkyGrid)
    if strays and isinstance(strays.grid, SkyGrid) and not space.is_directed:
        space = _widened(space, np.sqrt(strays.mismatch) / strays.grid.chart.radii[0])
    return Extent(spins, *sky_size(space, grid.chart))


def _in_wedge(bank: TemplateBank, in_box: np.ndarray) -> np.ndarray:
    """Return the lengths [spin] of a box that is as large as the bank's wedge, given those of its own box.

    The wedge has no thickness in f3dot. But a maximisation frees that spin, and can climb in it from either side.
    """
    space = bank.space
    assert space.wedge
    at = bank.free.index(2)
    height = in_box[at] * space.wedge.mean_height(space.spins) / space.widths[2]
    in_f3dot = bank.metric.root[3, 3] * space.widths[3]
    return np.array([*in_box[:at], min(height + _BEYOND_ENDS, in_box[at]), min(2 * _BEYOND_ENDS, in_f3dot)])


def wedge_share(bank: TemplateBank, padded: np.ndarray | None = None) -> float:
    """Return the share of the tracks in a bank's padded box that its wedge keeps, which is 1 if it has none.

    `padded` [4] are the box's widths with their padding. By default, that is the first of the bank's `sensitivities`
    on each side. The estimate is smooth in the bank's settings.
    """
    space = bank.space
    if not bank.is_clipped:
        return 1.0
    assert space.wedge
    widths = space.widths
    own = np.zeros(4)
    own[bank.free] = bank.sensitivities[0]
    if padded is None:
        padded = widths + 2 * own
    margin = (padded - widths) / 2 - own
    margin[bank.free] += bank.tied_reach

    box = space.spins.copy()
    freq = (box[0, 0] + box[0, 1]) / 2
    box[1, 0] = min(max(box[1, 0], space.wedge.fastest(freq)), box[1, 1])
    height = space.wedge.mean_height(box, margin[1]) + 2 * margin[2]
    share = min(height / padded[2], 1.0)
    if 1 in bank.free:
        share *= (box[1, 1] - box[1, 0] + 2 * margin[1]) / padded[1]
    if 3 in bank.free:
        share *= min(2 * (margin[3] + space.wedge.mean_thickness(box, margin[1], margin[2])) / padded[3], 1.0)
    return float(share)


def _widened(space: Space, margin: float) -> Space:
    """Return a space whose sky box is as large as this one's with `margin` radians on every side."""
    delta = np.clip(np.array(space.delta) + np.array([-margin, margin]), -np.pi / 2, np.pi / 2)
    margin_in_alpha = margin / max(np.cos(delta).min(), 1e-9)
    across = min(np.ptp(space.alpha) + 2 * margin_in_alpha, 2 * np.pi)
    return replace(space, alpha=(space.alpha[0], space.alpha[0] + across), delta=tuple(delta))
