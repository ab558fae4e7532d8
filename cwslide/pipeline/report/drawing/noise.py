"""The detectors' noise, with the lines in it, and what cleaning took out."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from cwslide.pipeline.report.drawing import layout, style
from cwslide.pipeline.report.run import cleaning_entries
from cwslide.pipeline.report.symbols import label
from cwslide.pipeline.settings.display import Record


def typical_band(summary: Record, axes: Axes) -> None:
    """Draw the mean spectra of a search's typical band, with the part that was searched."""
    spectra = dict(summary["spectra"])
    axes.axvspan(*spectra.pop("searched"), color=style.GREY, alpha=0.15, zorder=0, label="This band")
    spectrum(summary, spectra, axes)


def spectrum(summary: Record, spectra: Record, axes: Axes) -> None:
    """Draw each detector's ASD, with the lines that were listed or found, and the disturbed bands."""
    freq = spectra["freq"]
    asds = {name: asd for name, asd in spectra.items() if name != "freq"}
    for name, asd in asds.items():
        line = style.detector(name, "color", "marker")
        axes.plot(freq, asd, linewidth=0.7, markersize=2.5, markevery=len(freq) // 10 + 1, label=name, **line)
    shade_artefacts(summary, freq[0], freq[-1], axes.axvspan)
    values = np.concatenate(list(asds.values()))
    has_wide_range = values.max() > 5 * values.min() > 0
    axes.set(ylabel=label("sqrt_sn"), yscale="log" if has_wide_range else "linear")
    layout.frequency_axis(axes, freq[0], freq[-1])
    layout.finish(axes)


def shade_artefacts(summary: Record, low: float, high: float, draw_span: Callable[..., object]) -> None:
    """Shade the lines and the disturbed bands between `low` and `high` Hz, with `axvspan` or `axhspan`."""
    padding = (high - low) / 400  # so that the narrowest line shows
    line = {"color": style.RED, "alpha": 0.45}
    disturbed = {"facecolor": "none", "edgecolor": style.RED, "alpha": 0.5, "hatch": "////"}
    for key, words, shade in (("cleaned_lines", "Line", line), ("disturbed", "Disturbed", disturbed)):
        bands = [band["freq"] for band in summary[key]]
        visible = [(start, end) for start, end in bands if end >= low and start <= high]
        for index, (start, end) in enumerate(visible):
            draw_span(start - padding, end + padding, linewidth=0, zorder=0, label="" if index else words, **shade)


def cleaning(summary: Record, axes: Axes) -> None:
    """Draw the share of the data that is lost against frequency: a colour for each detector, dashes for each cause."""
    by_cause = {
        "lines": [line | {"loss": line.get("share", 1.0)} for line in summary["cleaned_lines"]],
        "bumps": [bump | {"loss": 1 - bump["kept"]} for bump in cleaning_entries(summary, "bumps")],
        "glitches": [entry | {"loss": entry["share"]} for entry in cleaning_entries(summary, "glitches")],
    }
    searched = summary["config"]["space"]["freq"]
    axes.axvspan(*searched, color=style.GREY, alpha=0.15, zorder=0, label="Searched")
    for (cause, entries), dashes in zip(by_cause.items(), ("-", "--", ":"), strict=True):
        for name in sorted({entry["detector"] for entry in entries}):
            freq, loss = _outlines([entry for entry in entries if entry["detector"] == name])
            line = style.detector(name, "color", "marker")
            axes.plot(
                freq, loss, linestyle=dashes, linewidth=1, ms=3, markevery=(1, 5), label=f"{name} {cause}", **line
            )
    sources = [source["freq"] for source in cleaning_entries(summary, "sources")]
    layout.points(axes, sources, np.ones(len(sources)), label="Subtracted source", **style.marker("detection"))
    axes.set(ylabel="Share lost", ylim=(0, 1.06), yticks=np.linspace(0, 1, 6))
    low, high = axes.dataLim.intervalx
    margin = min(0.03 * (high - low), 0.1 * low)
    layout.frequency_axis(axes, low - margin, high + margin)
    layout.finish(axes)


def _outlines(entries: list[Record]) -> tuple[list[float], list[float]]:
    """Return the frequencies and heights of a line that goes round a bar for each entry, with a break after each."""
    freq = []
    loss = []
    for entry in entries:
        low, high = entry["freq"]
        freq += [low, low, high, high, np.nan]
        loss += [0, entry["loss"], entry["loss"], 0, np.nan]
    return freq, loss
