"""A validated source, and the test of whether one is only a remnant of another."""

from dataclasses import dataclass

import numpy as np

from cwslide.demod.band import Band
from cwslide.demod.track import track
from cwslide.followup.peak import Peak, coherent_two_f
from cwslide.followup.vetoes import log10_line_robust, reason_to_veto
from cwslide.signals.source import SPINS, Source

PHASE_PARAMETERS = ("alpha", "delta", *SPINS)
_GROWTH_POINTS = 24
# Subtraction is imperfect, as real phases are not polynomials. What is left lies along the source's track.
_REMNANT_ON_TRACK = 0.1  # the most that a remnant on the same track has of the source's 2F
_REMNANT_ELSEWHERE = 1e-3  # and one that only crosses it, per unit of overlap


@dataclass(frozen=True)
class Detection:
    """A source's estimated parameters, and the evidence for it."""

    source: Source
    two_f: float
    errors: dict[str, float]  # one sigma, for each phase parameter
    two_f_by_detector: dict[str, float]
    log10_line_robust: float
    growth: np.ndarray  # [(GPS time, 2F of the data up to then, the same for each detector), point]
    veto: str = ""  # why it is not a detection after all


def describe(band: Band, peak: Peak, source: Source, threshold: float, vetoes: bool) -> Detection:
    """Gather the evidence for `source`, which is at `peak`."""
    schedule = band.schedule
    times = np.linspace(*schedule.span, _GROWTH_POINTS + 1)[1:]
    stop = np.maximum(np.searchsorted(schedule.time, times), 1)
    runs = np.column_stack([0 * stop, stop])
    sky, spins = np.tile(source.sky, (len(times), 1)), np.tile(source.spins, (len(times), 1))
    views = [band, *map(band.only, range(len(schedule.detectors)))]
    growth = np.array([coherent_two_f(view, sky, spins, source.ref_time, runs) for view in views])
    by_detector = dict(zip(schedule.detectors, growth[1:, -1].tolist(), strict=True))
    return Detection(
        source,
        peak.two_f,
        dict(zip(PHASE_PARAMETERS, peak.errors.tolist(), strict=True)),
        by_detector,
        float(log10_line_robust(np.array(peak.two_f), growth[1:, -1], threshold)),
        np.vstack([times + schedule.epoch, growth]),
        reason_to_veto(band, source, peak.two_f, by_detector) if vetoes else "",
    )


def shares_track(band: Band, one: Source, other: Source) -> bool:
    """Whether two sources are in the same SFT bin for most of the time."""
    return bool(np.median(np.abs(track(band, one)[1] - track(band, other)[1])) < 1)


def is_remnant(band: Band, source: Source, two_f: float, of: Detection) -> bool:
    """Whether `source`, found after `of` was subtracted, is better explained as what was left of it."""
    apart = np.abs(track(band, source)[1] - track(band, of.source)[1])
    overlap = np.mean(np.minimum(1, 1 / (apart**2 + 1e-9)))  # leakage falls as the square of the bins between
    share = _REMNANT_ON_TRACK if shares_track(band, source, of.source) else _REMNANT_ELSEWHERE * overlap
    return bool(two_f < share * of.two_f)
