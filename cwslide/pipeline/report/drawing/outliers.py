"""Where a search's outliers lie, with their fates: in frequency, and on the sky."""

import erfa
import numpy as np
from matplotlib.axes import Axes
from matplotlib.projections.geo import GeoAxes

from cwslide.pipeline.report.drawing import layout, style
from cwslide.pipeline.report.run import is_whole_sky, outliers_by_fate, pulsar_name, statistic_of
from cwslide.pipeline.report.symbols import label
from cwslide.pipeline.search.results import Result
from cwslide.pipeline.settings.display import Record

_BAND_LABELS = {"clean": "Loudest in a band", "blanked": "In a blanked band", "disturbed": "In a disturbed band"}


def in_frequency(result: Result, axes: Axes) -> None:
    """Draw each outlier's 2F, the loudest peak of each band that has no detection, and the threshold.

    A search with no follow-up has no outliers, so the sums of its last stage's candidates are drawn.
    """
    summary = result.summary
    space = summary["config"]["space"]
    bands = summary["bands"] or [{"freq": space["freq"], "loudest": None}]
    last_stage = (summary["followup"] or summary["stages"])[-1]
    thresholds = [band.get("threshold", last_stage["threshold"]) for band in bands]
    if any(thresholds):
        ends = [band["freq"] for band in bands]
        layout.staircase(axes, ends, thresholds, color=style.ink(), linestyle="--", linewidth=0.8, label="Threshold")

    is_small = layout.is_crowded(axes, len(bands))
    with_peaks = [band for band in bands if band["loudest"]] if len(bands) > 1 else []  # one band's is drawn below
    for status, words in _BAND_LABELS.items():
        peaks = [band["loudest"] for band in with_peaks if band["status"] == status]
        layout.points(axes, *_columns(peaks, "freq", "two_f"), label=words, **style.marker(status, is_small))
    shown_freq = list(space["freq"])
    for fate, outliers in outliers_by_fate(summary).items():
        freq, two_f = _columns(outliers, "freq", "two_f")
        layout.points(axes, freq, two_f, label=_words_for(fate, summary), clip_on=False, **style.marker(fate))
        shown_freq += freq.tolist()
    if not summary["followup"]:
        last = result.candidates[-1]
        layout.points(axes, last["freq"], last["sum_two_f"], label="Candidates", **style.marker("clean"))

    if space["freq"][0] == space["freq"][1] and np.ptp(shown_freq) < 1e-9:  # the peak of one template, but for rounding
        shown_freq = space["freq"]
    axes.set(ylabel=label(statistic_of(summary)), yscale="log")
    axes.margins(y=0.08)
    layout.frequency_axis(axes, min(shown_freq), max(shown_freq))
    layout.finish(axes, pulsar_name(space))


def on_sky(result: Result, axes: Axes, most: int = 1000) -> None:
    """Draw the outliers in equatorial coordinates, over the `most` loudest candidates of the last stage.

    The axes may be plain, or a map of the whole sky such as Mollweide's. East is to the left.
    """
    summary = result.summary
    space = summary["config"]["space"]
    is_map = isinstance(axes, GeoAxes)
    is_whole = is_map or is_whole_sky(space)
    centre = np.pi if is_whole else float(np.mean(space.get("alpha", np.pi)))

    def draw(alpha: np.ndarray, delta: np.ndarray, **marks: object) -> None:
        near_centre = centre + (alpha - centre + np.pi) % (2 * np.pi) - np.pi
        if is_map:
            layout.points(axes, np.pi - near_centre, delta, **marks)
        else:
            layout.points(axes, np.degrees(near_centre) / 15, np.degrees(delta), **marks)

    last = result.candidates[-1][:most]
    dots = {"marker": ".", "markersize": 2.5, "markeredgewidth": 0, "linestyle": "none", "color": style.GREY}
    draw(last["alpha"], last["delta"], label="Last stage's candidates", **dots)
    if is_whole:
        draw(*ecliptic(), color=style.BLUE, linestyle=":", linewidth=0.8, label="Ecliptic")
    for fate, outliers in outliers_by_fate(summary).items():
        draw(*_columns(outliers, "alpha", "delta"), label=_words_for(fate, summary), **style.marker(fate))

    if is_map:
        _number_map(axes)
    elif is_whole:
        axes.set(xlim=(24, 0), ylim=(-90, 90), xticks=range(0, 25, 4), yticks=range(-90, 91, 30))
    else:
        _frame_patch(space, axes)
    if not is_map:
        axes.set(xlabel=r"Right ascension $\alpha$ (h)", ylabel=r"Declination $\delta$ (deg)")
    layout.legend(axes, pulsar_name(space), loc="lower center", bbox_to_anchor=(0.5, 1))


def ecliptic() -> tuple[np.ndarray, np.ndarray]:
    """Return right ascensions and declinations along the ecliptic of J2000, in radians: tan delta = tan e sin alpha."""
    alpha = np.linspace(0, 2 * np.pi, 181)[1:-1]
    obliquity = erfa.obl06(erfa.DJ00, 0)
    return alpha, np.arctan(np.tan(obliquity) * np.sin(alpha))


def _number_map(axes: Axes) -> None:
    """Give a map a grid, with 12 h of right ascension in the middle."""
    hours = np.arange(4, 21, 4)
    degrees = np.arange(-60, 61, 30)
    axes.set_xticks(np.pi - np.radians(15 * hours), [rf"${hour}^{{\mathrm{{h}}}}$" for hour in hours])
    axes.set_yticks(np.radians(degrees), [rf"${degree}^\circ$" for degree in degrees])
    axes.grid(True, color=style.GREY, linewidth=0.3)


def _frame_patch(space: Record, axes: Axes) -> None:
    """Show all of a part of the sky, and at least half a degree round one direction."""
    hours = np.degrees(space.get("alpha", (0, 2 * np.pi))) / 15
    degrees = np.degrees(space.get("delta", (-np.pi / 2, np.pi / 2)))
    corners = np.column_stack([hours, degrees])
    least_margin = np.array([0.5 / 15, 0.5])
    axes.update_datalim([*corners, corners.mean(axis=0) - least_margin, corners.mean(axis=0) + least_margin])
    axes.autoscale_view()
    axes.xaxis.set_inverted(True)
    layout.plain_ticks(axes)


def _words_for(fate: str, summary: Record) -> str:
    if fate != "under the threshold":
        return fate.capitalize()
    has_outliers = summary["detections"] or summary["outside"] or summary["vetoed"]
    return "Loudest other peak" if has_outliers else "Loudest peak"


def _columns(rows: list[Record], *names: str) -> list[np.ndarray]:
    return [np.array([row.get(name) for row in rows], float) for name in names]
