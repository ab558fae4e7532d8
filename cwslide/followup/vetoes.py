"""Telling a source from an instrumental artefact."""

import numpy as np
from scipy import special

from cwslide.demod.band import Band
from cwslide.followup.peak import coherent_two_f
from cwslide.signals.source import Source
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import exact_sums
from cwslide.stackslide.stage import Stage

LINE_ODDS = 1e-3  # the prior odds of a line in a detector, against a signal
_PARTS = 4
_CHANCE = 1e-4  # that noise makes a steady source fail the persistence test
_IMPERFECTION = 0.25  # of its 2F that a real source may lose to phase that the model lacks


def log10_line_robust(two_f: np.ndarray, by_detector: np.ndarray, noise_two_f: float) -> np.ndarray:
    """The odds of a signal against noise or a line in one detector (Keitel et al. 2014), from sums of 2F.

    `by_detector` is [detector, ...]. `noise_two_f` is where noise is as likely as a signal.
    """
    against = np.logaddexp(noise_two_f / 2, special.logsumexp(by_detector / 2, axis=0) + np.log(LINE_ODDS))
    return (two_f / 2 - against) / np.log(10)


def like_lines(band: Band, stage: Stage, candidates: Candidates) -> np.ndarray:
    """Which candidates a line in one detector explains better than a signal does."""
    count = len(band.schedule.detectors)
    if count < 2 or not len(candidates):
        return np.zeros(len(candidates), bool)
    by_detector = np.array([exact_sums(band.only(k), stage, candidates) for k in range(count)])
    # The candidate's own sum is off the coarse grid, and so is not quite comparable: it only picks suspects.
    suspects = np.flatnonzero(by_detector.max(axis=0) > candidates.value)
    found = np.zeros(len(candidates), bool)
    found[suspects] = log10_line_robust(exact_sums(band, stage, candidates[suspects]), by_detector[:, suspects], 0) < 0
    return found


def reason_to_veto(band: Band, source: Source, two_f: float, by_detector: dict[str, float]) -> str:
    """Why a coherent peak is not a source, or nothing."""
    loudest = max(by_detector, key=by_detector.__getitem__)
    if len(by_detector) > 1 and log10_line_robust(np.array(two_f), np.array([*by_detector.values()]), 0) < 0:
        return f"line in {loudest}: 2F is {by_detector[loudest]:.0f} there alone, and {two_f:.0f} in all the detectors"

    # Parts of a steady source add up coherently: apart, they gain only the noise of their extra amplitudes.
    exposure = np.cumsum(band.schedule.weight)
    edges = np.unique([0, *np.searchsorted(exposure, exposure[-1] * np.arange(1, _PARTS) / _PARTS), len(exposure)])
    runs = np.column_stack([edges[:-1], edges[1:]])
    sky, spins = np.tile(source.sky, (len(runs), 1)), np.tile(source.spins, (len(runs), 1))
    parts = coherent_two_f(band, sky, spins, source.ref_time, runs)
    if parts.sum() - two_f > special.chdtri(4 * (_PARTS - 1), _CHANCE) + _IMPERFECTION * two_f:
        listed = ", ".join(f"{part:.0f}" for part in parts)
        return f"not persistent: the quarters of the data have 2F of {listed}, but together {two_f:.0f}"
    return ""
