"""Known instrumental lines: which bins they touch, and blanking those bins in whitened SFTs."""

import numpy as np

from cwslide.data.sfts import Header


def listed(header: Header, ranges: np.ndarray) -> np.ndarray:
    """Return which bins, from a header's first to its last, touch any of the ranges [line, (low, high)] in Hz."""
    n_bins = header.end_bin - header.first_bin
    nearest = np.rint(ranges * header.t_sft) - header.first_bin
    first = np.clip(nearest[:, 0], 0, n_bins).astype(int)
    stop = np.clip(nearest[:, 1] + 1, 0, n_bins).astype(int)
    opened = np.bincount(first, minlength=n_bins + 1)
    closed = np.bincount(stop, minlength=n_bins + 1)
    return np.cumsum(opened - closed)[:-1] > 0


def blank(white: np.ndarray, header: Header, where: np.ndarray) -> None:
    """Replace whitened values with Gaussian noise of unit power, in place, `where` [SFT, column] is true.

    Thresholds then hold as in clean data. In level SFTs the noise is seeded by the detector and the absolute bin, so
    that overlapping bands agree. A strip crosses too many bins for that, and has one seed.
    """
    if header.is_slanted:
        rng = np.random.default_rng([header.first_bin, *header.detector.encode()])
        white[where] = rng.standard_normal(2 * np.count_nonzero(where)).view(complex) / np.sqrt(2)
        return
    for column in np.flatnonzero(where.any(axis=0)):
        rng = np.random.default_rng([header.first_bin + column, *header.detector.encode()])
        noise = rng.standard_normal(2 * len(white)).view(complex) / np.sqrt(2)
        rows = where[:, column]
        white[rows, column] = noise[rows]
