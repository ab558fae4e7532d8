"""The finer templates round a crossing, which pairs of segments can tell apart.

A pair is twice as long as a segment, so it needs templates twice as fine. To a pair, a template that lies a little off
the crossing is only a slightly different frequency. So a finer template is a list of shifts in frequency, one for each
pair, whatever the kind of space.

Each segment is in two pairs. Where it has no neighbour, at an end or beside a gap, it is paired with nothing. So the
segments are set out in a row of *slots*, with an empty slot at each such place, and pair w is the slots w and w + 1.
"""

import numpy as np

from cwslide.signals.source import FACTORIALS
from cwslide.stackslide.bank import lattice
from cwslide.stackslide.bank.metric import Metric, triangle
from cwslide.stackslide.bank.regions import ball_volume, bounds_of, linear_part
from cwslide.stackslide.bank.space import ranged_spins
from cwslide.stackslide.bank.templates import TemplateBank
from cwslide.stackslide.segments import Segments

MOST_FINER = 32  # templates, each at all the nearby frequencies. Summing them then takes a third of a pair's time.


def slots_of(segments: Segments) -> np.ndarray:
    """Return the slot [segment] of each segment. An empty one comes first, and one more after each unbroken run."""
    gaps_before = np.cumsum(np.diff(segments.number, prepend=segments.number[0]) > 1)
    return np.arange(len(segments)) + gaps_before + 1


def finer_reach(mismatch: float) -> float:
    """Return the mismatch from a crossing that its finer templates cover, in a bank of that `mismatch`."""
    return 0.1 + 0.8 * mismatch


def finer_shifts(bank: TemplateBank, slots: np.ndarray, finest: float = 0.02) -> np.ndarray:
    """Return the shifts in Hz [finer template, pair]. A common shift of all the pairs is left out.

    The shifts that offsets within `finer_reach` can make fill an ellipsoid, which is tiled along its principal axes.
    The tiling's mismatch is as small as MOST_FINER templates allow, down to the `finest` that gains anything.
    """
    metric = bank.metric
    space = bank.space
    bounds = bounds_of(bank, finer_reach(bank.mismatch), space, metric.time)
    to_x = linear_part(metric, metric.time, ranged_spins(space), space.centre[0]) @ np.linalg.inv(triangle(bounds))
    shifts = _pair_frequencies(metric, slots) @ to_x  # [pair, axis of the unit ball of offsets]

    # A shift of f Hz in a segment is a mismatch of (root f)^2, which is shared between its two pairs.
    by_slot = np.zeros(slots[-1] + 2)
    by_slot[slots] = metric.share * metric.local_root[:, 0, 0] ** 2 / 2
    weights = by_slot[:-1] + by_slot[1:]
    shifts = shifts - np.average(shifts, axis=0, weights=weights)
    _, radii, axes = np.linalg.svd(shifts * np.sqrt(weights)[:, None], full_matrices=False)
    points = tiling(radii, finest)
    dimensions = points.shape[1]
    return points / radii[:dimensions] @ axes[:dimensions] @ shifts.T


def _pair_frequencies(metric: Metric, slots: np.ndarray) -> np.ndarray:
    """Return the derivatives [pair, 10] of each pair's frequency by the metric's x.

    That frequency is the rate at which the mean phase runs on from one segment to the next. A lone segment has its own.
    """
    elapsed = (metric.local_time - metric.time)[:, None]
    moved = metric.local_position - metric.position
    velocity = metric.local_velocity
    powers = elapsed ** np.arange(1, 5) / FACTORIALS
    phases = np.hstack([powers, moved, elapsed * moved])
    own = np.hstack([np.ones_like(elapsed), powers[:, :3], velocity, moved + elapsed * velocity])

    frequencies = np.zeros((slots[-1] + 1, 10))
    frequencies[slots - 1] = own
    frequencies[slots] = own
    is_linked = np.diff(slots) == 1
    frequencies[slots[:-1][is_linked]] = (np.diff(phases, axis=0) / np.diff(elapsed, axis=0))[is_linked]
    return frequencies


def tiling(radii: np.ndarray, finest: float) -> np.ndarray:
    """Return at most MOST_FINER points [point, axis] of A_n* in an ellipsoid whose `radii` fall from first to last.

    The lattice is coarsened from the mismatch `finest` until they are few enough. Axes that are thinner than its cell
    are left out.
    """
    mismatch = finest
    while True:
        wide = radii[radii**2 > mismatch]
        if not len(wide):
            return np.zeros((1, 0))
        basis = lattice.generator("ans", len(wide), mismatch)
        expected = ball_volume(len(wide)) * wide.prod() / np.diag(basis).prod()
        if expected < 2 * MOST_FINER:
            points = _within(basis, wide)
            if len(points) <= MOST_FINER:
                return points
        mismatch *= np.clip((expected / MOST_FINER) ** (2 / len(radii)), 1.1, 2)


def _within(basis: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the points of a lattice in an ellipsoid. The basis is upper triangular, so the last axis is done first."""
    points = np.zeros((1, len(radii)))
    for axis in reversed(range(len(radii))):
        furthest = int((radii[axis] + np.abs(points[:, axis]).max()) / basis[axis, axis])
        steps = np.outer(np.arange(-furthest, furthest + 1), basis[:, axis])
        points = (points[:, None] + steps).reshape(-1, len(radii))
        points = points[np.sum((points / radii)[:, axis:] ** 2, axis=1) <= 1]
    return points
