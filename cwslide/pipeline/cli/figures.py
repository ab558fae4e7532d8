"""The command `figures`."""

from pathlib import Path
from typing import Annotated

import typer

import cwslide
from cwslide.pipeline.cli.common import AsJson, print_json


def figures(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a search, a campaign or a validation.")],
    as_json: AsJson = False,
) -> None:
    """Write a run's figures as PDFs for a journal, with its outliers and its set-up."""
    paths = cwslide.figures(run)
    if as_json:
        print_json({"files": [str(path) for path in paths]})
        return
    count = sum(path.suffix == ".pdf" for path in paths)
    print(f"{count} figures are in {paths[0].parent}. To see them with the rest, run pdflatex preview.tex there.")
