"""The figures that show why a peak should be believed, or why it was not.

`outlier` is an entry of a summary's `detections`, `outside` or `vetoed`. Dashed lines are what its fitted signal
predicts.
"""

import numpy as np
from matplotlib.axes import Axes
from scipy.constants import day

from cwslide.pipeline.report.drawing import layout, noise, style
from cwslide.pipeline.report.symbols import offset_label, symbol
from cwslide.pipeline.settings.display import Record, show_duration

_TWO_F = symbol("two_f")


def detectors(outlier: Record, axes: Axes) -> None:
    """Draw each detector's own 2F, beside the prediction and its standard deviation."""
    found = outlier["two_f_by_detector"]
    names = list(found)
    expected = np.array([outlier["expected_two_f_by_detector"][name] for name in names])
    sigma = 2 * np.sqrt(np.maximum(expected - 2, 0))  # of a non-central chi-squared with 4 degrees of freedom
    axes.bar(names, list(found.values()), 0.5, color=style.SKY_BLUE, label="Found")
    axes.errorbar(names, expected, sigma, fmt="o", color=style.ink(), markersize=3, capsize=4, label="Predicted")
    axes.set(xlabel="Detector", ylabel=f"{_TWO_F} alone", xlim=(-0.8, len(names) - 0.2))
    layout.finish(axes)


def growth(outlier: Record, axes: Axes) -> None:
    """Draw how 2F builds up with time, in all the detectors and in each."""
    days = _days(outlier, outlier["growth"]["gps"], axes)
    lines: dict[str, style.Style] = {"two_f": {"color": style.ink(), "label": "All"}}
    for name in outlier["two_f_by_detector"]:
        lines[name] = style.detector(name, "color", "marker") | {"label": name}
    for key, line in lines.items():
        axes.plot(days, outlier["growth"][key], linewidth=1.1, markersize=3, markevery=3, **line)
        axes.plot(days, outlier["expected_growth"][key], "--", color=line["color"], linewidth=0.7)
    axes.plot([], [], "--", color=style.ink(), linewidth=0.7, label="Predicted")
    axes.set(ylabel=f"{_TWO_F} so far", ylim=(0, None))
    layout.finish(axes)


def segments(outlier: Record, axes: Axes) -> None:
    """Draw each segment's 2F, and the level above which it is counted."""
    count = outlier["number_count"]
    days = _days(outlier, count["gps"], axes)
    axes.plot(days, count["two_f"], "o", markersize=2.5, color=style.BLUE)
    axes.plot(days, count["expected_two_f"], "--", color=style.ink(), linewidth=0.7)
    words = f"{count['count']} of {count['segments']} are over {count['level']:g}; {count['expected']:.1f} predicted"
    axes.axhline(count["level"], color=style.ORANGE, linewidth=1, label=words)
    highest = max([*count["two_f"], *count["expected_two_f"], count["level"]])
    axes.set(ylabel=f"{_TWO_F} in a segment", ylim=(0, 1.05 * highest))
    layout.finish(axes)


def at_rest(outlier: Record, axes: Axes) -> None:
    """Draw the 2F of tones with no Doppler shift, beside the limits at which they would veto the peak."""
    fits = outlier["at_rest"]
    places = np.arange(len(fits))
    tones = [fit["two_f"] for fit in fits]
    limits = [fit["limit"] for fit in fits]
    axes.axhline(outlier["two_f"], color=style.ink(), linewidth=1, label="Source")
    axes.hlines(limits, places - 0.3, places + 0.3, color=style.RED, linestyle=":", linewidth=1.5, label="Veto")
    axes.bar(places, tones, 0.5, color=style.SKY_BLUE, label="No Doppler shift")
    axes.set_xticks(places, [show_duration(fit["segment_length"]) for fit in fits])
    highest = max([outlier["two_f"], *tones, *limits])
    axes.set(xlabel="Time for which a tone is steady", ylabel=_TWO_F, ylim=(0, 1.05 * highest))
    layout.finish(axes)


def spectra(summary: Record, outlier: Record, axes: Axes) -> None:
    """Draw the spectra round the frequencies that the outlier's track visits."""
    freq = outlier["track"]["freq"]
    axes.axvspan(min(freq), max(freq), color=style.GREY, alpha=0.2, zorder=0, label="Track")
    noise.spectrum(summary, outlier["spectra"], axes)


def track(summary: Record, outlier: Record, axes: Axes) -> None:
    """Draw the outlier's frequency at the detectors against time, with any artefacts that it passes."""
    freq = outlier["track"]["freq"]
    days = _days(outlier, outlier["track"]["gps"], axes)
    axes.plot(days, freq, "o", markersize=2, markeredgewidth=0, color=style.BLUE)
    margin = max(np.ptp(freq) / 4, 0.002)
    low = min(freq) - margin
    high = max(freq) + margin
    noise.shade_artefacts(summary, low, high, axes.axhspan)
    axes.set(ylabel="Detector-frame $f$ (Hz)", ylim=(low, high))
    layout.finish(axes)


def profile(outlier: Record, name: str, axes: Axes) -> None:
    """Draw 2F against one parameter's offset from the peak, as the other parameters follow it."""
    values = outlier["profiles"][name]
    power = power_of_ten(np.abs(values["offset"]).max())
    offset = np.array(values["offset"]) / 10.0**power
    axes.plot(offset, values["two_f"], color=style.BLUE, linewidth=1.1)
    axes.plot(offset, values["expected"], "--", color=style.ORANGE, linewidth=0.9)
    axes.set(xlabel=offset_label(name, power), ylabel=_TWO_F, ylim=(0, None))


def power_of_ten(size: float) -> int:
    """Return the power of ten to take out of an axis whose values reach `size`, or 0 if they need few digits."""
    power = int(np.floor(np.log10(size or 1)))
    return power if abs(power) > 1 else 0


def _days(outlier: Record, gps: list[float], axes: Axes) -> np.ndarray:
    """Return GPS times as days from the start of the data, and make the x axis span the data."""
    times = outlier["growth"]["gps"]
    start = times[0] - (times[1] - times[0])  # they are evenly spaced, from one step after the start
    axes.set(xlabel=f"Time from GPS {start:.0f} (d)", xlim=(0, (times[-1] - start) / day))
    return (np.array(gps) - start) / day
