"""What the scripts that fit the forecast's constants share."""

import numpy as np


def log_uniform(rng, low, high):
    """Return a random number whose logarithm is uniform between those of `low` and `high`."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def rounded(constants, figures=2):
    """Return the constants to so many figures, as they go into the code."""
    return tuple(float(f"{constant:.{figures}g}") for constant in constants)
