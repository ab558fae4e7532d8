"""The final threshold, which bounds the false-alarm probability of the whole search.

Whatever the earlier stages do, a false detection is a point where the coherent 2F of noise exceeds the
threshold. The chance that a smooth chi-squared field does so anywhere is the expected Euler characteristic
of its excursions (Worsley 1994): the tail probability at a point, times sqrt(2F / 2 pi) resolution
elements per unit of metric length in each dimension.
"""

import numpy as np

from cwslide.stackslide.counts import Extent


def false_alarm_probability(two_f: float, extent: Extent, searches: float = 1.0) -> float:
    """The chance that noise reaches `two_f` in any of the coherent stage's blocks, in that many such searches."""
    trials = searches * extent.cells(np.sqrt(2 * np.pi / two_f))
    return float(-np.expm1(-trials * (1 + two_f / 2) * np.exp(-two_f / 2)))


def false_alarm_threshold(probability: float, extent: Extent) -> float:
    """The inverse of `false_alarm_probability`."""
    two_f = 50.0
    for _ in range(12):  # a contraction by about (dimensions + 2) / 2F
        trials = extent.cells(np.sqrt(2 * np.pi / two_f))
        two_f = 2 * np.log(trials * (1 + two_f / 2) / probability)
    return float(two_f)
