"""Forecasts and costs against frequency. `rows` are the tiers of a plan, or the bands of a search."""

import numpy as np
from matplotlib.axes import Axes

from cwslide.pipeline.report import survey_tables
from cwslide.pipeline.report.drawing import layout, style
from cwslide.pipeline.report.symbols import label
from cwslide.pipeline.settings.display import Record


def forecast(rows: list[Record], axes: Axes) -> None:
    """Draw the h0 at which 90% of isotropic sources should be found, under the noise."""
    _draw(rows, [row["sqrt_sn"] for row in rows], axes, color=style.GREY, label=label("sqrt_sn", "Noise"))
    h0 = [survey_tables.forecast_h0(row) for row in rows]
    if any(h0):
        _draw(rows, h0, axes, color=style.BLUE, label=r"Forecast $h_0^{90\%}$")
    axes.set(yscale="log", ylabel="Strain")
    layout.finish(axes)


def depth(rows: list[Record], axes: Axes) -> None:
    """Draw the forecast depth, which is the noise ASD over the forecast h0."""
    depths = [row["expected_depth"] for row in rows]
    _draw(rows, depths, axes, color=style.BLUE)
    deepest = max(filter(None, depths), default=1)
    axes.set(ylabel=label("depth", "Depth"), ylim=(0, 1.1 * deepest))


def cost(rows: list[Record], axes: Axes) -> None:
    """Draw the CPU time for each hertz, or the whole of it for a search of one frequency."""
    seconds = np.array([row["cpu_seconds"] for row in rows])
    widths = np.ptp([row["freq"] for row in rows], axis=1)
    if widths.all():
        _draw(rows, (seconds / widths).tolist(), axes, color=style.BLUE)
        axes.set_ylabel("CPU time (s Hz$^{-1}$)")
    else:
        _draw(rows, seconds.tolist(), axes, color=style.BLUE)
        axes.set_ylabel("CPU time (s)")
    axes.set_yscale("log")
    layout.finish(axes)


def _draw(rows: list[Record], values: list[float | None], axes: Axes, **line: str) -> None:
    layout.staircase(axes, [row["freq"] for row in rows], values, **line)
    layout.frequency_axis(axes, rows[0]["freq"][0], rows[-1]["freq"][1])
