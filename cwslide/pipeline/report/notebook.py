"""Plans and results that show themselves in a notebook, as the sentences and tables that the command line prints."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from cwslide.pipeline.report import study_tables, survey_tables, tables
from cwslide.pipeline.report.run import completed, title_of
from cwslide.pipeline.report.tables import Table
from cwslide.pipeline.report.templates import render
from cwslide.pipeline.search.results import Result
from cwslide.pipeline.settings.display import Record, show_duration

View = tuple[str, Sequence[str | Table]]  # a title, and then paragraphs and tables


class ShownResult(Result):
    """A search's result that a notebook shows as its verdict, its outliers and its stages."""

    def _repr_html_(self) -> str:
        return _html(_search(completed(self.summary)), self.summary["warnings"])


class ShownRecord(dict[str, Any]):
    """The dict that one of the jobs in `VIEWS` returns, which a notebook shows as sentences and tables."""

    job: str

    def _repr_html_(self) -> str:
        return _html(VIEWS[self.job](self), self.get("warnings", []))


def shown(job: str, found: Any) -> Any:
    """Return what a job found, as an equal value that shows itself in a notebook."""
    if isinstance(found, Result):
        return ShownResult(found.summary, found.candidates, found.folder)
    if job not in VIEWS:
        return found
    record = ShownRecord(found)
    record.job = job
    return record


def shortened(table: Table, most_rows: int = 20) -> Table:
    """Return a table with no more rows than fit a screen, and a title that says if some are left out."""
    if len(table.rows) <= most_rows:
        return table
    title = f"{table.title}: the first {most_rows} of {len(table.rows)} rows"
    return replace(table, title=title, rows=table.rows[:most_rows])


def _html(view: View, warnings: list[str]) -> str:
    title, parts = view
    short = [shortened(part) if isinstance(part, Table) else part for part in parts]
    return render("notebook.html", title=title, parts=short, warnings=warnings)


def _search(summary: Record) -> View:
    lead = f"{tables.verdict(summary)} {show_duration(summary['cpu_seconds'])} of CPU time."
    work = survey_tables.tiers(summary) if len(summary["tiers"]) > 1 else tables.stages(summary)
    lists = [*tables.outliers(summary), tables.vetoed(summary), tables.disturbed(summary), tables.fates(summary)]
    return title_of("Search of", summary["config"]["space"]), [lead, *lists, work]


def _plan(made: Record) -> View:
    work = survey_tables.tiers(made) if len(made["tiers"]) > 1 else tables.plan(made)
    return title_of("Plan for", made["config"]["space"]), [" ".join(tables.plan_outlook(made).splitlines()), work]


def _limits(found: Record) -> View:
    table = survey_tables.limits(found, most_rows=20)
    notes = survey_tables.limits_notes(found)
    return "Upper limits", [survey_tables.limits_outlook(found), table, *notes, survey_tables.lost_sources(found)]


def _posterior(found: Record) -> View:
    parts: list[str | Table] = []
    for number, detection in enumerate(found["detections"], 1):
        parts += [survey_tables.intervals(detection, number), survey_tables.sampling(found, detection)]
    return "Posteriors", parts or ["The search has no detections."]


def _campaign(found: Record) -> View:
    return "Injection campaign", [study_tables.campaign_outlook(found), *study_tables.campaign(found)]


def _validation(found: Record) -> View:
    verdict = study_tables.validation_verdict(found)
    return "Monte Carlo validation", [verdict, *found["failures"], *study_tables.validation(found)]


def _flops(found: Record) -> View:
    return "Floating-point operations", study_tables.flops(found)


VIEWS: dict[str, Callable[[Record], View]] = {
    "plan": _plan,
    "limits": _limits,
    "posterior": _posterior,
    "campaign": _campaign,
    "validate": _validation,
    "flops": _flops,
}
