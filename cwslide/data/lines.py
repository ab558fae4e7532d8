"""Instrumental lines in whitened SFTs: finding those that only one detector sees, and blanking them."""

from collections.abc import Sequence

import numpy as np

from cwslide.data.sfts import NS, Header

_WINDOW = 2 * 86400  # s, over which a wandering line is taken to stand still
_MIN_SFTS = 12  # that two detectors must share to be compared
# How many times more power than in every other detector marks a line, in a window and in all the data. A
# source's power differs by less, since the antenna patterns average out.
_RATIO_IN_WINDOW, _RATIO_OVERALL = 6.0, 3.0
_SIGMAS = 6.0


def listed(header: Header, bands: np.ndarray) -> np.ndarray:
    """Which bins [bin] touch any of the bands [line, (low, high)] in Hz."""
    edges = np.clip(np.rint(bands * header.t_sft) - header.first_bin + np.array([0, 1]), 0, header.n_bins).astype(int)
    opened, closed = (np.bincount(side, minlength=header.n_bins + 1) for side in edges.T)
    return np.cumsum(opened - closed)[:-1] > 0


def find_lines(
    headers: Sequence[Header], powers: Sequence[np.ndarray], weights: Sequence[np.ndarray], index: int
) -> np.ndarray:
    """Where [SFT, bin] detector `index` has excess power that no other detector sees at the same time.

    `powers` [SFT, bin] are whitened, and `weights` [SFT] are the inverse PSDs.
    """
    window = [h.start_ns // (_WINDOW * NS) for h in headers]
    found = np.zeros(powers[index].shape, bool)
    pairs = {k: _simultaneous(headers, weights, index, k) for k in range(len(headers)) if k != index}

    def unmatched(rows: np.ndarray, ratio: float) -> np.ndarray:
        """The bins in which those SFTs have an excess that the other detectors rule out."""
        excess, sigma = _excess(powers[index], weights[index], np.flatnonzero(rows))
        verdicts = []
        for other, (mine, theirs) in pairs.items() if (excess > _SIGMAS * sigma).any() else ():
            if np.count_nonzero(shared := rows[mine]) >= _MIN_SFTS:
                here, there = (_excess(powers[k], weights[k], at[shared]) for k, at in [(index, mine), (other, theirs)])
                verdicts.append(here[0] > ratio * (np.maximum(there[0], 0) + 2 * there[1]))
        return (excess > _SIGMAS * sigma) & np.all(verdicts or False, axis=0)

    usable = weights[index] > 0
    if not pairs or not usable.any():
        return found
    found |= unmatched(usable, _RATIO_OVERALL)
    windows = [usable & (window[index] == number) for number in np.unique(window[index][usable])]
    visited = np.any([unmatched(rows, _RATIO_IN_WINDOW) for rows in windows], axis=0)
    # A line that has been caught in a bin needs less proof there, and next to it, at other times.
    suspect = np.convolve(visited, np.ones(7), "full")[3:-3] > 0
    for rows in windows if visited.any() else ():
        excess, sigma = _excess(powers[index], weights[index], np.flatnonzero(rows))
        found[rows] |= suspect & (excess > 3 * sigma)
    return found


def _simultaneous(headers: Sequence[Header], weights: Sequence[np.ndarray], one: int, other: int) -> list[np.ndarray]:
    """The indices of pairs of usable SFTs that overlap by at least half."""
    mine, theirs, half = headers[one].start_ns, headers[other].start_ns, int(headers[one].t_sft * NS / 2)
    nearest = np.minimum(np.searchsorted(theirs, mine - half), len(theirs) - 1)
    paired = (np.abs(theirs[nearest] - mine) <= half) & (weights[one] > 0) & (weights[other][nearest] > 0)
    return [np.flatnonzero(paired), nearest[paired]]


def _excess(power: np.ndarray, weight: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """The power [bin] of a steady tone in those SFTs, in units of a PSD, and its error in noise.

    The noise floor is taken from the data, since an assumed level may be wrong, or there may be no noise at all.
    """
    norm = np.linalg.norm(weight[rows])
    unit = (weight[rows] / norm).astype(np.float32)
    total = (unit @ power[rows]).astype(float)
    floor = np.median(total)
    return (total - floor) / norm, max(floor / unit.sum(), 1) / norm


def blank(white: np.ndarray, header: Header, where: np.ndarray) -> None:
    """Replace bins with unit noise, which keeps the statistics as they should be. The same bin always gets the same."""
    for column in np.flatnonzero(where.any(axis=0)):
        rng = np.random.default_rng([header.first_bin + column, *header.detector.encode()])
        noise = rng.standard_normal(2 * len(white)).view(complex) / np.sqrt(2)
        white[where[:, column], column] = noise[where[:, column]]
