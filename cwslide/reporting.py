"""Joins each job to its report, so that neither imports the other."""

import inspect
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import Any

Writer = Callable[[Any, Path], None]  # from a job's result and its `out`


def _report(name: str) -> Any:
    """Late, since matplotlib is slow to import and would hold up the start of a job."""
    return import_module(f"cwslide.pipeline.report.{name}")


def _study(layout: str, file: str) -> Writer:
    return lambda found, out: _report("page").write_page(out / file, getattr(_report(layout), f"{layout}_page")(found))


def _search(result: Any, out: Path) -> None:
    _report("page").write_page(out / "report.html", _report("search").search_page(result, out))


def _search_again(_: Any, run: Path) -> None:
    _search(import_module("cwslide").read_result(run), run)


def _plan(made: Any, out: Path) -> None:
    if len(made["tiers"]) > 1:
        _report("page").write_page(out.with_suffix(".html"), _report("survey").plan_page(made))


_WRITERS: dict[str, Writer] = {
    "plan": _plan,
    "search": _search,
    "merge": _search,
    "follow": _search,
    "limits": _search_again,
    "posterior": _search_again,
    "campaign": _study("campaign", "campaign.html"),
    "validate": _study("validation", "validation.html"),
    "flops": _study("flops", "flops.html"),
    "reproduce": _study("paper", "reproduction.html"),
}


def with_report(name: str, job: Callable[..., Any]) -> Callable[..., Any]:
    """The public function `name`: the job, and then a page of its result at its `out` or `run`, if it has one."""
    if name not in _WRITERS:
        return job

    @wraps(job)
    def reported(*arguments: Any, **options: Any) -> Any:
        result = job(*arguments, **options)
        given = inspect.signature(job).bind(*arguments, **options).arguments
        if out := given.get("out") or given.get("run"):
            _WRITERS[name](result, Path(out))
        return result

    reported.__module__ = "cwslide"  # where pickle will look for it
    return reported
