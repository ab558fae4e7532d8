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

    def draw(figure: Figure) -> None:
        left, bottom, top = (0.08, 0.18, 0.13) if is_wide else (0.08 if columns > 1 else 0.12, 0.15, 0.09)
        figure.subplots_adjust(left, bottom / rows, 0.98, 1 - top / rows, wspace=0.12 + 0.09 * columns, hspace=0.4)
        for index, panel in enumerate(panels, 1):
            panel(figure.add_subplot(rows, columns, index))

    return as_plot(caption, (10 if columns > 1 or is_wide else 6.5, (2.7 if is_wide else 3.4) * rows), draw)


def as_plot(caption: str, inches: tuple[float, float], draw: Callable[[Figure], None]) -> Plot:
    with matplotlib.rc_context(_STYLE):
        draw(figure := Figure(figsize=inches))
        FigureCanvasSVG(figure).print_figure(image := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
    return Plot(base64.b64encode(image.getvalue()).decode(), caption)


def settings(config: Record) -> Listing:
    return Listing(tomli_w.dumps(config))


def write_page(path: Path, page: Page) -> None:
    template = jinja2.Template((files(__package__) / "page.html").read_text(), autoescape=True, trim_blocks=True)
    write_text(path, template.render(page=page, version=__version__, format_version=VERSION))
