"""The page that every search writes."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from cwslide.pipeline.execution.study_files import read_study
from cwslide.pipeline.report import survey, survey_tables, tables
from cwslide.pipeline.report.cleaning import cleaning_parts
from cwslide.pipeline.report.drawing import hierarchy, noise
from cwslide.pipeline.report.evidence import evidence_parts
from cwslide.pipeline.report.page import Page, Part, plot, settings, write_page
from cwslide.pipeline.report.posterior import posterior_parts
from cwslide.pipeline.report.publication.markup import Plain
from cwslide.pipeline.report.publication.statement import stage_table
from cwslide.pipeline.report.publication.texts import set_up, write_texts
from cwslide.pipeline.report.run import MOST_PLOTTED, MOST_ROWS, completed, has_evidence, title_of
from cwslide.pipeline.search.results import PUBLICATION, Result
from cwslide.pipeline.settings.display import Record, show_duration
from cwslide.pipeline.studies.limits.files import read_limits

_FOR_A_PAPER = "The folder publication/ has this statement for a paper. `cwslide figures` adds the figures, as PDFs."
_KINDS = {"detections": "Detection", "outside": "Outside the space:", "vetoed": "Vetoed peak"}


def write_reports(result: Result, folder: Path) -> None:
    """Write a search's page, and its table of outliers and the statement of its set-up for a paper."""
    write_page(folder / "report.html", search_page(result, folder))
    write_texts(folder / PUBLICATION, completed(result.summary), read_limits(folder))


def search_page(result: Result, folder: Path) -> Page:
    """Return the report of a search, with the limits and posteriors that later commands have left in its folder."""
    summary = completed(result.summary)
    result = replace(result, summary=summary)
    limits = read_limits(folder)
    is_list = "listed" in summary

    sections: dict[str, list[Part]] = {}
    if limits or (len(summary["bands"]) > 2 and not is_list):
        sections["Against frequency"] = survey.overview(result, limits)
    sections["What was found"] = [table for table in tables.outliers(summary) if table.rows]
    if is_list:
        sections["The list"] = [tables.list_columns(summary), tables.fates(summary), tables.list_assumptions(summary)]
    if limits:
        sections["Upper limits"] = survey.limits_parts(limits)
    sections["The hierarchy"] = _hierarchy(summary)
    if any(map(len, result.candidates)):
        sections["Candidates"] = [_candidates(result)]
    sections["Cleaning"] = cleaning_parts(summary)
    if summary["vetoed"] or summary["disturbed"]:
        sections["Vetoes and disturbances"] = [tables.disturbed(summary), tables.vetoed(summary)]
    sections |= _outlier_sections(summary, folder)
    sections["The set-up"] = [*set_up(summary, limits, Plain()), _stage_settings(summary), _FOR_A_PAPER]
    sections["Settings"] = [settings(_shown_config(summary["config"]))]

    lead = f"{tables.verdict(summary)} {show_duration(summary['cpu_seconds'])} of CPU time."
    return Page(title_of("Search of", summary["config"]["space"]), lead, sections, summary["warnings"])


def _hierarchy(summary: Record) -> list[Part]:
    """Return the table of the stages, or of a survey's tiers, and a plot of their candidates and the noise."""
    is_survey = len(summary["tiers"]) > 1
    table = survey_tables.tiers(summary) if is_survey else tables.stages(summary)
    caption = "Candidates by stage against the plan for noise alone, which is at the foot if it is under 0.1."
    panels = [partial(hierarchy.stages, summary)]
    if summary["spectra"]:
        caption += " The mean noise spectrum of a typical band."
        panels.append(partial(noise.typical_band, summary))
    return [table, plot(caption, *panels)]


def _stage_settings(summary: Record) -> Part:
    """Return the statement's table of stages, under a title short enough for a page."""
    return replace(stage_table(summary, Plain()), title="The stages, with their fine and coarse mismatches")


def _candidates(result: Result) -> Part:
    """Return a plot of each stage's loudest candidates, in two planes of the space."""
    panels = [partial(hierarchy.candidates, result, x, y) for x, y in hierarchy.planes(result.summary)]
    return plot("The loudest candidates of each stage, up to 1000.", *panels)


def _outlier_sections(summary: Record, folder: Path) -> dict[str, list[Part]]:
    """Return a section for each outlier, with its evidence and any posterior."""
    sections = {}
    for kind, name in _KINDS.items():
        for number, outlier in enumerate(summary[kind][:MOST_ROWS], 1):
            if has_evidence(outlier):
                sections[f"{name} {number}"] = evidence_parts(summary, outlier, with_plots=number <= MOST_PLOTTED)
    sampled = read_study(folder, "posterior")
    if sampled:
        for number in range(1, min(len(sampled["detections"]), MOST_PLOTTED) + 1):
            sections.setdefault(f"Detection {number}", []).extend(posterior_parts(folder, sampled, number))
    return sections


def _shown_config(config: Record, most_files: int = 20) -> Record:
    """Return the settings without a survey's tiers, and with only the names of the first few files."""
    data = dict(config["data"])
    names = [Path(name).name for name in data["files"]]
    if len(names) > most_files:
        names = [*names[:most_files], f"and {len(names) - most_files} more"]
    data["files"] = names
    if "simulation" in data:
        data["simulation"] = Path(data["simulation"]).name
    return {key: value for key, value in config.items() if key != "tier"} | {"data": data}
