"""What a search's stages passed on."""

import numpy as np
from matplotlib.axes import Axes

from cwslide.pipeline.report import tables
from cwslide.pipeline.report.drawing import layout, style
from cwslide.pipeline.report.run import MOST_ROWS, is_binary, is_one_direction
from cwslide.pipeline.report.symbols import label
from cwslide.pipeline.search.results import Result
from cwslide.pipeline.settings.display import Record


def stages(summary: Record, axes: Axes) -> None:
    """Draw each stage's candidates as a bar, and the number that the plan expects of noise as a dash.

    The axis starts at a tenth of a candidate, and an expectation under that is drawn at its foot.
    """
    names, steps = zip(*tables.steps(summary), strict=True)
    found = np.array([stage["candidates"] for stage in steps])
    planned = np.maximum([stage["expected_candidates"] for stage in steps], 0.11)
    places = np.arange(len(steps))
    axes.bar(places, np.maximum(found, 0.1), 0.6, color=style.SKY_BLUE, label="Found", log=True)
    axes.hlines(planned, places - 0.38, places + 0.38, color=style.ink(), linewidth=1.3, label="Planned in noise")
    for place, count, height in zip(places, found, np.maximum(found, planned), strict=True):
        axes.annotate(str(count), (place, height), (0, 2), textcoords="offset points", ha="center", va="bottom")
    axes.set(xlabel="Stage", ylabel="Candidates", ylim=(0.1, 6 * max(*planned, *found, 1)))
    axes.set_xticks(places, names, rotation=45 if len(names) > 6 else 0)
    axes.minorticks_off()
    layout.finish(axes)


def planes(summary: Record) -> list[tuple[str, str]]:
    """Return the two pairs of parameters in which a search's candidates are best seen."""
    if is_binary(summary):
        return [("tasc", "asini"), ("freq", "asini")]
    space = summary["config"]["space"]
    is_directed = is_one_direction(space)
    return [("freq", "sum_two_f") if is_directed else ("alpha", "delta"), ("freq", "f1dot")]


def candidates(result: Result, x: str, y: str, axes: Axes, most: int = 1000) -> None:
    """Draw the `most` loudest candidates of each stage, the detections and the disturbed parts, in one plane."""
    for number, table in enumerate(result.candidates, 1):
        shown = table[:most]
        marks = style.series(number - 2, "color", "marker")  # the first stage, at the back, gets the last: grey
        size = min(1 + 0.8 * number, 5)
        if len(shown) < 100:
            size += 2
        layout.points(axes, shown[x], shown[y], ls="none", ms=size, mew=0, label=f"Stage {number}", **marks)
    found = [one for one in result.detections if x in one and y in one]
    star = style.marker("detection")
    layout.points(axes, [one[x] for one in found], [one[y] for one in found], label="Detection", **star)

    for index, part in enumerate(result.summary["disturbed"][:MOST_ROWS]):
        shade: style.Style = {"color": style.RED, "alpha": 0.2, "linewidth": 1, "label": "" if index else "Disturbed"}
        if x in part and y in part:
            axes.fill_between(part[x], *part[y], **shade)
        elif x in part:
            axes.axvspan(*part[x], **shade)
    axes.set(xlabel=label(x), ylabel=label(y))
    if x in ("freq", "period", "tasc"):
        layout.plain_ticks(axes)
    else:
        layout.linear_numbers(axes.xaxis)
    layout.finish(axes)
