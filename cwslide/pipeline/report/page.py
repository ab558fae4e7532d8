"""A report as one HTML file with its plots inside."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import tomli_w
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from cwslide import __version__
from cwslide.data.output import write_text
from cwslide.pipeline.report.tables import Table
from cwslide.pipeline.settings.display import Record

VERSION = 1
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "cwslide",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Plot:
    svg: str  # in base 64
    caption: str


@dataclass(frozen=True)
class Listing:
    text: str


Part = str | Table | Plot | Listing


@dataclass(frozen=True)
class Page:
    title: str
    lead: str
    sections: dict[str, list[Part]]
    warnings: Sequence[str] = field(default_factory=list)


def plot(caption: str, *panels: Callable[[Axes], None], columns: int = 2, is_wide: bool = False) -> Plot:
    """A figure whose panels those functions draw. Margins are fixed, since fitting them doubles the time."""
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(10 if columns > 1 or is_wide else 6.5, (2.7 if is_wide else 3.4) * rows), dpi=150)
        left = 0.08 if columns > 1 or is_wide else 0.12
        figure.subplots_adjust(
            left,
            (0.18 if is_wide else 0.15) / rows,
            0.98,
            1 - (0.13 if is_wide else 0.09) / rows,
            wspace=0.12 + 0.09 * columns,
            hspace=0.4,
        )
        for index, draw in enumerate(panels, 1):
            draw(figure.add_subplot(rows, columns, index))
        FigureCanvasSVG(figure).print_figure(image := io.BytesIO(), format="svg", metadata={"Date": None})
    return Plot(base64.b64encode(image.getvalue()).decode(), caption)


def settings(config: Record) -> Listing:
    return Listing(tomli_w.dumps(config))


def write_page(path: Path, page: Page) -> None:
    template = jinja2.Template((files(__package__) / "page.html").read_text(), autoescape=True, trim_blocks=True)
    write_text(path, template.render(page=page, version=__version__, format_version=VERSION))
