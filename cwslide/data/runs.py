"""Runs of equal values in an array."""

import numpy as np


def run_bounds(values: np.ndarray) -> np.ndarray:
    """Where each run starts, and where the last one stops. An empty array has no runs."""
    edges = np.ones(len(values) + 1, bool)
    edges[1:-1] = values[1:] != values[:-1]
    return edges.nonzero()[0]


def true_runs(mask: np.ndarray) -> np.ndarray:
    """The stretches [run, (start, stop)] in which a mask is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
