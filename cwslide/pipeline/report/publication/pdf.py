"""A figure as a PDF of one column's width."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cwslide import __version__
from cwslide.data.output import atomic
from cwslide.pipeline.search.results import VERSION

_STYLE: dict[Any, Any] = {
    "figure.figsize": (3.375, 2.5),  # inches: a column of Physical Review is 8.6 cm wide
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # the first is like Times, and both come with matplotlib
    "mathtext.fontset": "stix",
    "font.size": 9,
    "legend.fontsize": 8,
    "legend.title_fontsize": 9,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.2,
    "hatch.linewidth": 0.6,
    "pdf.fonttype": 42,  # TrueType, since many journals refuse Type 3
    "savefig.dpi": 600,  # of marks that are too many to be drawn one by one
}


@dataclass(frozen=True)
class Column:
    """A figure of one column's width, which is drawn only when it is written."""

    name: str  # of its file, without the suffix
    caption: str  # plain text
    fill: Callable[[Figure], None]
    height: float = 1.0  # as a multiple of the usual one


def panels(name: str, caption: str, *draws: Callable[[Axes], None], columns: int = 1, **axes: Any) -> Column:
    """Return the figure whose panels those functions draw, in rows of `columns`. `axes` has keywords for each."""
    columns = min(columns, len(draws))
    rows = math.ceil(len(draws) / columns)

    def fill(figure: Figure) -> None:
        figure.set_layout_engine("constrained")
        for index, draw in enumerate(draws, 1):
            draw(figure.add_subplot(rows, columns, index, **axes))

    return Column(name, caption, fill, height=max(0.7 * rows, 1))


def write_pdf(path: Path, column: Column) -> None:
    """Write a figure, with its fonts embedded. It has the same bytes each time, whatever matplotlib's settings are."""
    metadata = {"Creator": f"cwslide {__version__}", "Keywords": f"format_version {VERSION}", "CreationDate": None}
    with matplotlib.style.context(["default", _STYLE]), atomic(path) as partial:
        figure = Figure()
        figure.set_figheight(column.height * figure.get_figheight())
        column.fill(figure)
        figure.savefig(partial, format="pdf", metadata=metadata)
