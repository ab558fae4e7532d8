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


def ranges(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the integers of each [start, stop): which range each is from, and its value."""
    counts = np.maximum(stop - start, 0)
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (start - np.cumsum(counts) + counts)[which]
