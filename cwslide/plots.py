"""Each of the reports' figures, on your own matplotlib axes.

Every function takes a result, or the folder that holds it, and then the axes `ax`. Without them it makes a new figure.
It returns the axes. The type and the sizes come from your matplotlib settings, which are left alone.
"""

from collections.abc import Callable
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cwslide.errors import InputError
from cwslide.pipeline.execution.study_files import read_study
from cwslide.pipeline.report import lookup
from cwslide.pipeline.report.drawing import bands, corner_plot, diagnostics, hierarchy, outliers, studies
from cwslide.pipeline.report.drawing import limits as upper_limits
from cwslide.pipeline.report.drawing import noise as detector_noise
from cwslide.pipeline.search.results import Result

__all__ = [
    "at_rest",
    "candidates",
    "cleaning",
    "cost",
    "depth",
    "detectors",
    "distribution",
    "efficiency",
    "ellipticity",
    "false_alarms",
    "forecast",
    "growth",
    "limits",
    "losses",
    "noise",
    "noise_outliers",
    "outliers_frequency",
    "outliers_sky",
    "posterior",
    "profile",
    "pulls",
    "r_mode_amplitude",
    "segments",
    "spectra",
    "stages",
    "track",
]

Search = Result | str | Path  # a search's result, or its folder
Found = dict[str, Any] | Search  # or the dict that a function such as `plan`, `limits` or `campaign` returned


def limits(
    result: Found, ax: Axes | None = None, *, polarisation: str | None = None, noise: bool = False, **line: Any
) -> Axes:
    """Draw the upper limits on h0 against frequency, with their one-sigma bands and any indirect limit.

    `result` is what `cwslide.limits` returned, or the search that it was run on. A search gives its detections too,
    and every `polarisation` that it has limits for unless one is named. `noise` adds the noise ASD. Other keywords,
    such as `color` and `label`, are matplotlib's for the limits' curves.
    """
    kinds = lookup.limits_of(result, polarisation)
    detections = [] if isinstance(result, dict) else lookup.search_of(result).detections
    return _on(ax, partial(upper_limits.strain, kinds, detections, with_noise=noise, **line))


def ellipticity(result: Found, ax: Axes | None = None, *, polarisation: str | None = None, **line: Any) -> Axes:
    """Draw the upper limits on a star's ellipticity, at the limits' distance or 1 kpc. The rest is as in `limits`."""
    return _on(ax, partial(upper_limits.star, _of_stars(result, polarisation, "ellipticity"), "ellipticity", **line))


def r_mode_amplitude(result: Found, ax: Axes | None = None, *, polarisation: str | None = None, **line: Any) -> Axes:
    """Draw the upper limits on a star's r-mode amplitude, which need a distance. The rest is as in `limits`."""
    kinds = _of_stars(result, polarisation, "r_mode_amplitude")
    return _on(ax, partial(upper_limits.star, kinds, "r_mode_amplitude", **line))


def efficiency(
    result: Found, ax: Axes | None = None, *, polarisation: str | None = None, freq: float | None = None
) -> Axes:
    """Draw the share of sources that is detected against their strength, from a campaign or from upper limits.

    Limits keep the curve of one band in each tier. That nearest to `freq` Hz is drawn, or that of the lowest limit.
    """
    if lookup.is_campaign(result):
        return _on(ax, partial(studies.efficiency, lookup.study_of(result, "campaign")))
    if not (freq is None or isinstance(freq, Real)):
        raise InputError(f"freq is {freq!r}. Give one number, in Hz.")
    kinds = upper_limits.with_efficiency(lookup.limits_of(result, polarisation))
    lookup.required(kinds, "These limits keep no efficiency: they are of release 0.2.0, or each band has a detection.")
    return _on(ax, partial(upper_limits.efficiency, kinds, freq=freq))


def outliers_frequency(result: Search, ax: Axes | None = None) -> Axes:
    """Draw each outlier's coherent 2F against frequency, with its fate, each band's loudest peak and the threshold."""
    return _on(ax, partial(outliers.in_frequency, lookup.search_of(result)))


