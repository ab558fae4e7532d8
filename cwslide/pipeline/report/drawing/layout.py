"""Legends, ticks and marks that fit axes of any size, from one column of a journal to the width of a screen."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator, ScalarFormatter

from cwslide.pipeline.report.symbols import label, scientific

_MOST_MARKS = 1500  # about a plot's width in pixels. More points are drawn as one image, which keeps the file small.


def points(axes: Axes, x: Sequence[float] | np.ndarray, y: Sequence[float] | np.ndarray, **style: Any) -> None:
    """Draw some points. If there are none, the legend gets no entry."""
    if len(x):
        axes.plot(x, y, rasterized=len(x) > _MOST_MARKS, **style)


def staircase(axes: Axes, ends: Sequence[Sequence[float]], values: Sequence[float | None], **style: Any) -> None:
    """Draw one value across each range (low, high) of frequency, with a gap for None.

    A search of one frequency has a range of no width, and gets a short dash unless `style` has a marker.
    """
    heights = np.repeat(np.array(values, float), 2)
    if not np.ptp(ends):
        style = {"marker": "_", "markersize": 14, "markeredgewidth": 1.2} | style | {"linestyle": "none"}
    axes.plot(np.ravel(ends), heights, rasterized=len(ends) > _MOST_MARKS, **style)


def error_band(axes: Axes, ends: Sequence[Sequence[float]], low: np.ndarray, high: np.ndarray, colour: Any) -> None:
    """Shade from `low` to `high` across each range of frequency. A range of no width gets a bar."""
    if np.ptp(ends):
        is_dense = len(ends) > _MOST_MARKS
        edges = np.repeat([low, high], 2, axis=1)
        axes.fill_between(np.ravel(ends), *edges, color=colour, alpha=0.3, linewidth=0, rasterized=is_dense)
    else:
        axes.vlines(ends[0][0], low, high, color=colour, alpha=0.3, linewidth=8)


def is_crowded(axes: Axes, bands: int) -> bool:
    """Return whether that many bands get under 3 points each, so that dashes and markers would hide their steps."""
    return bool(_size_points(axes)[0] < 3 * bands)


def frequency_axis(axes: Axes, low: float, high: float) -> None:
    """Make the x axis one of frequency from `low` to `high` Hz. It is logarithmic if they differ over fivefold.

    Limits that the axes were given before, as by another result's figure, are only widened.
    """
    if not axes.get_autoscalex_on():
        low = min(low, *axes.get_xlim())
        high = max(high, *axes.get_xlim())
    axes.set_xlabel(label("freq", "Frequency"))
    if low == high:
        axes.set_xlim(low * (1 - 1e-6), high * (1 + 1e-6))
        axes.set_xticks([low], [f"{low:.9g}"])
        return
    axes.set_xlim(low, high)
    if high > 5 * low > 0:
        axes.set_xscale("log")
        log_ticks(axes.xaxis)
    else:
        plain_ticks(axes)


def plain_ticks(axes: Axes) -> None:
    """Give the x axis ticks that are written in full, such as 100.0005, and few enough that they do not touch."""
    low, high = sorted(axes.get_xlim())
    whole_digits = len(f"{high:.0f}")
    decimals = max(math.ceil(-math.log10((high - low) / 5)), 0)
    tick_points = (whole_digits + decimals + 3) * 0.6 * _font_points("xtick.labelsize")  # a digit is 0.6 em wide
    intervals = int(np.clip(_size_points(axes)[0] / tick_points, 2, 8))
    axes.xaxis.set_major_locator(MaxNLocator(intervals, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")


def log_ticks(axis: Axis) -> None:
    """Give a logarithmic axis several numbered ticks, however few decades it spans."""
    low, high = sorted(axis.get_view_interval())
    axis.set_minor_formatter(NullFormatter())
    if high < 5 * low:  # which might hold only two of 1, 2, 3 and 5
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(NullLocator())
        linear_numbers(axis)
        return
    is_plain = low >= 1e-3 and high < 1e5
    is_cramped = isinstance(axis, XAxis) and not is_plain  # powers of ten are wide, and stand side by side
    if high < 12 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_cramped else (1, 2, 3, 5)))
    elif high < 150 * low:
        axis.set_major_locator(LogLocator(subs=(1, 3) if is_cramped else (1, 2, 5)))
    if is_plain:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    else:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"${scientific(value)}$"))


def linear_numbers(axis: Axis) -> None:
    """Number an axis with no offset, and with a power of ten at its end if its values are tiny."""
    is_tiny = np.abs(axis.get_view_interval()).max() < 1e-3
    formatter = ScalarFormatter(useOffset=False, useMathText=bool(is_tiny))  # mathtext is slow
    formatter.set_scientific(bool(is_tiny))
    formatter.set_powerlimits((0, 0))
    axis.set_major_formatter(formatter)


def finish(axes: Axes, title: str = "") -> None:
    """Add the legend along the top of the axes, with room made for it above the data, and number the y axis.

    `title` heads the legend. It is the user's text, so it is never read as mathtext or TeX.
    """
    rows = legend(axes, title, loc="upper center")
    if rows:
        legend_points = (1.45 * rows + 1.3) * _font_points("legend.fontsize")  # its rows, and its margins
        _make_room(axes, min(legend_points / _size_points(axes)[1], 0.75))
    if axes.get_yscale() == "log":
        log_ticks(axes.yaxis)
    else:
        linear_numbers(axes.yaxis)


def legend(axes: Axes, title: str = "", **placing: Any) -> int:
    """Add a legend with as many columns as fit the axes, if anything has a label. Return its number of rows."""
    labels = axes.get_legend_handles_labels()[1]
    if not labels:
        return 0
    width_ems = _size_points(axes)[0] / _font_points("legend.fontsize")
    if axes.get_yscale() == "log" and max(axes.get_ylim()) < 1e-2:
        width_ems -= 2  # which a layout will take from the axes, for ticks that are powers of ten
    entry_ems = [_width_ems(text) + 3 for text in labels]  # with its handle and the gaps, which `spacing` sets
    columns = columns_that_fit(entry_ems, width_ems - 0.6)
    spacing: dict[str, Any] = {
        "handlelength": 1.8,
        "handletextpad": 0.4,
        "columnspacing": 0.8,
        "labelspacing": 0.25,
        "borderpad": 0.3,
    }
    made = axes.legend(ncols=columns, fancybox=False, **spacing, **placing)
    made.get_frame().set_linewidth(0.5)
    rows = math.ceil(len(labels) / columns)
    if not title:
        return rows
    lines = textwrap.wrap(" ".join(title.split()), max(int(1.4 * width_ems), 10), max_lines=3, placeholder="...")
    made.set_title("\n".join(lines))
    made.get_title().set(parse_math=False, usetex=False)
    return rows + len(lines)


def columns_that_fit(entry_widths: Sequence[float], width: float) -> int:
    """Return the fewest columns that put a legend's entries in as few rows as that width allows."""
    for rows in range(1, len(entry_widths)):
        columns = math.ceil(len(entry_widths) / rows)
        needed = sum(column.max() for column in np.array_split(np.array(entry_widths), columns))
        if needed <= width:
            return columns
    return 1


def _width_ems(text: str) -> float:
    """Return the width of a label in the present font, with any mathematics taken as plain letters."""
    letters = re.sub(r"\\[a-z]+|[${}^_\\]", "", text)
    return text_to_path.get_text_width_height_descent(letters, FontProperties(size=1), ismath=False)[0]


def _make_room(axes: Axes, share: float) -> None:
    """Raise the top of the y axis, so that what is drawn stays out of that share of its height."""
    scale = axes.yaxis.get_transform()
    bottom, top = axes.get_ylim()
    low, high = scale.transform(np.array([bottom, top]))
    raised = low + (high - low) / (1 - share)
    axes.set_ylim(bottom, scale.inverted().transform(np.array([raised]))[0], auto=None)


def _size_points(axes: Axes) -> np.ndarray:
    """Return the width and the height of the axes."""
    return np.array(axes.bbox.size) / axes.figure.dpi * 72


def _font_points(setting: Any) -> float:
    return FontProperties(size=matplotlib.rcParams[setting]).get_size_in_points()
