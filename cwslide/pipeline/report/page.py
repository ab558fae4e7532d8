"""A report as one HTML file with its plots inside."""

import base64
import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib.style
import tomli_w
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from cwslide import __version__
from cwslide.data.output import write_text
from cwslide.pipeline.report.tables import Table
from cwslide.pipeline.report.templates import render
from cwslide.pipeline.search.results import VERSION
from cwslide.pipeline.settings.display import Record

_STYLE: dict[Any, Any] = {
    "svg.hashsalt": "cwslide",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


@dataclass(frozen=True)
class Plot:
    """A finished figure."""

    svg: str  # in base 64
    caption: str


@dataclass(frozen=True)
class Listing:
    """Text that is shown as it is, in a fixed-width font."""

    text: str


Part = str | Table | Plot | Listing  # a str is a paragraph


@dataclass(frozen=True)
class Page:
    """The contents of a report."""

    title: str
    lead: str  # the paragraph under the title
    sections: dict[str, list[Part]]  # by their headings
    warnings: Sequence[str] = field(default_factory=list)


def plot(caption: str, *panels: Callable[[Axes], None], columns: int = 2, is_wide: bool = False) -> Plot:
    """Return a figure whose panels those functions draw, in rows of `columns`. A wide one has low, full-width rows."""
    columns = min(columns, len(panels))
    rows = math.ceil(len(panels) / columns)
    # The margins are fixed, since fitting them doubles the time. Those above and below are shares of one row.
    if is_wide or columns > 1:
        width_inches = 10.0
        left = 0.09
    else:
        width_inches = 6.5
        left = 0.14
    if is_wide:
        row_inches = 2.7
        bottom = 0.18
        top = 0.08
    else:
        row_inches = 3.4
        bottom = 0.15
        top = 0.07

    def draw(figure: Figure) -> None:
        figure.subplots_adjust(left, bottom / rows, 0.97, 1 - top / rows, wspace=0.12 + 0.09 * columns, hspace=0.32)
        for index, panel in enumerate(panels, 1):
            panel(figure.add_subplot(rows, columns, index))

    return as_plot(caption, (width_inches, row_inches * rows), draw)


def as_plot(caption: str, inches: tuple[float, float], draw: Callable[[Figure], None]) -> Plot:
    """Return the figure of that width and height that `draw` fills. The same figure always gives the same bytes."""
    image = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]):  # whatever the caller's settings are
        figure = Figure(figsize=inches)
        draw(figure)
        FigureCanvasSVG(figure).print_figure(image, format="svg", dpi=150, metadata={"Date": None})
    return Plot(base64.b64encode(image.getvalue()).decode(), caption)


def settings(config: Record) -> Listing:
    """Return a search's settings as TOML, for a page."""
    return Listing(tomli_w.dumps(config))


def write_page(path: Path, page: Page) -> None:
    """Write a page as one HTML file, which needs no other."""
    write_text(path, render("page.html", page=page, version=__version__, format_version=VERSION))
