"""Results for the tests of reports, which need no search: stored ones, and ones with made-up numbers."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cwslide.pipeline.search.results import Result, read_result

STORED = Path(__file__).parents[2] / "stored"
RUN = STORED / "2" / "run"  # has two detections, with limits and posteriors
AWKWARD = r"J0534+2200 $\frac{ & 50% #1 a_b ^~ } <b>x</b> -- \input{x}"  # as a user's text


@cache
def _stored():
    return read_result(RUN)


def result(space=(), **entries):
    """The stored search, with some of its [space] and of its summary replaced."""
    summary = copy.deepcopy(_stored().summary) | entries
    summary["config"]["space"] |= dict(space)
    return Result(summary, _stored().candidates)


def outlier(**values):
    return copy.deepcopy(_stored().detections[0]) | values


def band(low, high, h0, status="clean", **more):
    error = h0 and 0.04 * h0
    row = {"freq_low": low, "freq_high": high, "h0": h0, "h0_error": error, "status": status, "sqrt_sn": 7e-24}
    return row | {"depth": h0 and 7e-24 / h0, "ellipticity": h0 and 2e20 * h0, "distance": None} | more


def limits(*bands, polarisation="isotropic", confidence=0.95, distance=None, **more):
    bands = bands or (band(100, 101, 3e-25), band(101, 102, 2e-25, "blanked"), band(102, 103, None, "disturbed"))
    curve = {"h0": [1e-25, 2e-25, 4e-25], "share": [0.3, 0.9, 0.99], "low": [0.2, 0.8, 0.98], "high": [0.4, 0.95, 1]}
    return {
        "confidence": confidence,
        "polarisation": polarisation,
        "star": {"ellipticity": 1e-6, "distance": distance or 1.0, "inertia": 1e38},
        "distance": distance,
        "injections": 240,
        "cpu_seconds": 30.0,
        "bands": list(bands),
        "efficiency": [curve | {key: row[key] for key in ("freq_low", "freq_high")} for row in bands if row["h0"]],
        "warnings": [],
    } | more


def axes(**options):
    return Figure(figsize=(3.4, 2.5)).add_subplot(**options)


def drawn(ax, label):
    """The points [(x, y), point] of the one line with that label."""
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return np.array(line.get_xydata()).T


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
