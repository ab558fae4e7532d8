"""Commands that optimize."""

from pathlib import Path
from typing import Annotated

import typer

import cwslide
from cwslide.pipeline import tabulate
from cwslide.pipeline.cli.common import (
    AsJson,
    Overwrite,
    SearchFile,
    print_json,
    print_tables,
    print_warnings,
)


def plan(
    config: SearchFile,
    out: Annotated[Path | None, typer.Option(metavar="PLAN.toml", help="Save the plan, for search to run.")] = None,
    recalibrate: Annotated[bool, typer.Option("--recalibrate", help="Time this machine again.")] = False,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Choose a search's stages and forecast its cost, without running it."""
    made = cwslide.plan(config, out, overwrite=overwrite, recalibrate=recalibrate)
    print_warnings(made["warnings"])
    if as_json:
        return print_json(made)
    print_tables(tabulate.plan(made))
    print(tabulate.plan_outlook(made))
    if out:
        print(f"Run it with: cwslide search {out} --out DIR")