def outliers_sky(result: Search, ax: Axes | None = None) -> Axes:
    """Draw the outliers on the sky, with their fates. The axes may have a projection such as "mollweide"."""
    return _on(ax, partial(outliers.on_sky, lookup.search_of(result)))


def stages(result: Search, ax: Axes | None = None) -> Axes:
    """Draw the number of candidates that each stage passed on, beside the number that the plan expects of noise."""
    return _on(ax, partial(hierarchy.stages, lookup.search_of(result).summary))


def candidates(result: Search, ax: Axes | None = None, *, x: str = "freq", y: str = "f1dot") -> Axes:
    """Draw each stage's loudest 1000 candidates. `x` and `y` are columns of the result's `candidates`."""
    search = lookup.search_of(result)
    columns = search.candidates[0].dtype.names or ()
    lookup.check_choice("x", x, columns)
    lookup.check_choice("y", y, columns)
    return _on(ax, partial(hierarchy.candidates, search, x, y))


def noise(result: Search, ax: Axes | None = None) -> Axes:
    """Draw each detector's mean noise spectrum in a typical band of the search."""
    summary = lookup.search_of(result).summary
    lookup.required(summary["spectra"], "Release 0.1.0 kept no spectra. Run the search again.")
    return _on(ax, partial(detector_noise.typical_band, summary))


def cleaning(result: Search, ax: Axes | None = None) -> Axes:
    """Draw the share of each detector's data that was lost to lines, bumps and glitches, against frequency."""
    return _on(ax, partial(detector_noise.cleaning, lookup.search_of(result).summary))


def forecast(result: Found, ax: Axes | None = None) -> Axes:
    """Draw the h0 at which a plan or a search should find 90% of isotropic sources, with the noise."""
    return _on(ax, partial(bands.forecast, lookup.bands_of(result)))


def depth(result: Found, ax: Axes | None = None) -> Axes:
    """Draw the forecast depth of a plan or a search against frequency: the noise ASD over the h0 of `forecast`."""
    return _on(ax, partial(bands.depth, lookup.bands_of(result)))


def cost(result: Found, ax: Axes | None = None) -> Axes:
    """Draw the CPU time for each hertz against frequency, as a plan forecasts it or as a search spent it."""
    return _on(ax, partial(bands.cost, lookup.bands_of(result)))


def detectors(result: Search, ax: Axes | None = None, *, number: int = 1, kind: str = "detections") -> Axes:
    """Draw an outlier's 2F in each detector alone, beside what its fitted signal predicts.

    The outlier has that `number`, from 1, in the summary's list `kind`: "detections", "outside" or "vetoed".
    """
    return _on(ax, partial(diagnostics.detectors, lookup.outlier_of(lookup.search_of(result), number, kind)))


def growth(result: Search, ax: Axes | None = None, *, number: int = 1, kind: str = "detections") -> Axes:
    """Draw how an outlier's 2F builds up with time. The outlier is chosen as in `detectors`."""
    return _on(ax, partial(diagnostics.growth, lookup.outlier_of(lookup.search_of(result), number, kind)))


def segments(result: Search, ax: Axes | None = None, *, number: int = 1, kind: str = "detections") -> Axes:
    """Draw an outlier's 2F in each short segment of the data. The outlier is chosen as in `detectors`."""
    return _on(ax, partial(diagnostics.segments, lookup.outlier_of(lookup.search_of(result), number, kind)))


def at_rest(result: Search, ax: Axes | None = None, *, number: int = 1, kind: str = "detections") -> Axes:
    """Draw how well tones with no Doppler shift fit an outlier, which is chosen as in `detectors`."""
    return _on(ax, partial(diagnostics.at_rest, lookup.outlier_of(lookup.search_of(result), number, kind)))


def spectra(result: Search, ax: Axes | None = None, *, number: int = 1, kind: str = "detections") -> Axes:
    """Draw the detectors' spectra round an outlier's track. The outlier is chosen as in `detectors`."""
    search = lookup.search_of(result)
    return _on(ax, partial(diagnostics.spectra, search.summary, lookup.outlier_of(search, number, kind)))


def track(result: Search, ax: Axes | None = None, *, number: int = 1, kind: str = "detections") -> Axes:
    """Draw an outlier's frequency at the detectors against time. The outlier is chosen as in `detectors`."""
    search = lookup.search_of(result)
    return _on(ax, partial(diagnostics.track, search.summary, lookup.outlier_of(search, number, kind)))


