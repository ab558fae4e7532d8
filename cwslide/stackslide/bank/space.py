"""The box of parameters that a search covers."""

from dataclasses import dataclass

import numpy as np

from cwslide.signals.geometry import angles, direction
from cwslide.signals.orbit import top_speed
from cwslide.signals.source import spin_shift
from cwslide.stackslide.bank.wedge import Wedge


@dataclass(frozen=True)
class Space:
    """A box in frequency and spin-downs at `ref_time` (GPS), over a box on the sky or a box of orbits.

    A point of it is its spins [4] and its place: a unit vector towards the star [3], and then any orbit [5]. A range of
    zero width is a fixed value. `alpha` may run past 2 pi, to cross zero. With a `wedge`, only the stars of the box
    that are also in the wedge count.
    """

    spins: np.ndarray  # [(freq, f1dot, f2dot, f3dot), (low, high)]
    ref_time: float
    alpha: tuple[float, float] = (0.0, 2 * np.pi)  # radians
    delta: tuple[float, float] = (-np.pi / 2, np.pi / 2)
    orbit: np.ndarray | None = None  # [(asini, period, tasc, ecc, argp), (low, high)]; a search's shape is fixed
    wedge: Wedge | None = None  # it holds at `ref_time` only
    is_timed: bool = False  # whether a pulsar's timing gave the fixed values, which are then never fitted

    @property
    def centre(self) -> np.ndarray:
        """The middle [4] of each spin's range."""
        return self.spins.mean(axis=1)

    @property
    def widths(self) -> np.ndarray:
        """The width [4] of each spin's range."""
        return self.spins[:, 1] - self.spins[:, 0]

    @property
    def is_directed(self) -> bool:
        """Whether the sky box is one direction."""
        return self.alpha[0] == self.alpha[1] and self.delta[0] == self.delta[1]

    @property
    def is_binary(self) -> bool:
        """Whether its places have orbits."""
        return self.orbit is not None

    @property
    def is_one_template(self) -> bool:
        """Whether it is a pulsar's timing solution with no range at all."""
        return self.is_timed and not self.widths.any()

    @property
    def place_size(self) -> int:
        """The number of values in a place."""
        return 8 if self.is_binary else 3

    @property
    def first_direction(self) -> np.ndarray:
        """The direction [1, 3] at the sky box's first corner, which is the only one of a directed search."""
        return self.sky_at(np.zeros(1), np.zeros(1))

    @property
    def place_ranges(self) -> int:
        """The power of the frequency by which the number of places grows, leaving aside a range of periods."""
        if self.orbit is None:
            return 0 if self.is_directed else 2
        is_ranged = np.ptp(self.orbit, axis=1) > 0
        return int(is_ranged[0]) + int(is_ranged[1:3].any())

    @property
    def speed(self) -> float:
        """The greatest speed of any of its orbits along the line of sight, over c."""
        return 0.0 if self.orbit is None else top_speed(self.orbit[0, 1], self.orbit[1, 0], self.orbit[3, 1])

    @property
    def is_whole_sky(self) -> bool:
        """Whether the sky box holds every direction."""
        return self.alpha[1] - self.alpha[0] >= 2 * np.pi and self.delta == WHOLE_DELTA

    def holds(self, sky: np.ndarray) -> np.ndarray:
        """Return which of the directions [..., 3] are in the sky box."""
        alpha, delta = angles(sky)
        in_alpha = (alpha - self.alpha[0]) % (2 * np.pi) <= self.alpha[1] - self.alpha[0]
        return in_alpha & (self.delta[0] <= delta) & (delta <= self.delta[1])

    def sky_at(self, across: np.ndarray, up: np.ndarray) -> np.ndarray:
        """Return the directions at points of the unit square, which is mapped onto the sky box by equal areas."""
        sin_delta = np.interp(up, [0, 1], np.sin(self.delta))
        return direction(np.interp(across, [0, 1], self.alpha), np.arcsin(sin_delta))

    def outline(self, step: float) -> np.ndarray:
        """Return directions [point, 3] round the edge of the sky box, at most `step` radians apart."""
        alpha, delta = (np.linspace(a, b, int((b - a) / step) + 2) for a, b in (self.alpha, self.delta))
        sides = [direction(alpha, end) for end in self.delta] + [direction(end, delta) for end in self.alpha]
        return np.concatenate(sides)

    def places(self, sky: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the places of directions [place, 3], with any orbits at `shares` [place, 3] of their ranges."""
        if self.orbit is None:
            return sky
        shares = np.pad(shares, [(0, 0), (0, 2)])  # ecc and argp stay at their lower ends
        return np.hstack([sky, self.orbit[:, 0] + np.ptp(self.orbit, axis=1) * shares])

    def spins_at(self, shares: np.ndarray) -> np.ndarray:
        """Return the spins [star, 4] at `shares` [star, 4] of their ranges.

        In a wedge, the third share is that of the range of braking indices, and the fourth is not used.
        """
        if self.wedge:
            return self.wedge.spins_at(self.spins, shares)
        return self.spins[:, 0] + self.widths * shares

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return random places [count, 3 or 8] and spins [count, 4], isotropic on the sky and uniform in the rest.

        In a wedge they are uniform in the frequency, in f1dot and in the braking index.
        """
        sky = self.sky_at(*rng.random((2, count)))
        spins = self.spins_at(rng.random((count, 4)))
        if not self.is_binary:
            return sky, spins
        return self.places(sky, rng.random((count, 3))), spins

    def frequency_range(self, gps: np.ndarray, slices: int = 32) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest frequency in Hz that any star of the space has at each time.

        A wedge is bounded by the boxes of that many `slices` in f1dot.
        """
        boxes = self.spins[None]
        if self.wedge:
            edges = np.linspace(self.spins[1, 0], self.spins[1, 1], slices + 1)
            boxes = np.tile(self.spins, (slices, 1, 1))
            boxes[:, 1] = np.column_stack([edges[:-1], edges[1:]])
            boxes = self.wedge.hug(boxes)
        growth = spin_shift(gps - self.ref_time)[:, 0]  # [time, spin]
        rising = np.maximum(growth, 0)
        falling = np.minimum(growth, 0)
        lows, highs = boxes.T  # [spin, box]
        return (rising @ lows + falling @ highs).min(axis=1), (rising @ highs + falling @ lows).max(axis=1)


# A space covers the whole sky by default.
WHOLE_ALPHA = Space.alpha
WHOLE_DELTA = Space.delta


def ranged_spins(space: Space) -> list[int]:
    """Return the numbers of the spins that the space leaves open."""
    return [k for k in range(4) if k < always_open(space) or space.widths[k] > 0]


def always_open(space: Space) -> int:
    """Return how many of the lowest spins count as open whatever their range: the frequency, and in a wedge f1dot.

    Even if f1dot has one value at `ref_time`, a wedge's range of f2dot gives it others during the data.
    """
    return 1 if space.wedge is None else 2
