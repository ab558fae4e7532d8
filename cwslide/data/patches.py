"""Records of rough noise: the SFTs that are dropped, and the patches of time and frequency that are down-weighted.

Both are given in GPS time and absolute bins, so they apply alike to a whole band and to any strip of it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cwslide.data.sfts import Header


class Glitch(NamedTuple):
    """An SFT that is left out because its noise is far from Gaussian."""

    detector: str
    start_ns: int  # GPS


class Patches(NamedTuple):
    """A row of abutting patches, in the SFTs whose middles lie from `start` up to `stop`."""

    detector: str
    start: float  # GPS
    stop: float
    first_bin: int
    width: int  # of each patch, in bins
    powers: tuple[float, ...]  # the mean whitened power in each, by which it is divided


def is_glitch(header: Header, glitches: Sequence[Glitch]) -> np.ndarray:
    """Return which of a detector's SFTs [SFT] are among the glitches."""
    own = [glitch.start_ns for glitch in glitches if glitch.detector == header.detector]
    return np.isin(header.start_ns, np.array(own, np.int64))


def patch_power(header: Header, patches: Sequence[Patches]) -> np.ndarray | None:
    """Return the power [SFT, column] by which a detector's whitened SFTs are divided, or None if no patch touches them.

    It is 1 outside the patches, and the product of their powers where several overlap.
    """
    own = [row for row in patches if row.detector == header.detector]
    if not own:
        return None
    first, stop = np.searchsorted(header.middle, [(row.start, row.stop) for row in own]).T
    low = np.array([row.first_bin for row in own])
    high = low + [row.width * len(row.powers) for row in own]
    power = None
    for sfts, part in header.level_parts():
        is_touching = (first < sfts.stop) & (sfts.start < stop) & (low < part.end_bin) & (part.first_bin < high)
        for i in np.flatnonzero(is_touching).tolist():
            if power is None:
                power = np.ones((len(header.start_ns), header.n_bins), np.float32)
            rows = slice(max(first[i], sfts.start), min(stop[i], sfts.stop))
            shared = range(max(low[i], part.first_bin), min(high[i], part.end_bin))
            by_bin = np.repeat(np.array(own[i].powers, np.float32), own[i].width)
            columns = slice(shared.start - part.first_bin, shared.stop - part.first_bin)
            power[rows, columns] *= by_bin[shared.start - low[i] : shared.stop - low[i]]
    return power
