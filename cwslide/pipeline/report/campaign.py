"""The page of `campaign`."""

from functools import partial

from cwslide.pipeline.report import study_tables
from cwslide.pipeline.report.drawing import studies
from cwslide.pipeline.report.page import Page, Part, plot, settings
from cwslide.pipeline.settings.display import Record


def campaign_page(found: Record) -> Page:
    """Return the page of what campaign.json holds."""
    efficiency, sensitivity, pulls, check = study_tables.campaign(found)
    caption = "The share of signals recovered, with 1-sigma intervals, and where the rest were lost."
    curves = plot(caption, partial(studies.efficiency, found), partial(studies.losses, found))
    sections: dict[str, list[Part]] = {"Efficiency": [_method(found), curves, efficiency, sensitivity, check]}
    if pulls.rows:
        caption = "Each parameter's error over its stated uncertainty, beside a unit Gaussian."
        sections["Parameter errors"] = [plot(caption, partial(studies.pulls, found)), pulls]
    sections["Settings"] = [settings(found["config"])]
    return Page("Injection campaign", study_tables.campaign_outlook(found), sections, found["warnings"])


def _method(found: Record) -> str:
    noise = "Gaussian noise at the data's levels" if found["noise"] == "gaussian" else "the data"
    text = f"Signals were added to {noise}, with seed {found['seed']}."
    if found["full"]:
        return f"{text} Each had a full blind search."
    return f"{text} The first stage searched a randomly placed box round each."
