"""Colours and markers. Things that share a figure differ in lightness, dashes or shape, and so survive greyscale."""

from typing import Any

import matplotlib

Style = dict[str, Any]  # keywords of a matplotlib line

BLUE = "#0b4f8a"  # dark in greyscale
RED = "#c8431a"  # middling
GREEN = "#1a9a78"  # middling
ORANGE = "#f0a31c"  # light
SKY_BLUE = "#6bb8e6"  # light
GREY = "0.55"

_SERIES: list[Style] = [
    {"color": BLUE, "marker": "o", "linestyle": "-"},
    {"color": ORANGE, "marker": "s", "linestyle": "--"},
    {"color": GREEN, "marker": "^", "linestyle": "-."},
    {"color": RED, "marker": "v", "linestyle": ":"},
    {"color": SKY_BLUE, "marker": "D", "linestyle": (0, (6, 2))},
    {"color": GREY, "marker": "P", "linestyle": (0, (4, 1, 1, 1, 1, 1))},
]
_DETECTORS = ("H1", "L1", "V1", "K1", "G1")


def ink() -> Any:
    """Return the colour of text, which is black unless the caller has chosen a dark background."""
    return matplotlib.rcParams["text.color"]


def series(index: int, *keys: str) -> Style:
    """Return those `keys`, of color, marker and linestyle, for one of several series in a figure."""
    style = _SERIES[index % len(_SERIES)]
    return {key: style[key] for key in keys}


def detector(name: str, *keys: str) -> Style:
    """Return those `keys` of a detector's style, which is the same in every figure."""
    return series(_DETECTORS.index(name), *keys)


def marker(kind: str, is_small: bool = False) -> Style:
    """Return the style of points with no line between them, for an outlier's fate or a band's status."""
    styles: dict[str, Style] = {
        "detection": {"marker": "*", "markersize": 10, "color": ink(), "markerfacecolor": "gold", "zorder": 5},
        "outside the space": {"marker": "D", "color": ink(), "markerfacecolor": SKY_BLUE, "zorder": 4},
        "vetoed": {"marker": "x", "color": RED, "markeredgewidth": 1.1, "zorder": 3},
        "under the threshold": {"marker": "o", "color": ink(), "markerfacecolor": "none", "zorder": 3},
        "clean": {"marker": "o", "markersize": 2, "color": BLUE},
        "blanked": {"marker": "s", "markersize": 3.5, "color": ink(), "markerfacecolor": "none"},
        "disturbed": {"marker": "^", "markersize": 4, "color": RED, "markerfacecolor": "none"},
    }
    chosen: Style = {"linestyle": "none", "markersize": 4.5, "markeredgewidth": 0.7} | styles[kind]
    if is_small:
        chosen.update(markersize=0.6 * chosen["markersize"], markeredgewidth=0.4)
    return chosen
