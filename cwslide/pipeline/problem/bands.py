"""Cutting a search's range of frequency into bands."""

from collections.abc import Sequence

import numpy as np


def band_edges(cuts: Sequence[float], widest: float, asked: float | None = None) -> list[float]:
    """Return the edges in Hz of bands that fill each interval between successive `cuts`.

    One sky lattice serves a whole band, and is as dense as its top frequency needs. So a band spans only 2% of its
    frequency, or 0.2 Hz if that is more. None spans over `widest` Hz, or over the width that the user `asked` for.
    Saved runs depend on these edges.
    """
    rounding = 1e-9 if asked else 0.0  # Hz, so that 1 Hz in bands of 0.1 Hz is ten of them
    edges = [float(cuts[0])]
    for high in cuts[1:]:
        low = edges[-1]
        steps = [low]
        while len(steps) == 1 or steps[-1] < high - rounding:
            usual = max(0.02 * steps[-1], 0.2)
            steps.append(steps[-1] + min(usual, widest, asked or np.inf))
        edges += np.interp(steps[1:], [low, steps[-1]], [low, high]).tolist()  # shrunk to end at `high`
    return edges
