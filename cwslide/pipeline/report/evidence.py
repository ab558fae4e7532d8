"""The part of a search's page that shows why a peak should be believed, or why it was not."""

from functools import partial

from cwslide.pipeline.report import tables
from cwslide.pipeline.report.drawing import diagnostics
from cwslide.pipeline.report.page import Part, plot
from cwslide.pipeline.settings.display import Record


def evidence_parts(summary: Record, outlier: Record, with_plots: bool) -> list[Part]:
    """Return an outlier's veto, its rivals and its parameters, and if it is `with_plots`, its diagnostic figures."""
    parts: list[Part] = []
    if "veto" in outlier:
        parts.append(f"Vetoed as {outlier['veto']}.")
    if outlier["rivals"]:
        parts.append(tables.sources("The data cannot tell these peaks apart", [outlier]))
    parts.append(tables.detection(outlier))
    if not with_plots:
        return parts

    checks = plot(
        "A source's 2F is shared among the detectors, and grows with time, as its fitted signal predicts (dashed). "
        "It lifts every segment, and tones with no Doppler shift fit it poorly. Its track is not on a line.",
        partial(diagnostics.detectors, outlier),
        partial(diagnostics.growth, outlier),
        partial(diagnostics.segments, outlier),
        partial(diagnostics.at_rest, outlier),
        partial(diagnostics.spectra, summary, outlier),
        partial(diagnostics.track, summary, outlier),
    )
    parts.append(checks)
    if outlier["profiles"]:  # one template has none
        caption = "2F round the peak, as each parameter moves and the others follow. Dashed: the fitted signal alone."
        parts.append(plot(caption, *(partial(diagnostics.profile, outlier, name) for name in outlier["profiles"])))
    return parts
