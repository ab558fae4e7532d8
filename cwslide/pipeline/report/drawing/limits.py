"""Upper limits against frequency, and the efficiency that they come from.

`kinds` holds what `cwslide.limits` returned for each polarisation, by its name.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from cwslide.pipeline.report.drawing import layout, style
from cwslide.pipeline.report.run import pulsar_name
from cwslide.pipeline.report.symbols import label, symbol
from cwslide.pipeline.settings.display import Record

Kinds = dict[str, Record]
_POLARISATIONS = ("isotropic", "linear", "circular")  # in the order of their styles
_INDIRECT = {"spin_down": "Spin-down limit", "age": "Age-based limit"}  # by the end of a column's name
_NAMES = {"ellipticity": "Ellipticity", "r_mode_amplitude": "$r$-mode amplitude"}


def strain(kinds: Kinds, detections: list[Record], axes: Axes, with_noise: bool = False, **line: Any) -> None:
    """Draw the limits on h0 with their one-sigma bands, any indirect limit, and the detections.

    `line` has matplotlib's keywords for the limits' curves.
    """
    line = normalize_kwargs(line, Line2D)
    first = next(iter(kinds.values()))
    rows = first["bands"]
    for polarisation, found in kinds.items():
        _draw_limit(found["bands"], "h0", axes, _curve_style(kinds, polarisation, axes) | line)
    _draw_indirect(kinds, "h0", axes)
    if with_noise:
        noise = _column(rows, "sqrt_sn").tolist()
        layout.staircase(axes, _ends(rows), noise, color=style.GREY, label=label("sqrt_sn", "Noise"))

    for status in ("blanked", "disturbed"):
        marked = [row for row in rows if row["status"] == status and row["h0"]]
        marks = style.marker(status, is_small=layout.is_crowded(axes, len(rows)))
        layout.points(axes, _middles(marked), _column(marked, "h0"), label=status.capitalize(), **marks)
    freq = _column(detections, "freq")
    layout.points(axes, freq, _column(detections, "h0"), label="Detection", **style.marker("detection"))
    _mark_lacking([row for row in rows if not row["h0"] and row["status"] != "detection"], axes)

    confidence = _shared_confidence(kinds)
    axes.set_ylabel(f"Upper limit $h_0^{{{confidence}}}$" if confidence and not with_noise else label("h0", "Strain"))
    _finish(first, axes)


def star(kinds: Kinds, name: str, axes: Axes, **line: Any) -> None:
    """Draw the limits on a star's "ellipticity" or "r_mode_amplitude", with their bands and any indirect limit.

    Where such a star would spin down faster than the search allows, it is not excluded. The value that the limit on
    h0 is equivalent to is then drawn thin or hollow, with no band.
    """
    line = normalize_kwargs(line, Line2D)
    for polarisation, found in kinds.items():
        _draw_limit(found["bands"], name, axes, _curve_style(kinds, polarisation, axes) | line)
    unexcluded = _unexcluded(kinds, name)
    for polarisation, values in unexcluded.items():
        rows = kinds[polarisation]["bands"]
        thin = _curve_style(kinds, polarisation, axes) | line
        thin.update(linewidth=0.35, markerfacecolor="none", label="")
        layout.staircase(axes, _ends(rows), values.tolist(), **thin)
    if unexcluded:
        has_width = np.ptp(_ends(rows)) > 0
        sample = {"linewidth": 0.35} if has_width else style.marker("under the threshold")
        axes.plot([], [], **sample | {"color": style.ink(), "label": "Not excluded"})
    _draw_indirect(kinds, name, axes)

    first = next(iter(kinds.values()))
    axes.set_ylabel(f"{_NAMES[name]} {symbol(name)} at {reference_distance(first):g} kpc")
    _finish(first, axes)


def star_caption(kinds: Kinds, name: str) -> str:
    """Return the caption of the figure that `star` draws."""
    caption = f"Upper limits on the {_NAMES[name].replace('$', '').lower()}, with their one-sigma errors shaded."
    if not _unexcluded(kinds, name):
        return caption
    return (
        f"{caption} A value drawn thin or hollow is equivalent to the limit on the strain, but such a star is not "
        "excluded: its own spin-down would have kept it from the search."
    )


def _unexcluded(kinds: Kinds, name: str) -> dict[str, np.ndarray]:
    """Return the equivalent of h0 in the bands that have no limit on `name`, for each kind that has any such."""
    by_kind = {}
    for polarisation, found in kinds.items():
        has_limit = np.isfinite(_column(found["bands"], name))
        values = np.where(has_limit, np.nan, _column(found["bands"], f"equivalent_{name}"))
        if np.isfinite(values).any():
            by_kind[polarisation] = values
    return by_kind


def reference_distance(found: Record) -> float:
    """Return the distance in kpc that the limits on a star are for. Release 0.2.0 always took 1 kpc."""
    return found["star"]["distance"] if "star" in found else 1.0


def comparable(kinds: Kinds, name: str) -> Kinds:
    """Return the kinds that have values of `name` to draw, and are for the same distance as the first that has."""
    having = {}
    for polarisation, found in kinds.items():
        if any(row.get(name) or row.get(f"equivalent_{name}") for row in found["bands"]):
            having[polarisation] = found
    distances = [reference_distance(found) for found in having.values()]
    return {key: found for key, found in having.items() if reference_distance(found) == distances[0]}


def with_efficiency(kinds: Kinds) -> Kinds:
    """Return the kinds that have curves of efficiency. Release 0.2.0 kept none, nor does a band with a detection."""
    return {polarisation: found for polarisation, found in kinds.items() if found.get("efficiency")}


def efficiency(kinds: Kinds, axes: Axes, freq: float | None = None) -> None:
    """Draw the share of sources that is found against h0, with its one-sigma band, and mark where it gives the limit.

    Each tier keeps the curve of one band. That nearest to `freq` is drawn, or else that of the lowest limit.
    """
    first = next(iter(kinds.values()))
    if freq is None:
        freq = best_frequency(first)
    bands = set()
    for polarisation, found in kinds.items():
        curves = found["efficiency"]
        curve = curves[np.argmin(np.abs(_middles(curves) - freq))]
        bands.add((curve["freq_low"], curve["freq_high"]))
        line = _kind_style(kinds, polarisation)
        axes.plot(curve["h0"], curve["share"], **line)
        axes.fill_between(curve["h0"], curve["low"], curve["high"], color=line["color"], alpha=0.3, linewidth=0)
        row = next(row for row in found["bands"] if row["freq_low"] == curve["freq_low"])
        if row["h0"]:
            axes.plot(row["h0"], found["confidence"], "o", color=line["color"], markersize=4)
        axes.axhline(found["confidence"], color=style.GREY, linewidth=0.5, zorder=0)

    low = min(band[0] for band in bands)
    high = max(band[1] for band in bands)
    where = f"{low:.6g} to {high:.6g}" if f"{low:.6g}" != f"{high:.6g}" else f"{low:.6g}"
    axes.set(xscale="log", xlabel=label("h0", "Strain") + f", at {where} Hz", ylabel="Detection efficiency")
    axes.set(ylim=(0, 1), yticks=np.linspace(0, 1, 6))
    axes.margins(x=0)
    layout.log_ticks(axes.xaxis)
    layout.finish(axes, pulsar_name(first))


def best_frequency(found: Record) -> float:
    """Return the middle of the band with the lowest limit, or of the first band if no limit holds."""
    rows = found["bands"]
    lowest = np.argmin(np.nan_to_num(_column(rows, "h0"), nan=np.inf))
    return float(_middles(rows)[lowest])


def _draw_limit(rows: list[Record], name: str, axes: Axes, line: style.Style) -> None:
    """Draw a column that is proportional to h0, and so has the same fractional error."""
    values = _column(rows, name)
    errors = values * _column(rows, "h0_error") / _column(rows, "h0")
    layout.staircase(axes, _ends(rows), values.tolist(), **line)
    layout.error_band(axes, _ends(rows), values - errors, values + errors, line["color"])


def _draw_indirect(kinds: Kinds, name: str, axes: Axes) -> None:
    """Draw the spin-down limit and the age-based limit on `name`, from the first kind that has each."""
    for ending, words in _INDIRECT.items():
        column = f"{name}_{ending}"
        rows = next((found["bands"] for found in kinds.values() if found["bands"][0].get(column)), None)
        if rows:
            line = {"color": style.ink(), "linestyle": ":", "linewidth": 1.3, "label": words}
            layout.staircase(axes, _ends(rows), _column(rows, column).tolist(), **line)


def _mark_lacking(rows: list[Record], axes: Axes) -> None:
    """Mark the bands where no limit holds with ticks along the foot of the axes, under the curves."""
    ticks = {"marker": "|", "linestyle": "none", "color": style.RED, "transform": axes.get_xaxis_transform()}
    layout.points(axes, _middles(rows), np.full(len(rows), 0.035), label="No limit", **ticks)
    if rows:
        axes.margins(y=0.12)


def _kind_style(kinds: Kinds, polarisation: str) -> style.Style:
    """Return the colour, the dashes and the label of one kind of limit."""
    words = polarisation.capitalize()
    if not _shared_confidence(kinds):
        words += rf", ${100 * kinds[polarisation]['confidence']:g}\%$"
    return style.series(_POLARISATIONS.index(polarisation), "color", "linestyle") | {"label": words, "linewidth": 1.0}


def _curve_style(kinds: Kinds, polarisation: str, axes: Axes) -> style.Style:
    """Return the style of one kind against frequency: solid if it has very many steps, and a marker if it has none."""
    rows = kinds[polarisation]["bands"]
    chosen = _kind_style(kinds, polarisation)
    if layout.is_crowded(axes, len(rows)):
        chosen.update(linestyle="-", linewidth=0.8)
    if not np.ptp(_ends(rows)):
        chosen.update(style.series(_POLARISATIONS.index(polarisation), "marker"), markersize=4)
    return chosen


def _shared_confidence(kinds: Kinds) -> str:
    """Return the confidence of all the kinds as a percentage in TeX, or "" if they differ."""
    confidences = {found["confidence"] for found in kinds.values()}
    return rf"{100 * confidences.pop():g}\%" if len(confidences) == 1 else ""


def _finish(found: Record, axes: Axes) -> None:
    rows = found["bands"]
    if np.isfinite(axes.dataLim.intervaly).all():
        axes.set_yscale("log")
    else:  # no limit holds anywhere
        axes.set_yticks([])
    layout.frequency_axis(axes, rows[0]["freq_low"], rows[-1]["freq_high"])
    layout.finish(axes, pulsar_name(found))


def _column(rows: list[Record], name: str) -> np.ndarray:
    """Return one value of each row, with NaN where it is empty or absent."""
    return np.array([row.get(name) for row in rows], float)


def _ends(rows: list[Record]) -> list[tuple[float, float]]:
    return [(row["freq_low"], row["freq_high"]) for row in rows]


def _middles(rows: list[Record]) -> np.ndarray:
    return (_column(rows, "freq_low") + _column(rows, "freq_high")) / 2
