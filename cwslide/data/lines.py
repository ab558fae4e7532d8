"""Known instrumental lines: which bins they touch, and blanking those in whitened SFTs."""

import numpy as np

from cwslide.data.sfts import Header


def listed(header: Header, bands: np.ndarray) -> np.ndarray:
    """Which bins [bin] touch any of the bands [line, (low, high)] in Hz."""
    edges = np.clip(np.rint(bands * header.t_sft) - header.first_bin + np.array([0, 1]), 0, header.n_bins).astype(int)
    opened, closed = (np.bincount(side, minlength=header.n_bins + 1) for side in edges.T)
    return np.cumsum(opened - closed)[:-1] > 0


def blank(white: np.ndarray, header: Header, where: np.ndarray) -> None:
    """Replace bins with unit noise, which keeps the statistics as they should be. The same bin always gets the same."""
    for column in np.flatnonzero(where.any(axis=0)):
        rng = np.random.default_rng([header.first_bin + column, *header.detector.encode()])
        noise = rng.standard_normal(2 * len(white)).view(complex) / np.sqrt(2)
        white[where[:, column], column] = noise[where[:, column]]
