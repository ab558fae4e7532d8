"""A bank's third spin-down, tied to its other spins by the braking law.

In a wedge, f3dot may span many steps of a lattice, yet it adds no dimension. With the index eliminated,

    f3dot = 2 f2dot^2 / f1dot - f1dot f2dot / f,

which hardly changes from one template to the next. So the lattice steps through the other three spins only. Its
templates are listed with f3dot at the middle of its range. Each is then given the law's f3dot, while its other spins
make up for that change as well as they can, which leaves its lattice coordinates as they were.
"""

import math
from dataclasses import dataclass

import numpy as np

from cwslide.stackslide.bank.metric import ANTENNA_METRIC, VECTOR, Metric, triangle
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.wedge import third_factor


@dataclass(frozen=True)
class Tie:
    """The rule that gives each template of a bank its f3dot."""

    box: np.ndarray  # [4, 2], of the space's spins
    index: tuple[float, float]  # the range of f f2dot / f1dot^2 among its stars, if f is taken as the band's middle
    error: float  # Hz / s^3: the most by which a star's f3dot differs from that of its nearest template
    mismatch: float  # that this error costs
    passes: int  # that `apply` takes to converge

    def f3dot(self, f1dot: np.ndarray, f2dot: np.ndarray) -> np.ndarray:
        """Return the law's f3dot. Templates beyond the wedge's edge take that of a star on it."""
        freq = self.box[0].mean()
        rate = np.clip(f1dot, *self.box[1]) / freq
        unit = rate * rate * freq
        f2dot = np.clip(f2dot, self.index[0] * unit, self.index[1] * unit)
        index = np.divide(f2dot, unit, out=np.zeros_like(unit), where=unit > 0)
        return np.clip(third_factor(index) * unit * rate, *self.box[3])

    def apply(self, listed: np.ndarray, make_up: np.ndarray) -> np.ndarray:
        """Return the spins [template, 4] of templates that were `listed` with f3dot at the middle of its range.

        `make_up` [template, 4] is the change in each spin that goes with a unit change in f3dot. It moves f1dot and
        f2dot, and so the law's f3dot, which is therefore found by iteration.
        """
        change = np.zeros(len(listed))
        for _ in range(self.passes):
            f1dot = listed[:, 1] + make_up[:, 1] * change
            f2dot = listed[:, 2] + make_up[:, 2] * change
            change = self.f3dot(f1dot, f2dot) - listed[:, 3]
        return listed + make_up * change[:, None]


def make_up_of(to_lattice: np.ndarray) -> np.ndarray:
    """Return the change [..., 4] of the spins that adds 1 to f3dot and nothing to three coordinates [..., 3, 4]."""
    others = -np.linalg.solve(to_lattice[..., :3], to_lattice[..., 3:])[..., 0]
    return np.concatenate([others, np.ones_like(others[..., :1])], axis=-1)


def tie_of(space: Space, metric: Metric, mismatch: float, allowed: float) -> Tie | None:
    """Return the tie for a bank of that mismatch, or None if there is none that costs at most `allowed` of it.

    A star's f1dot and f2dot differ from its template's by the lattice's cell, and by what makes up for the error:

        error = slopes . (cell + |make_up| error) + the law's change across the band.
    """
    if space.wedge is None:
        return None
    low_freq, high_freq = space.spins[0]
    freq = space.centre[0]
    index = (space.wedge.index[0] * freq / high_freq, space.wedge.index[1] * freq / low_freq)
    rate = np.abs(space.spins[1]).max() / low_freq
    slopes = _slopes(index[1], rate)
    across_band = index[1] * rate**3 * space.widths[0] / 2

    to_coordinates = metric.root @ metric.lift(np.zeros(3), space.ref_time)
    feedback = slopes @ np.abs(make_up_of(to_coordinates[:3]))
    if feedback > 1 / 2:  # which takes a reference time many years from the data
        return None
    cell = _cell_reach(space, metric, to_coordinates, mismatch)
    error = (slopes[:3] @ cell + across_band) / (1 - feedback)
    cost = (metric.root[3, 3] * error) ** 2
    if cost > allowed:
        return None

    # Each pass shrinks what is left of the first guess's error by the feedback, until it is a thousandth of `error`.
    passes = 1
    if feedback > 0:
        passes = max(math.ceil(math.log(1e-3 * error / space.widths[3]) / math.log(feedback)), 1)
    return Tie(space.spins, index, float(error), float(cost), passes)


def _slopes(index: float, rate: float) -> np.ndarray:
    """Return bounds [4] on the derivatives of `Tie.f3dot` by each spin, up to that index and that -f1dot / f."""
    within_wedge = index * (2 * index + 1)
    along_edge = 3 * max(float(third_factor(index)), 1 / 8)  # n (2n - 1) falls to -1/8
    by_f1dot = max(within_wedge, along_edge) * rate**2
    by_f2dot = max(4 * index - 1, 1) * rate
    return np.array([0, by_f1dot, by_f2dot, 0])


def _cell_reach(space: Space, metric: Metric, to_coordinates: np.ndarray, mismatch: float) -> np.ndarray:
    """Return how far [3] each of the first three spins can move within the mismatch, while the place moves too."""
    columns = to_coordinates[:, :3]
    if space.is_binary or not space.is_directed:
        by_vector = metric.root[:, VECTOR] * space.spins[0, 1]
        bound = np.full(3, np.sqrt(ANTENNA_METRIC))
        if metric.plane:  # no two orbits are further apart than the space is wide
            bound = np.sqrt(mismatch) / (2 * metric.plane.widths + 1e-12)
        columns = np.block([[columns, by_vector], [np.zeros((3, 3)), np.diag(bound)]])
    return np.sqrt(mismatch) * np.linalg.norm(np.linalg.inv(triangle(columns))[:3], axis=1)
