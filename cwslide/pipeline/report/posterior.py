"""The part of a search's page on a detection's posterior: its credible intervals and its corner plot."""

from functools import partial
from pathlib import Path

from cwslide.pipeline.report import survey_tables
from cwslide.pipeline.report.drawing import corner_plot
from cwslide.pipeline.report.page import Part, as_plot
from cwslide.pipeline.settings.display import Record


def posterior_parts(folder: Path, posteriors: Record, number: int) -> list[Part]:
    """Return the part of a page on the posterior of detection `number`, from 1. `posteriors` is posterior.json."""
    detection = posteriors["detections"][number - 1]
    parts: list[Part] = [survey_tables.intervals(detection, number), survey_tables.sampling(posteriors, detection)]
    path = folder / f"posterior{number}.ecsv"
    if path.exists():
        caption = "The posterior, with contours round 50% and 90% of it. Δ is from the median."
        parts.append(as_plot(caption, (10, 10), partial(corner_plot.posterior, path, list(detection["intervals"]))))
    return parts
