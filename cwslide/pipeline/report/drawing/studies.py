"""The figures of an injection campaign and of a validation. `found` is what `campaign` or `validate` returned."""

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from cwslide.pipeline.report import study_tables, tables
from cwslide.pipeline.report.drawing import layout, style
from cwslide.pipeline.report.symbols import label, symbol
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.studies.validation.rules import RATE_TOLERANCE

_MEASURES = {"snr": "Signal-to-noise ratio", "h0": "Strain", "depth": "Depth"}
_HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx", "----")


def efficiency(found: Record, axes: Axes) -> None:
    """Draw the share of a campaign's signals that was found at each strength, with the fit and the plan's promise."""
    levels = found["levels"]
    measure = found["measure"]
    strengths = np.array([level["strength"] for level in levels])
    shares = np.array([level["efficiency"] for level in levels])
    errors = np.abs(np.transpose([level["interval"] for level in levels]) - shares)
    axes.errorbar(strengths, shares, errors, fmt="o", color=style.BLUE, markersize=3.5, capsize=2, label="Measured")
    if found["fit"] and measure == "snr":
        intercept, slope = found["fit"]
        snr = np.linspace(0.95 * strengths.min(), 1.05 * strengths.max(), 100)
        axes.plot(snr, special.ndtr(intercept + slope * np.log(snr)), color=style.BLUE, linewidth=0.8, label="Fit")
    target = found["target"].get(measure)
    if target:
        cross: style.Style = {"color": style.RED, "markersize": 7, "markeredgewidth": 1.5, "zorder": 3}
        axes.plot(target, found["planned_efficiency"], "x", label="Planned", **cross)
    axes.axhline(0.9, color=style.GREY, linewidth=0.5, zorder=0)
    axes.set(xlabel=label(measure, _MEASURES[measure]), ylabel="Detection efficiency")
    axes.set(ylim=(0, 1.03), yticks=np.linspace(0, 1, 6))
    layout.linear_numbers(axes.xaxis)
    layout.finish(axes)


def losses(found: Record, axes: Axes) -> None:
    """Draw the share of a campaign's signals that each stage lost, stacked, at each strength."""
    levels = found["levels"]
    positions = range(len(levels))
    stacked = np.zeros(len(levels))
    for index, place in enumerate(levels[0]["lost"]):
        shares = np.array([level["lost"][place] / level["injections"] for level in levels])
        fill = style.series(index, "color")
        fill.update(hatch=_HATCHES[index % len(_HATCHES)], edgecolor="white", linewidth=0)
        axes.bar(positions, shares, width=0.6, bottom=stacked, label=place.capitalize(), **fill)
        stacked = stacked + shares
    axes.set(xlabel=label(found["measure"], _MEASURES[found["measure"]]), ylabel="Share lost")
    axes.set_ylim(0, max(1.03 * stacked.max(), 0.05))
    axes.set_xticks(positions, [f"{level['strength']:.3g}" for level in levels])
    layout.finish(axes)


def pulls(found: Record, axes: Axes) -> None:
    """Draw the histogram of each parameter's error over its stated uncertainty, beside a unit Gaussian."""
    edges = np.linspace(-5, 5, 26).tolist()
    for index, name in enumerate(found["pulls"]):
        values = [record["pulls"][name] for record in found["injections"] if name in (record["pulls"] or {})]
        line = style.series(index, "color", "linestyle")
        axes.hist(np.clip(values, -4.99, 4.99), edges, density=True, histtype="step", label=symbol(name), **line)
    sigmas = np.linspace(-5, 5, 200)
    axes.plot(sigmas, np.exp(-(sigmas**2) / 2) / np.sqrt(2 * np.pi), color=style.ink(), linewidth=0.7)
    axes.set(xlabel="(Recovered $-$ true) / stated error", ylabel="Density")
    layout.finish(axes)


def false_alarms(found: Record, axes: Axes) -> None:
    """Draw each stage's measured rate of crossings in noise over the predicted one, with the range that passes."""
    for index, (name, stage) in enumerate(tables.steps(found)):
        if not stage["tails"]:
            continue
        rates = np.array([tail["tail"] for tail in stage["tails"]]) * 1.15**index  # apart, so that no bar hides one
        ratio, low, high = np.transpose([study_tables.tail_ratios(tail) for tail in stage["tails"]])
        errors = np.abs([low - ratio, high - ratio])
        marks = style.series(index, "color", "marker")
        axes.errorbar(rates, ratio, errors, ls="none", markersize=3.5, capsize=2, label=_stage_words(name), **marks)
    axes.axhspan(1 - RATE_TOLERANCE, 1 + RATE_TOLERANCE, color=style.GREY, alpha=0.15, linewidth=0, zorder=0)
    axes.set(xscale="log", xlabel="False-alarm rate of a template", ylabel="Measured / predicted", ylim=(0, 2.2))
    axes.xaxis.set_inverted(True)
    layout.finish(axes)


def noise_outliers(found: Record, axes: Axes) -> None:
    """Draw the loudest outlier of each of a validation's searches of noise, under the final threshold."""
    loudest = found["final"]["loudest_outliers"]
    threshold = found["final"]["threshold"]
    axes.plot(range(1, len(loudest) + 1), loudest, "o", color=style.BLUE, markersize=3.5, label="Loudest outlier")
    axes.axhline(threshold, color=style.ink(), linestyle="--", linewidth=0.8, label="Final threshold")
    axes.set(xlabel="Search of noise", ylabel=label("two_f", "Coherent"), ylim=(0, 1.05 * max(threshold, *loudest)))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    layout.finish(axes)


def distribution(found: Record, kind: str, axes: Axes) -> None:
    """Draw each stage's sums of 2F, mapped onto a unit Gaussian: "central" in noise, or "noncentral" at signals."""
    edges = np.linspace(-4.5, 4.5, 25)  # those of the histograms in validation.json
    for index, (name, stage) in enumerate(tables.steps(found)):
        shares = np.array(stage[kind]["histogram"]) / stage[kind]["count"]
        axes.stairs(shares, edges, label=_stage_words(name), **style.series(index, "color", "linestyle"))
    axes.plot((edges[1:] + edges[:-1]) / 2, np.diff(special.ndtr(edges)), color=style.ink(), linewidth=0.7)
    where = "in noise" if kind == "central" else "at the signals"
    axes.set(xlabel=f"Standard deviations, {where}", ylabel="Share")
    layout.finish(axes)


def _stage_words(name: str) -> str:
    return f"Stage {name}" if name.isdigit() else name.capitalize()
