"""The command line. Each command is a thin wrapper on the function of the same name in `cwslide`."""

import gc
import os
import sys
import warnings
from types import ModuleType
from typing import Annotated

import typer

from cwslide import __version__
from cwslide.errors import InputError, InputWarning
from cwslide.pipeline.cli import data, figures, planning, searching, studies

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    searching.demo,
    data.simulate,
    data.info,
    data.convert,
    data.fstat,
    planning.plan,
    searching.search,
    searching.follow,
    searching.jobs,
    searching.merge,
    studies.posterior,
    studies.limits,
    figures.figures,
    studies.campaign,
    studies.validate,
    studies.flops,
    planning.model,
    planning.reproduce,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cwslide {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Find continuous gravitational waves from unknown neutron stars. Start with: cwslide demo"""


def _plain_warning(message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: object) -> str:
    where = "" if category is InputWarning else f" ({category.__name__} at {filename}:{lineno})"
    return f"Warning: {message}{where}\n"


def main() -> None:
    """Run the command line. A mistake in the input is printed as a message, and exits with status 2."""
    warnings.formatwarning = _plain_warning  # type: ignore[assignment]
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads, which would start its threads
    gc.set_threshold(200_000)  # the collector otherwise takes a fifth of the time that the imports do
    # pyfftw would import its stand-ins for NumPy's, SciPy's and Dask's FFTs, which takes up to half a second.
    sys.modules.setdefault("pyfftw.interfaces", ModuleType("pyfftw.interfaces"))
    try:
        app(prog_name="cwslide")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print("Error: Out of memory. Narrow the band or the ranges, or use fewer threads.", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # or the interpreter would walk through all of numba's objects on its way out
