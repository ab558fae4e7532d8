"""Joins each job to its report, and to its view in a notebook, so that no job imports either."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import Any

Writer = Callable[[Any, Path], None]  # writes the page of a job's result, given the job's `out` or `run`


def _report_module(name: str) -> Any:
    """Import a module of the reports only now, since matplotlib is slow to import and would hold up a job's start."""
    return import_module(f"cwslide.pipeline.report.{name}")


def _write_page(path: Path, page: Any) -> None:
    _report_module("page").write_page(path, page)


def _write_figures(run: Path) -> None:
    """Write the PDFs for a paper. They take some seconds, so only the jobs that take far longer do this unasked."""
    _report_module("publication.command").publish(run, redraw_all=False)


def _study(name: str, file: str, with_figures: bool = False) -> Writer:
    """Return the writer that puts the page from `NAME_page`, in the report module NAME, into that file."""

    def write(found: Any, out: Path) -> None:
        make_page = getattr(_report_module(name), f"{name}_page")
        _write_page(out / file, make_page(found))
        if with_figures:
            _write_figures(out)

    return write


def _search(result: Any, out: Path) -> None:
    _report_module("search").write_reports(result, out)


def _search_again(_: Any, run: Path) -> None:
    """Write a search's reports again, with its figures, after a job that has added to its folder."""
    _search(import_module("cwslide").read_result(run), run)
    _write_figures(run)


def _plan(made: Any, out: Path) -> None:
    """Write a survey's plots beside its plan. A plan of one tier has none."""
    if len(made["tiers"]) > 1:
        _write_page(out.with_suffix(".html"), _report_module("survey").plan_page(made))


_WRITERS: dict[str, Writer] = {
    "plan": _plan,
    "search": _search,
    "merge": _search,
    "follow": _search,
    "limits": _search_again,
    "posterior": _search_again,
    "campaign": _study("campaign", "campaign.html", with_figures=True),
    "validate": _study("validation", "validation.html", with_figures=True),
    "flops": _study("flops", "flops.html"),
    "reproduce": _study("paper", "reproduction.html"),
}


def with_report(name: str, job: Callable[..., Any]) -> Callable[..., Any]:
    """Return the public function `name`, which runs the job and then writes its page, if given an `out` or `run`.

    What it returns shows itself in a notebook.
    """
    if name not in (*_WRITERS, "read_result"):
        return job

    @wraps(job)
    def reported(*arguments: Any, **options: Any) -> Any:
        found = job(*arguments, **options)
        given = inspect.signature(job).bind(*arguments, **options).arguments
        out = given.get("out") or given.get("run")
        if out:
            _WRITERS[name](found, Path(out))
        if out and _WRITERS[name] is _search:
            found = replace(found, folder=Path(out).resolve())
        return _report_module("notebook").shown(name, found)

    reported.__module__ = "cwslide"  # where pickle will look for it
    return reported
