"""The page of `validate`."""

from functools import partial

from cwslide.pipeline.report import study_tables
from cwslide.pipeline.report.drawing import studies
from cwslide.pipeline.report.page import Page, Part, plot, settings
from cwslide.pipeline.settings.display import Record


def validation_page(found: Record) -> Page:
    """Return the page of what validation.json holds."""
    dismissals, tails, distributions, counts = study_tables.validation(found)
    noise_panels = [partial(studies.false_alarms, found)]
    if found["final"]:
        noise_panels.append(partial(studies.noise_outliers, found))
    noise_caption = "Measured over predicted crossings, with the verdict's intervals; each run's loudest outlier."
    sum_panels = [partial(studies.distribution, found, kind) for kind in ("central", "noncentral")]
    sum_caption = "The sums of 2F, mapped through their predicted distributions onto a unit Gaussian (black)."
    sections: dict[str, list[Part]] = {
        "Signals": [dismissals, "corrected.toml is this search with the corrected thresholds."],
        "Noise": [plot(noise_caption, *noise_panels), tails, counts],
        "Distributions": [plot(sum_caption, *sum_panels), distributions],
        "Settings": [settings(found["config"])],
    }
    verdict = study_tables.validation_verdict(found)
    return Page("Monte Carlo validation", verdict, sections, found["failures"] + found["warnings"])
