"""The files of text for a paper: the table of outliers, the statement of the set-up, and a document that shows all."""

from collections.abc import Iterable
from pathlib import Path

from cwslide import __version__
from cwslide.data.output import atomic, write_text
from cwslide.pipeline.report.publication import limits_statement, outlier_table, statement
from cwslide.pipeline.report.publication.markup import LaTeX, Plain
from cwslide.pipeline.search.results import VERSION
from cwslide.pipeline.settings.display import Record

_STAMP = f"Written by cwslide {__version__}, in format version {VERSION}."
_PREAMBLE = r"""\documentclass[twocolumn]{article}
\usepackage{graphicx}
% The columns of Physical Review, so that each figure is at its printed size.
\setlength{\textwidth}{7in}
\setlength{\columnsep}{0.25in}
\setlength{\oddsidemargin}{-0.3in}
\setlength{\textheight}{9.4in}
\setlength{\topmargin}{-0.7in}
\setlength{\belowcaptionskip}{4pt}
\extrafloats{100}
\sloppy
\begin{document}"""


def set_up(summary: Record, kinds: dict[str, Record], markup: Plain) -> list[str]:
    """Return the paragraphs on a search and on each kind of its limits."""
    on_limits = [limits_statement.paragraph(found, markup) for found in kinds.values()]
    return [*statement.paragraphs(summary, markup), *on_limits]


def write_texts(folder: Path, summary: Record, kinds: dict[str, Record]) -> list[Path]:
    """Write outliers.ecsv, outliers.tex, setup.txt and setup.tex, from a completed summary. Return their paths."""
    with atomic(folder / "outliers.ecsv") as partial:
        outlier_table.as_astropy(summary).write(partial, format="ascii.ecsv")
    texts = {"outliers.tex": [f"% {_STAMP}", outlier_table.as_latex(summary)]}
    for name, markup, comment in (("setup.txt", Plain(), "#"), ("setup.tex", LaTeX(), "%")):
        paragraphs = map(markup.paragraph, set_up(summary, kinds, markup))
        stages = markup.table(statement.stage_table(summary, markup), "stages")
        texts[name] = [f"{comment} {_STAMP}", *paragraphs, stages]
    for name, parts in texts.items():
        write_text(folder / name, "\n\n".join(parts) + "\n")
    return [folder / name for name in ("outliers.ecsv", *texts)]


def write_preview(folder: Path, inputs: Iterable[str], captions: dict[str, str]) -> Path:
    """Write preview.tex, a whole document with those `inputs` and a figure for each name in `captions`."""
    lines = [f"% {_STAMP} Run pdflatex on it, in this folder.", _PREAMBLE]
    lines += [rf"\input{{{name}}}" for name in inputs]
    for name, caption in captions.items():
        lines += [
            r"\begin{figure}[!htbp]",
            rf"\includegraphics[width=\columnwidth]{{{name}.pdf}}",
            rf"\caption{{{LaTeX().text(caption)}}}\label{{fig:{name}}}",
            r"\end{figure}",
        ]
    path = folder / "preview.tex"
    write_text(path, "\n".join([*lines, r"\end{document}", ""]))
    return path
