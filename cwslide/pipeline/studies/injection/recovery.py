"""One injection through the search, and the one rule for whether it was found."""

from typing import Any

import numpy as np

from cwslide.demod.track import blanked_share
from cwslide.followup.classifier import Outlier
from cwslide.followup.maximise.frame import PEAK_MISMATCH, template_of
from cwslide.followup.maximise.peak import offsets_of, phase_parameters
from cwslide.pipeline.search.band import Band
from cwslide.pipeline.search.unit import selection_of
from cwslide.pipeline.studies.injection.small_search import FirstStage, Found, search_injected
from cwslide.pipeline.studies.injection.trials import Background, Trial, holding
from cwslide.signals.source import Source
from cwslide.stackslide.bank.regions import region_mismatch
from cwslide.stackslide.candidates import Candidates, loudest
from cwslide.stackslide.engine import Outcome
from cwslide.stackslide.window import sweep_window

# The candidates that each stage follows, in each try at a source in a slanted band. The last try follows them all, so
# these change only the cost.
TRIES = (3, 12, None)


def recover(background: Background, trial: Trial, in_box: bool = True, source: Source | None = None) -> dict[str, Any]:
    """Inject a source, search for it, and only then compare with the truth. Return the campaign's record of it.

    The source is drawn for the trial unless one is given. It was found if the record's "lost_at" is None. `in_box`
    searches only a small region round it; otherwise the whole band is searched.

    A young star's strip is long, and its side lobes are costly to follow. So in a box, only the bins round its own
    track are made, and each stage first follows only its few loudest candidates. If that does not find the source, the
    search is run again with more, and at last with all of them.
    """
    snr = None
    if source is None:
        source, snr = trial.source(background.cleaned)
    is_quick = in_box and background.raw.whitened.is_slanted
    injected = trial.injected(background.raw, source, narrow=is_quick)
    first_stage = box_round(injected, trial, source) if in_box else None
    for most in TRIES if is_quick else (None,):
        found = search_injected(background.search, injected, first_stage, most=most)
        detection = next((outlier for outlier in found.detections if is_of(injected, outlier, source)), None)
        if detection or most is None or all(counts.candidates <= most for counts in found.counts.stages):
            break
    return {
        "strength": trial.strength,
        "number": trial.number,
        "source": source.record,
        "snr": snr,
        "lost_at": None if detection else lost_at(background.cleaned, found, source),
        "other_detections": sum(outlier is not detection for outlier in found.detections),
        "two_f": detection.two_f if detection else None,
        "found": detection.source.record if detection else None,
        "pulls": _pulls(detection, source) if detection else None,
    }


def is_of(band: Band, outlier: Outlier, source: Source) -> bool:
    """Return whether an outlier is the source: its peak is there, or a peak that the data cannot tell from it is."""
    peaks = loudest(map(template_of, [outlier.source, *(rival.source for rival in outlier.rivals)]))
    mismatches = band.stages[-1].bank.distances(peaks.place, peaks.spins, source.place, source.spins)
    return bool(mismatches.min() < PEAK_MISMATCH)


def lost_at(band: Band, found: Found, source: Source) -> str | None:
    """Return where a source that is no detection was lost. With no follow-up, passing the last stage is success.

    `band` is as cleaning left it without the source. If cleaning blanked a tenth more of the track with the source
    there, it took the source for a line, and that counts as a veto.
    """
    is_notched = blanked_share(found.cleaned.whitened, source) > blanked_share(band.whitened, source) + 0.1
    if any(outlier.veto and is_of(band, outlier, source) for outlier in found.result.outliers):
        return "veto"
    for number, counts in enumerate(found.counts.stages[: band.plan.n_stages]):
        if not len(holding(band, number, counts.kept.sorted(), source)):
            return "veto" if is_notched else f"stage {number + 1}"
    return "follow-up" if band.plan.config.search.followup else None


def box_round(band: Band, trial: Trial, source: Source) -> FirstStage:
    """Return a first stage that does the sweep's own work, but only round a random point near the source."""
    reach = region_mismatch(band.stages[0].setup.mismatch, is_first=True)
    centre = _displaced(band, source, reach, trial.rng(3))

    def first_stage(cleaned: Band) -> Outcome:
        # From anywhere within `reach` of the source, this holds each candidate that could lead to it, and its rivals.
        return sweep_window(cleaned.whitened, band.hierarchy.partition, selection_of(band.plan, 0), centre, 5 * reach)

    return first_stage


def _displaced(band: Band, source: Source, reach: float, rng: np.random.Generator) -> Candidates:
    """Return a point drawn evenly from all that lie within a mismatch of `reach` of the source."""
    bank = band.stages[0].bank
    truth = template_of(source)
    n_spins = len(bank.free)
    direction = rng.normal(size=bank.dimensions)
    radius = np.sqrt(reach) * rng.random() ** (1 / bank.dimensions)
    offset = direction * radius / np.linalg.norm(direction)
    place = bank.grid.displaced(truth.place, offset[n_spins:])
    spins = bank.spins_at(place, bank.coordinates(truth.place, truth.spins) + offset[:n_spins])
    return Candidates.of(place, spins)


def _pulls(detection: Outlier, source: Source) -> dict[str, float]:
    """Return each searched parameter's offset from the truth, in units of its stated error."""
    names = phase_parameters(bool(source.asini))
    offsets = offsets_of(template_of(detection.source), source)[0]
    pulls = {}
    for name, offset in zip(names, offsets, strict=True):
        error = detection.errors.get(name, 0)
        if error > 0 and name not in ("ecc", "argp"):
            pulls[name] = float(offset) / error
    return pulls
