"""The branches of a maximisation. Each follows the local maxima near one template from stage to stage."""

import itertools
from typing import NamedTuple

import numpy as np

from cwslide.demod.whitened import WhitenedSFTs
from cwslide.followup.maximise.frame import SAME_PEAK, Frame, Freedom
from cwslide.followup.maximise.neighbourhood import Maxima, Neighbourhood
from cwslide.followup.maximise.orbit_steps import ALONG, OUTWARD
from cwslide.followup.threshold import noise_gain
from cwslide.signals.source import Source
from cwslide.stackslide.candidates import Candidates

MODEL_ERROR = 0.015  # the share by which a `Neighbourhood`'s chunks may misjudge a sum
# A branch goes on if it has this share of the best one's sum, which a better antenna pattern could make up.
CONTENDS = 0.85


class Branch(NamedTuple):
    """The local maxima of one stage's sum of 2F, near one template."""

    near: Neighbourhood
    maxima: Maxima

    @property
    def excess(self) -> float:
        """The highest maximum's sum of 2F, less its mean in noise."""
        return self.maxima.excess[0]

    @property
    def depth(self) -> float:
        """How far the sum at the true source can lie below the highest maximum."""
        return depth_below_maximum(self.excess, self.near.dof, self.near.frame.freedom.dimensions)

    @property
    def templates(self) -> Candidates:
        """The maxima, valued as a `Peak`'s 2F is."""
        return self.near.frame.templates(self.maxima.points, self.maxima.excess + min(self.near.dof, 4))


def depth_below_maximum(excess: float, dof: float, dimensions: int) -> float:
    """Return how far the sum of 2F at a source can lie below the maximum over that many dimensions.

    It is what noise gains from the fit, which the noise of `dof` degrees of freedom widens by 1 + dof / excess.
    """
    excess = max(excess, dof / 2, 1.0)
    return noise_gain(dimensions) * (1 + dof / excess) + MODEL_ERROR * excess


def first_branch(
    whitened: WhitenedSFTs,
    start: Source,
    freedom: Freedom,
    bounds: np.ndarray,
    is_first: bool,
    max_turn: float = 0.03,
    max_climbs: int = 4,
) -> Branch:
    """Return the branch that a climb from `start` leads to, on the segments `bounds`.

    The branch that `is_first` in a maximisation also tries its orbit's sidebands.
    A `Neighbourhood` holds only near its centre, so a climb starts afresh if it moves over `max_turn` radians on
    the sky, or leaves its orbit.
    """
    for _ in range(max_climbs):
        near = Neighbourhood.of(whitened, start, freedom, bounds)
        seeds = _carriers(near.frame) if is_first else near.frame.origin
        branch = Branch(near, near.climb(seeds, depth=0.0))
        top = branch.maxima.points[0]
        has_left_orbit = is_first and bool(freedom.orbit) and np.linalg.norm(top) > 1
        has_turned = np.linalg.norm(top[-3:]) >= max_turn
        if not (has_left_orbit or has_turned):
            break
        start = near.frame.source(top)
    return branch


def next_branch(whitened: WhitenedSFTs, branch: Branch, bounds: np.ndarray, rotations: float = 6e5) -> Branch:
    """Return the branch carried on to the longer segments `bounds`, from wherever its source could be.

    Its starting points cost about `rotations` phase rotations a Newton step.
    """
    frame = branch.near.frame
    near = Neighbourhood.of(whitened, frame.source(branch.maxima.points[0]), frame.freedom, bounds)
    max_seeds = int(np.clip(rotations / near.size, 100, 3000))
    seeds = _seeds(branch, near.frame, max_seeds)
    return Branch(near, near.climb(near.frame.coordinates(seeds), branch.depth))


def contenders(branches: list[Branch], max_branches: int = 3) -> list[Branch]:
    """Return the branches that could hold the source, the best first, with none that repeats another."""
    best, *others = sorted(branches, key=lambda branch: -branch.excess)
    floor = CONTENDS * best.excess - best.depth
    kept = [best]
    for branch in others:
        if branch.excess >= floor and not any(_repeats(branch, other) for other in kept):
            kept.append(branch)
    return kept[:max_branches]


def _repeats(branch: Branch, other: Branch) -> bool:
    """Return whether a branch's highest maximum is one of the other's."""
    frame = other.near.frame
    offsets = frame.coordinates(branch.templates[:1]) - other.maxima.points
    return bool(frame.mismatch(offsets).min() <= SAME_PEAK)


def _carriers(frame: Frame, sidebands: int = 3) -> np.ndarray:
    """Return the centre, and the points [point, coordinate] of which it could be one of the first `sidebands`.

    An orbit that is wrong by x radians of phase puts J_k(x) of the signal's amplitude k cycles an orbit from
    its frequency. That is greatest near x = k + 0.9 k^(1/3), in any direction OUTWARD and ALONG.
    """
    if frame.freedom.orbit[:2] != (OUTWARD, ALONG):
        return frame.origin
    first_step = len(frame.freedom.spins)
    offsets = [frame.origin[0]]
    for k in range(1, sidebands + 1):
        light_seconds = (k + 0.9 * k ** (1 / 3)) / (2 * np.pi * frame.centre.freq)
        angles = np.linspace(0, 2 * np.pi, 4 + 6 * k, endpoint=False)
        for angle, side in itertools.product(angles, (-1, 1)):
            offset = frame.origin[0]
            offset[0] = side * k / frame.centre.period
            offset[first_step + OUTWARD] = light_seconds * np.cos(angle)
            offset[first_step + ALONG] = light_seconds * np.sin(angle)
            offsets.append(offset)
    return np.array(offsets) @ frame.reduce.T


def _seeds(branch: Branch, new: Frame, max_seeds: int) -> Candidates:
    """Return templates that fill the ellipsoids in which a branch's source could be.

    They are a unit of the `new` frame's mismatch apart. If that would take far more than
    `max_seeds`, the ellipsoids shrink about their maxima.
    """
    old = branch.near.frame
    maxima = branch.maxima
    room = np.maximum(branch.depth + maxima.excess - branch.excess, 0)
    semi_axes = maxima.spread * np.sqrt(room)[:, None, None]
    old_to_new = new.root @ new.reduce @ np.linalg.inv(old.reduce)
    _, lengths, rotations = np.linalg.svd(old_to_new @ semi_axes, full_matrices=False)
    semi_axes = semi_axes @ rotations.mT  # now orthogonal in the new metric
    radii = np.maximum(lengths, 1e-9)  # in seeds

    shrinkage = 1.0
    while np.prod(2 * np.floor(shrinkage * radii + 0.5) + 1, axis=1).sum() > 2 * max_seeds + len(radii):
        shrinkage *= 0.9

    points = []
    for top, axes, radius in zip(maxima.points, semi_axes, radii, strict=True):
        grid = _whole_points_within(shrinkage * radius + 0.5)
        points.append(old.moved(top, grid / radius @ axes.T))
    return old.templates(np.vstack(points))


def _whole_points_within(radii: np.ndarray) -> np.ndarray:
    """Return the points [point, dimension] with whole coordinates in an ellipsoid about the origin."""
    ranges = [range(-int(radius), int(radius) + 1) for radius in radii]
    grid = np.array(list(itertools.product(*ranges)))
    return grid[np.sum((grid / radii) ** 2, axis=1) <= 1]
