"""Joins each job to its report, so that neither imports the other."""

import inspect
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import Any

# job: (the module of `pipeline.report` that lays out its page, the page's file)
_REPORTS = {
    "search": ("search", "report.html"),
    "merge": ("search", "report.html"),
    "campaign": ("campaign", "campaign.html"),
    "validate": ("validation", "validation.html"),
    "flops": ("flops", "flops.html"),
    "reproduce": ("paper", "reproduction.html"),
}


def with_report(name: str, job: Callable[..., Any]) -> Callable[..., Any]:
    """The public function `name`: the job, and then a page of its result in its folder `out`, if it has one."""
    if name not in _REPORTS:
        return job
    layout, file = _REPORTS[name]

    @wraps(job)
    def reported(*arguments: Any, **options: Any) -> Any:
        result = job(*arguments, **options)
        if out := inspect.signature(job).bind(*arguments, **options).arguments.get("out"):
            # Late, since matplotlib is slow to import and would hold up the start of the job.
            from cwslide.pipeline.report.page import write_page

            page = getattr(import_module(f"cwslide.pipeline.report.{layout}"), f"{layout}_page")(result)
            write_page(Path(out) / file, page)
        return result

    reported.__module__ = "cwslide"  # where pickle will look for it
    return reported
