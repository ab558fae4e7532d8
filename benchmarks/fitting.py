"""What the scripts that fit the forecast's constants share."""

import numpy as np


def log_uniform(rng, low, high):
    """Return a random number whose logarithm is uniform between those of `low` and `high`."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def rounded(constants):
    """Return the constants to two figures, as they go into the code."""
    return tuple(float(f"{constant:.2g}") for constant in constants)
