"""The page of `flops`."""

from functools import partial

from matplotlib.axes import Axes

from cwslide.pipeline.report import study_tables
from cwslide.pipeline.report.page import Page, Part, plot, settings
from cwslide.pipeline.report.tables import Table, show, steps
from cwslide.pipeline.settings.display import Record


def flops_page(found: Record) -> Page:
    executed, *scalings = study_tables.flops(found)
    sections: dict[str, list[Part]] = {}
    if found["stages"]:
        names, counted = zip(*steps(found), strict=True)
        rows = [
            [unit.replace("_", " "), *(show(step["work"][unit]) for step in counted)] for unit in counted[0]["work"]
        ]
        sections["The search"] = [executed, Table("The kernels' loop counts", ["", *names], rows)]
    if sweeps := found["scalings"]:
        panels = [
            ("segment length (d), for 0.05 Hz", sweeps["length"]),
            ("band (Hz), for a day", sweeps["band"]),
            ("segments - 1", {"track sums": sweeps["segments"]}),
        ]
        operations = [partial(_panel, label, series, "flop") for label, series in panels]
        seconds = [partial(_panel, label, series, "seconds") for label, series in panels]
        caption = "For one spectrum of one segment, or one track sum. Dotted lines are the paper's formulae."
        sections["Scalings"] = [plot(caption, *operations, *seconds, columns=3), *scalings]
    if found["config"]:
        sections["Settings"] = [settings(found["config"])]
    lead = "Counted from the kernels' own loops, beside the paper's formulae on the same grids."
    return Page("Floating-point operations", lead, sections, found["warnings"])


def _panel(label: str, series: dict[str, Record], cost: str, axes: Axes) -> None:
    for i, (name, one) in enumerate(series.items()):
        axes.loglog(one["x"], one[cost], ".-", color=f"C{i}", label=name)
        if cost == "flop":
            axes.loglog(one["x"], one["paper_flop"], ":", color=f"C{i}")
    axes.set(xlabel=label, ylabel=cost)
    axes.minorticks_off()
    axes.legend()
