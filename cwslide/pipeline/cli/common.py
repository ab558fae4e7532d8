"""Options and output that the commands share."""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from cwslide.pipeline.report.tables import Table

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output.")]
Threads = Annotated[int | None, typer.Option(help="Threads to use. Default: every core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster there.")]
OutFolder = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a finished search.")]
SearchFile = Annotated[Path, typer.Argument(metavar="SEARCH.toml", help="The search's settings.")]
DataFiles = Annotated[list[str], typer.Argument(metavar="DATA...", help="Databases, SFT files, globs or list:FILE.")]


def print_json(value: Any) -> None:
    print(json.dumps(value, default=lambda array: array.tolist(), allow_nan=False))


def print_tables(*tables: Table) -> None:
    from rich import box, table
    from rich.console import Console
    from rich.text import Text

    for each in tables:
        if each.rows:
            shown = table.Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
            for i, heading in enumerate(each.headings):
                shown.add_column(Text(heading), justify="right" if i else "left", no_wrap=True)
            for row in each.rows:
                shown.add_row(*map(Text, row))
            print(each.title, end="")
            Console(width=250).print(shown)  # wide, since a digit cut off is worse than a wrapped line


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


@contextmanager
def resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print(
            "Stopped. Finished work is saved: run the same command again, without --overwrite, to go on.",
            file=sys.stderr,
            flush=True,
        )
        sys.stdout.flush()
        os._exit(130)  # a plain exit would wait for the units under way, whose results nothing will save