def profile(
    result: Search, ax: Axes | None = None, *, parameter: str = "freq", number: int = 1, kind: str = "detections"
) -> Axes:
    """Draw 2F as one `parameter` moves from an outlier's peak, and the others follow. The rest is as in `detectors`."""
    outlier = lookup.outlier_of(lookup.search_of(result), number, kind)
    lookup.required(outlier["profiles"], "The search had one template, so the outlier has no profile.")
    lookup.check_choice("parameter", parameter, outlier["profiles"])
    return _on(ax, partial(diagnostics.profile, outlier, parameter))


def posterior(
    result: Search, fig: Figure | None = None, *, number: int = 1, parameters: list[str] | None = None
) -> Figure:
    """Fill an empty figure with the corner plot of detection `number`, from 1, and return the figure.

    It shows the `parameters` that are named, or all that `cwslide.posterior` sampled.
    """
    search = lookup.search_of(result)
    lookup.outlier_of(search, number, "detections")
    folder = lookup.folder_of(search, "posterior")
    sampled = read_study(folder, "posterior")
    path = folder / f"posterior{number}.ecsv"
    if not (sampled and path.exists()):
        raise InputError(f"{folder} holds no posterior. Run `cwslide posterior` on it first.")
    fitted = list(sampled["detections"][number - 1]["intervals"])
    names = [parameters] if isinstance(parameters, str) else list(parameters or fitted)
    for name in names:
        lookup.check_choice("A parameter", name, fitted)
    if fig is None:
        side_inches = 2 + len(names)
        fig = _pyplot().figure(figsize=(side_inches, side_inches), layout="none")
    if not isinstance(fig, Figure) or fig.axes:
        raise InputError("A corner plot makes its own axes. Give fig an empty matplotlib Figure, or leave it out.")
    corner_plot.posterior(path, names, fig)
    return fig


def losses(result: Found, ax: Axes | None = None) -> Axes:
    """Draw the share of a campaign's signals that each stage lost, at each strength."""
    return _on(ax, partial(studies.losses, lookup.study_of(result, "campaign")))


def pulls(result: Found, ax: Axes | None = None) -> Axes:
    """Draw the errors of a campaign's recovered parameters over their stated uncertainties, beside a unit Gaussian."""
    return _on(ax, partial(studies.pulls, lookup.study_of(result, "campaign")))


def false_alarms(result: Found, ax: Axes | None = None) -> Axes:
    """Draw a validation's measured rates of false alarms over the predicted ones, for each stage."""
    return _on(ax, partial(studies.false_alarms, lookup.study_of(result, "validation")))


def noise_outliers(result: Found, ax: Axes | None = None) -> Axes:
    """Draw the loudest outlier of each of a validation's searches of noise, under the final threshold."""
    found = lookup.study_of(result, "validation")
    lookup.required(found["final"], "The search that was validated has no follow-up, and so no outliers.")
    return _on(ax, partial(studies.noise_outliers, found))


def distribution(result: Found, ax: Axes | None = None, *, at_signals: bool = False) -> Axes:
    """Draw a validation's sums of 2F, in noise or `at_signals`, mapped by their predicted law onto a unit Gaussian."""
    kind = "noncentral" if at_signals else "central"
    return _on(ax, partial(studies.distribution, lookup.study_of(result, "validation"), kind))


def _of_stars(result: Found, polarisation: str | None, name: str) -> upper_limits.Kinds:
    kinds = upper_limits.comparable(lookup.limits_of(result, polarisation), name)
    return lookup.required(kinds, f"These limits give no {name}. Set them with a distance; their table says the rest.")


def _on(ax: Axes | None, draw: Callable[[Axes], None]) -> Axes:
    """Draw on the caller's axes, or on those of a new figure, and return them."""
    if ax is None:
        _, ax = _pyplot().subplots(layout="constrained")
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Give one matplotlib Axes, or leave it out.")
    draw(ax)
    return ax


def _pyplot() -> Any:
    """Import pyplot only for a new figure, since it chooses a backend."""
    from matplotlib import pyplot

    return pyplot
