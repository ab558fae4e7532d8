"""The page of a survey's plan, and the part of a search's page that shows its bands against frequency."""

from functools import partial

from cwslide.pipeline.report import survey_tables, tables
from cwslide.pipeline.report.drawing import bands, limits, outliers
from cwslide.pipeline.report.page import Page, Part, plot, settings
from cwslide.pipeline.report.run import title_of
from cwslide.pipeline.search.results import Result
from cwslide.pipeline.settings.display import Record


def plan_page(made: Record) -> Page:
    """Return the page of a survey's plan."""
    caption = "The forecast for 90% of isotropic sources, and its cost in noise."
    panels = [partial(panel, made["tiers"]) for panel in (bands.forecast, bands.depth, bands.cost)]
    sections: dict[str, list[Part]] = {
        "Against frequency": [plot(caption, *panels, columns=1, is_wide=True), survey_tables.tiers(made)],
        "Settings": [settings({key: made["config"][key] for key in ("space", "search")})],
    }
    title = title_of("Plan for", made["config"]["space"])
    return Page(title, tables.plan_outlook(made), sections, made["warnings"])


def overview(result: Result, kinds: limits.Kinds) -> list[Part]:
    """Return the plots on which a survey's report opens, and what must be known of any limits that they show."""
    rows = result.summary["bands"]
    if kinds:
        caption = "Upper limits with their one-sigma bands, and the noise"
        panels = [partial(limits.strain, kinds, result.detections, with_noise=True)]
    else:
        caption = "The forecast sensitivity (`cwslide limits` measures it) with the noise"
        panels = [partial(bands.forecast, rows)]
    if len(rows) > 1:
        caption += "; the outliers and each band's loudest peak; and the CPU time spent"
        panels += [partial(outliers.in_frequency, result), partial(bands.cost, rows)]
    parts: list[Part] = [plot(f"{caption}.", *panels, columns=1, is_wide=True)]
    for found in kinds.values():
        parts.append(survey_tables.limits_outlook(found))
        parts += survey_tables.limits_notes(found)
        parts.append(survey_tables.lost_sources(found))
    return parts


def limits_parts(kinds: limits.Kinds) -> list[Part]:
    """Return the plots of the efficiency and of what the limits say of a star, and a table for each kind of limit."""
    panels = []
    captions = []
    measured = limits.with_efficiency(kinds)
    if measured:
        panels.append(partial(limits.efficiency, measured))
        captions.append("The efficiency in the band with the lowest limit.")
    of_stars = limits.comparable(kinds, "ellipticity")
    if of_stars:
        panels.append(partial(limits.star, of_stars, "ellipticity"))
        captions.append(limits.star_caption(of_stars, "ellipticity"))
    parts: list[Part] = [plot(" ".join(captions), *panels)] if panels else []
    return [*parts, *map(survey_tables.limits, kinds.values())]
