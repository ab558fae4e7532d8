"""A validated source, and the test of whether one is only a remnant of another."""

from dataclasses import dataclass

import numpy as np

from cwslide.demod.band import Band
from cwslide.demod.reference import track
from cwslide.followup.peak import Peak, coherent_two_f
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
    growth: np.ndarray  # [(GPS time, 2F of the data up to then, the same for each detector), point]
    veto: str = ""  # why it is not a detection after all


def describe(band: Band, peak: Peak, source: Source) -> Detection:
    """Gather the evidence for `source`, the fitted form of `peak`."""
    schedule = band.schedule
    times = np.linspace(*schedule.span, _GROWTH_POINTS + 1)[1:]
    everything = np.ones(len(schedule.time), bool)
    growth = [times + schedule.epoch]
    for chosen in (everything, *(schedule.detector == k for k in range(len(schedule.detectors)))):
        growth.append(growth_of_two_f(band, source, chosen, times))
    by_detector = {name: float(curve[-1]) for name, curve in zip(schedule.detectors, growth[2:], strict=True)}
    errors = dict(zip(PHASE_PARAMETERS, peak.errors.tolist(), strict=True))
    return Detection(source, peak.two_f, errors, by_detector, np.array(growth))


def growth_of_two_f(band: Band, source: Source, chosen: np.ndarray, times: np.ndarray) -> np.ndarray:
    """2F of the `chosen` SFTs before each of `times`."""
    if not band.schedule.exposure[chosen].any():
        return np.zeros(len(times))
    part = band if chosen.all() else band.take(np.flatnonzero(chosen))
    stop = np.searchsorted(part.schedule.time, times)
    runs = np.column_stack([0 * stop, np.maximum(stop, 1)])
    sky, spins = np.tile(source.sky, (len(times), 1)), np.tile(source.spins, (len(times), 1))
    return coherent_two_f(part, sky, spins, source.ref_time, runs) * (stop > 0)


def is_remnant(band: Band, source: Source, two_f: float, of: Detection) -> bool:
    """Whether `source`, found after `of` was subtracted, is better explained as what was left of it."""
    apart = np.abs(track(band, source)[1] - track(band, of.source)[1])
    overlap = np.mean(np.minimum(1, 1 / (apart**2 + 1e-9)))  # leakage falls as the square of the bins between
    share = _REMNANT_ON_TRACK if np.mean(apart < 1) > 0.5 else _REMNANT_ELSEWHERE * overlap
    return bool(two_f < share * of.two_f)
