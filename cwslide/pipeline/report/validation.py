"""The page of `validate`."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from cwslide.pipeline.report import study_tables
from cwslide.pipeline.report.page import Page, Part, plot, settings
from cwslide.pipeline.report.tables import steps
from cwslide.pipeline.settings.display import Record


def validation_page(found: Record) -> Page:
    dismissal, tails, shapes, counts = study_tables.validation(found)
    shape_caption = (
        "The sums of 2F, mapped through their predicted chi-squared distributions onto a unit Gaussian (black)."
    )
    outliers = [partial(_outliers, found["final"])] if found["final"] else []
    sections: dict[str, list[Part]] = {
        "Signals": [dismissal, "corrected.toml is this search with the corrected thresholds."],
        "Noise": [
            plot(
                "Measured over predicted crossings, with the verdict's intervals; each run's loudest outlier.",
                partial(_tails, found),
                *outliers,
            ),
            tails,
            counts,
        ],
        "Distributions": [
            plot(shape_caption, partial(_shape, found, "central"), partial(_shape, found, "noncentral")),
            shapes,
        ],
        "Settings": [settings(found["config"])],
    }
    return Page(
        "Monte Carlo validation",
        study_tables.validation_verdict(found),
        sections,
        found["failures"] + found["warnings"],
    )


def _tails(found: Record, axes: Axes) -> None:
    for i, (name, step) in enumerate(steps(found)):
        if step["tails"]:
            x = np.array([row["tail"] for row in step["tails"]]) * 1.15**i
            ratio, *ends = np.array(
                [np.array([row["crossings"], *row["interval"]]) / row["expected"] for row in step["tails"]]
            ).T
            axes.errorbar(
                x, ratio, np.abs(np.array(ends) - ratio), fmt="o", markersize=4, capsize=2, color=f"C{i}", label=name
            )
    axes.axhspan(0.85, 1.15, color="0.92", zorder=0)
    axes.set(xscale="log", xlabel="false-alarm rate of a template", ylabel="measured / predicted", ylim=(0, 2.2))
    axes.invert_xaxis()
    axes.legend(ncols=5, loc="lower left", bbox_to_anchor=(0, 0.98))


def _outliers(final: Record, axes: Axes) -> None:
    axes.plot(
        np.arange(len(final["loudest_outliers"])) + 1,
        final["loudest_outliers"],
        "o",
        markersize=4,
        label="loudest outlier",
    )
    axes.axhline(final["threshold"], color="C3", label="final threshold")
    axes.set(
        xlabel="noise run", ylabel="coherent 2F", ylim=(0, 1.25 * max(final["threshold"], *final["loudest_outliers"]))
    )
    axes.locator_params(axis="x", integer=True)
    axes.legend(ncols=2, loc="upper left")


def _shape(found: Record, kind: str, axes: Axes) -> None:
    edges = np.linspace(-4.5, 4.5, 25)
    for name, step in steps(found):
        axes.stairs(np.array(step[kind]["histogram"]) / step[kind]["count"], edges, label=name)
    axes.plot((edges[1:] + edges[:-1]) / 2, np.diff(special.ndtr(edges)), "k", lw=1)
    axes.set(xlabel=f"sigmas, {'in noise' if kind == 'central' else 'at the signals'}", ylabel="share")
    axes.legend()
