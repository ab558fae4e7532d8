"""Which figures a search, a campaign or a validation gets as PDFs, with their names and captions."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from cwslide.pipeline.execution.study_files import read_study
from cwslide.pipeline.report.drawing import bands, corner_plot, diagnostics, hierarchy, limits, noise, outliers, studies
from cwslide.pipeline.report.publication.pdf import Column, panels
from cwslide.pipeline.report.run import MOST_PLOTTED, has_evidence, is_one_direction, is_whole_sky, was_cleaned
from cwslide.pipeline.search.results import Result
from cwslide.pipeline.settings.display import Record


def of_limits(kinds: limits.Kinds, detections: list[Record]) -> Iterator[Column]:
    """Yield the figures of a search's upper limits: each that they have values for."""
    if not kinds:
        return
    shading = "Shading is the one-sigma error from the number of injections."
    caption = f"Upper limits on the strain amplitude. {shading}"
    yield panels("limits", caption, partial(limits.strain, kinds, detections))
    for name in ("ellipticity", "r_mode_amplitude"):
        of_stars = limits.comparable(kinds, name)
        if of_stars:
            yield panels(name, limits.star_caption(of_stars, name), partial(limits.star, of_stars, name))
    measured = limits.with_efficiency(kinds)
    if measured:
        caption = f"The share of sources detected in the band with the lowest limit. Dots mark the limits. {shading}"
        yield panels("efficiency", caption, partial(limits.efficiency, measured))


def of_search(result: Result) -> Iterator[Column]:
    """Yield the figures of a search's outliers, stages and data. Its summary must be completed."""
    summary = result.summary
    yield panels("outliers_frequency", "The outliers, and their fates.", partial(outliers.in_frequency, result))
    space = summary["config"]["space"]
    if not is_one_direction(space):
        projection = "mollweide" if is_whole_sky(space) else None
        caption = "The outliers on the sky, in equatorial coordinates."
        yield panels("outliers_sky", caption, partial(outliers.on_sky, result), projection=projection)

    caption = "The candidates that each stage passed on, and the number expected of Gaussian noise."
    yield panels("stages", caption, partial(hierarchy.stages, summary))
    if any(map(len, result.candidates)):
        planes = [partial(hierarchy.candidates, result, x, y) for x, y in hierarchy.planes(summary)]
        yield panels("candidates", "The loudest candidates of each stage, up to 1000.", *planes)
    if summary["spectra"]:
        yield panels("noise", "The mean noise spectra of a typical band.", partial(noise.typical_band, summary))
    if was_cleaned(summary):
        caption = "The share of the data that cleaning cost. A subtracted source costs none, and is marked at the top."
        yield panels("cleaning", caption, partial(noise.cleaning, summary))
    if len(summary["bands"]) > 1:
        caption = "The noise with the forecast sensitivity, and the CPU time spent."
        yield panels("forecast", caption, *(partial(draw, summary["bands"]) for draw in (bands.forecast, bands.cost)))


def of_detections(summary: Record) -> Iterator[Column]:
    """Yield the diagnostics of each of the loudest few detections."""
    for number, found in enumerate(summary["detections"][:MOST_PLOTTED], 1):
        if not has_evidence(found):
            continue
        yield panels(
            f"detection{number}",
            f"Detection {number} through the data. Dashed lines are what its fitted signal predicts.",
            partial(diagnostics.growth, found),
            partial(diagnostics.segments, found),
            partial(diagnostics.track, summary, found),
        )
        yield panels(
            f"detection{number}_vetoes",
            f"Detection {number} in each detector, beside fits with no Doppler shift, and on the noise spectra. "
            "Such a fit would veto it on reaching the dotted line. One that finds only noise may be too small to see.",
            partial(diagnostics.detectors, found),
            partial(diagnostics.at_rest, found),
            partial(diagnostics.spectra, summary, found),
        )
        profiles = [partial(diagnostics.profile, found, name) for name in found["profiles"]]
        if profiles:
            caption = f"The peak of detection {number}, as each parameter moves. Dashed: the fitted signal alone."
            yield panels(f"detection{number}_profiles", caption, *profiles, columns=2)


def of_posteriors(folder: Path) -> Iterator[Column]:
    """Yield a corner plot for each posterior in a search's folder. Only three parameters are legible in a column."""
    sampled = read_study(folder, "posterior") or {"detections": []}
    for number, detection in enumerate(sampled["detections"][:MOST_PLOTTED], 1):
        path = folder / f"posterior{number}.ecsv"
        names = [name for name in ("h0", "cosi", "psi") if name in detection["intervals"]]
        if names and path.exists():
            caption = f"The posterior of detection {number}. Contours hold 50% and 90%. Any Δ is from the median."
            yield Column(f"posterior{number}", caption, partial(corner_plot.posterior, path, names), height=1.35)


def of_campaign(found: Record) -> Iterator[Column]:
    """Yield the figures of an injection campaign."""
    caption = "The share of signals recovered, with one-sigma intervals."
    yield panels("campaign_efficiency", caption, partial(studies.efficiency, found))
    yield panels("campaign_losses", "Where the other signals were lost.", partial(studies.losses, found))
    if found["pulls"]:
        caption = "Each parameter's error over its stated uncertainty, beside a unit Gaussian."
        yield panels("campaign_pulls", caption, partial(studies.pulls, found))


def of_validation(found: Record) -> Iterator[Column]:
    """Yield the figures of a validation."""
    caption = "Measured over predicted rates of crossings in noise. The range that passes is shaded."
    yield panels("validation_false_alarms", caption, partial(studies.false_alarms, found))
    if found["final"]:
        caption = "The loudest outlier of each search of noise."
        yield panels("validation_outliers", caption, partial(studies.noise_outliers, found))
    caption = "The sums of 2F, mapped through their predicted distributions onto a unit Gaussian (thin line)."
    sums = [partial(studies.distribution, found, kind) for kind in ("central", "noncentral")]
    yield panels("validation_distributions", caption, *sums)
