"""Leaving out the templates of a box that no star of its wedge needs.

A star's nearest template is within a known `padding` of it in each free spin. So a template is needed only if the box
of that size round it meets the wedge. Boxes are as in `wedge`, and `padding` is [..., 4, (below, above)].
"""

import numpy as np

from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.bank.tracks import Tracks
from cwslide.stackslide.bank.wedge import is_empty


def near_wedge(space: Space, free: list[int], limits: np.ndarray, padding: np.ndarray) -> np.ndarray:
    """Return boxes of templates [..., 4, 2] cut down to those that are within `padding` of a star of the wedge.

    A box may come back empty. A spin that is not `free` serves every star of the space, and is left as it is.
    """
    assert space.wedge
    outward = np.broadcast_to(padding, limits.shape) * [-1, 1]
    is_free = np.isin(range(4), free)[:, None]
    served = intersection(limits - outward[..., ::-1], space.spins)
    stars = space.wedge.hug(np.where(is_free, served, space.spins))
    near = np.where(is_free, intersection(limits, stars + outward), limits)
    near[is_empty(stars), 2] = space.spins[2, ::-1]  # reversed, and so empty
    return near


def needed_tracks(space: Space, free: list[int], tracks: Tracks, df: float, padding: np.ndarray) -> Tracks:
    """Return the tracks that have a template within their point's `padding` [point, 4, 2] of a star of the wedge."""
    assert space.wedge
    is_needed = np.zeros(len(tracks.point), bool)
    if 3 not in free:  # most tracks then start in the wedge itself, which is far quicker to tell
        is_needed = space.wedge.holds(space.spins, tracks.spins)
    doubtful = np.flatnonzero(~is_needed)
    ranges = np.stack([tracks.spins[doubtful]] * 2, axis=2)
    ranges[:, 0, 1] += tracks.n_bins[doubtful] * df
    is_needed[doubtful] = ~is_empty(near_wedge(space, free, ranges, padding[tracks.point[doubtful]]))
    return Tracks(*(array[is_needed] for array in tracks))


def intersection(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the ranges [..., (low, high)] that lie in both. Those that do not meet give a low above the high."""
    return np.stack([np.maximum(one[..., 0], other[..., 0]), np.minimum(one[..., 1], other[..., 1])], axis=-1)


def mapped(boxes: np.ndarray, matrices: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the least boxes [point, 4, 2] that hold centre + matrix @ (spins - centre), for the spins in `boxes`."""
    offsets = boxes - centre[:, None]
    rising = np.maximum(matrices, 0) @ offsets
    falling = np.minimum(matrices, 0) @ offsets[..., ::-1]
    return centre[:, None] + (rising + falling)
