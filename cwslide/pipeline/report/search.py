"""The page that every search writes."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from cwslide.pipeline.report import tables
from cwslide.pipeline.report.page import Page, Part, plot, settings
from cwslide.pipeline.report.tables import Table
from cwslide.pipeline.search.results import Result
from cwslide.pipeline.settings.display import Record

_MOST_POINTS, _MOST_DETECTIONS, _MOST_FILES, _SPECTRUM_SFTS = 1000, 20, 20, 1000


def search_page(result: Result) -> Page:
    summary = result.summary
    caption = f"The loudest candidates of each stage, up to {_MOST_POINTS}. Stars are detections."
    sections: dict[str, list[Part]] = {
        "The hierarchy": [
            tables.stages(summary),
            plot(
                "Candidates by stage against the plan for noise alone; the mean noise spectrum of a typical block.",
                partial(_funnel, summary),
            ),
        ],
        "Candidates": [
            plot(caption, partial(_scatter, result, "alpha", "delta"), partial(_scatter, result, "freq", "f1dot"))
        ],
    }
    for number, found in enumerate(summary["detections"][:_MOST_DETECTIONS], 1):
        growth = plot("A steady source's 2F grows in step with the data, in every detector.", partial(_growth, found))
        sections[f"Detection {number}"] = [tables.detection(found), growth]
    cleaned = [
        [band["detector"], *(f"{edge:.4f}" for edge in band["freq"]), f"{band['share']:.0%}"]
        for band in summary["cleaned_lines"]
    ]
    if cleaned or summary["vetoed"]:
        lines = Table("Bins blanked as lines", ["detector", "from (Hz)", "to (Hz)", "of the SFTs"], cleaned)
        sections["Lines and vetoes"] = [tables.vetoed(summary), lines]
    names = [Path(name).name for name in summary["config"]["data"]["files"]]
    names[_MOST_FILES:] = [f"and {len(names) - _MOST_FILES} more"] * (len(names) > _MOST_FILES)
    sections["Settings"] = [settings(summary["config"] | {"data": summary["config"]["data"] | {"files": names}})]
    low, high = summary["config"]["space"]["freq"]
    lead = f"{tables.verdict(summary)} {tables.show_duration(summary['cpu_seconds'])} of CPU time."
    return Page(f"Search of {low:g} to {high:g} Hz", lead, sections, summary["warnings"])


def _funnel(summary: Record, axes: Axes) -> None:
    names, steps = zip(*tables.steps(summary), strict=True)
    bars = axes.bar(range(len(steps)), [max(step["candidates"], 0.1) for step in steps], 0.6, label="found", log=True)
    axes.bar_label(bars, [str(step["candidates"]) for step in steps], padding=4)
    planned = [max(step["expected_candidates"], 0.11) for step in steps]
    axes.plot(planned, "_", color="C1", markersize=34, markeredgewidth=2)
    axes.plot([], color="C1", label="planned (at the foot if under 0.1)")
    top = 30 * max(*planned, *(step["candidates"] for step in steps), 1)
    axes.set(xlabel="stage", ylabel="candidates", xticks=range(len(steps)), xticklabels=names, ylim=(0.1, top))
    axes.minorticks_off()
    axes.legend(ncols=2, loc="upper right")


def _scatter(result: Result, x: str, y: str, axes: Axes) -> None:
    for number, table in enumerate(result.candidates, 1):
        shown = table[:_MOST_POINTS]
        axes.plot(shown[x], shown[y], ".", markersize=1 + 1.5 * number, markeredgewidth=0, label=f"stage {number}")
    found = result.detections
    axes.plot([d[x] for d in found], [d[y] for d in found], "*", color="k", markersize=14, markerfacecolor="gold")
    units = {"alpha": "rad", "delta": "rad", "freq": "Hz", "f1dot": "Hz/s"}
    axes.set(xlabel=f"{x} ({units[x]})", ylabel=f"{y} ({units[y]})")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=6)
    if x == "alpha":
        axes.legend(ncols=6, loc="lower left", bbox_to_anchor=(0, 0.98))


def _growth(found: Record, axes: Axes) -> None:
    growth = dict(found["growth"])
    gps = np.array(growth.pop("gps"))
    start = 2 * gps[0] - gps[1]
    for name, values in growth.items():
        style = {"color": "k", "label": "all"} if name == "two_f" else {"label": name}
        axes.plot((gps - start) / 86400, values, **style)
    axes.set(xlabel=f"days from GPS {start:.0f}", ylabel="2F of the data so far", xlim=(0, None), ylim=(0, None))
    axes.legend()
