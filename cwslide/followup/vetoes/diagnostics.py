"""What someone would check before believing a peak, each beside what its fitted signal predicts.

docs/formats.md describes the entries.
"""

from typing import Any

import numpy as np
from scipy import special

from cwslide.demod.dirichlet import Prefiltered
from cwslide.demod.track import track
from cwslide.demod.whitened import WhitenedSFTs
from cwslide.followup.maximise.frame import DERIVATIVE_STEP, Frame, Freedom
from cwslide.followup.maximise.maximisation import segments_of
from cwslide.followup.maximise.peak import Peak, coherent_two_f, offsets_of, phase_parameters, runs_between, two_f_in
from cwslide.followup.residual import Residual
from cwslide.followup.vetoes.consistency import log10_line_robust
from cwslide.followup.vetoes.rules import Suspect
from cwslide.signals.source import Source
from cwslide.stackslide.prediction.statistics import noncentral_cdf

Columns = dict[str, list[float]]


def gather(
    data: Residual, suspect: Suspect, signal: np.ndarray, freedom: Freedom, threshold: float, margin_bins: int = 40
) -> dict[str, Any]:
    """Return the evidence on a peak in `data`, whose fitted signal would demodulate to `signal` [SFT].

    Its spectra reach `margin_bins` beyond its track.
    """
    whitened = suspect.whitened
    peak = suspect.peak
    snr_squared = 2 * np.abs(signal) ** 2  # of each SFT
    growth, expected_growth = _growth(whitened, peak.source, snr_squared)
    detectors = whitened.sft_times.detectors
    by_detector = {name: growth[name][-1] for name in detectors}
    odds = log10_line_robust(np.array(peak.two_f), np.array(list(by_detector.values())), threshold)
    _, bins = track(whitened, peak.source)
    return {
        "two_f_by_detector": by_detector,
        "expected_two_f_by_detector": {name: expected_growth[name][-1] for name in detectors},
        "log10_line_robust": float(odds),
        "growth": growth,
        "expected_growth": expected_growth,
        "profiles": _profiles(whitened, peak, freedom, signal),
        "at_rest": [{"segment_length": fit.length, "two_f": fit.two_f, "limit": fit.limit} for fit in suspect.at_rest],
        "number_count": _number_count(whitened, peak.source, snr_squared),
        "track": _track(whitened, peak.source),
        "spectra": mean_spectra(data, range(int(bins.min()) - margin_bins, int(bins.max()) + margin_bins)),
    }


def _track(whitened: WhitenedSFTs, source: Source, points: int = 60) -> Columns:
    """Return the source's frequency at the detectors, at that many times, or ten times as many in a binary."""
    sft_times = whitened.sft_times
    _, bins = track(whitened, source)
    if source.asini:
        points *= 10
    shown = np.linspace(0, len(bins) - 1, min(points, len(bins))).astype(int)
    return {"gps": (sft_times.time[shown] + sft_times.epoch).tolist(), "freq": (bins[shown] / sft_times.t_sft).tolist()}


def _growth(
    whitened: WhitenedSFTs, source: Source, snr_squared: np.ndarray, points: int = 24
) -> tuple[Columns, Columns]:
    """Return the 2F of the data up to each of some times, in all the detectors and in each: found, and expected."""
    sft_times = whitened.sft_times
    times = np.linspace(*sft_times.span, points + 1)[1:]
    stops = np.maximum(np.searchsorted(sft_times.time, times), 1)
    runs = np.column_stack([np.zeros_like(stops), stops])
    views = {"two_f": whitened} | {name: whitened.only(k) for k, name in enumerate(sft_times.detectors)}
    found = {"gps": (times + sft_times.epoch).tolist()}
    expected = dict(found)
    for name, view in views.items():
        signal_so_far = np.cumsum(np.where(view.sft_times.exposure > 0, snr_squared, 0))
        found[name] = two_f_in(view, source, runs).tolist()
        expected[name] = (signal_so_far[stops - 1] + view.sft_times.dofs(runs)).tolist()
    return found, expected


def _profiles(
    whitened: WhitenedSFTs, peak: Peak, freedom: Freedom, signal: np.ndarray, reach: float = 8.0, points: int = 97
) -> dict[str, Columns]:
    """Return 2F as each fitted parameter moves, with the others following so as to lose the least.

    Each profile runs `reach` to either side, in the root of mismatch.
    """
    source = peak.source
    frame = Frame.about(whitened.sft_times, source, freedom)
    cycles, _ = track(whitened, source)
    signal_alone = Prefiltered(1.0, signal * np.exp(2j * np.pi * (cycles % 1)))
    noise_mean = whitened.sft_times.extra_dof + 4
    nearby = frame.templates(frame.near_centre(DERIVATIVE_STEP * np.eye(freedom.dimensions)))
    gradients = offsets_of(nearby, source).T  # [parameter, dimension]
    distances = np.linspace(-reach, reach, points)

    profiles = {}
    for column, name in enumerate(phase_parameters(bool(source.asini))):
        gradient = gradients[column]
        if name in ("ecc", "argp") or not peak.errors[name] or not gradient.any():
            continue
        templates = frame.templates(frame.near_centre(np.outer(distances, gradient / np.linalg.norm(gradient))))
        profiles[name] = {
            "offset": _rounded(offsets_of(templates, source)[:, column]),
            "two_f": _rounded(coherent_two_f(whitened, templates, source.ref_time)),
            "expected": _rounded(coherent_two_f(whitened, templates, source.ref_time, by=signal_alone) + noise_mean),
        }
    return profiles


def _number_count(
    whitened: WhitenedSFTs, source: Source, snr_squared: np.ndarray, segments: int = 40, level: float = 5.2
) -> dict[str, Any]:
    """Return how many segments have a 2F over `level`. A steady source lifts them all, and a transient a few.

    The default level is the Hough transform's best for weak signals (Krishnan et al. 2004).
    """
    sft_times = whitened.sft_times
    bounds = sft_times.stretches
    if len(bounds) == 2:
        sfts_per_segment = max(len(sft_times.time) / len(sft_times.detectors) / segments, 4)
        bounds = segments_of(sft_times, sfts_per_segment * sft_times.t_sft)
    has_four_dof = sft_times.dofs(runs_between(bounds)) == 4
    runs = runs_between(bounds)[has_four_dof]
    noncentrality = np.add.reduceat(snr_squared, bounds[:-1])[has_four_dof]
    two_f = two_f_in(whitened, source, runs)
    probability = 1 - noncentral_cdf(level, 4, noncentrality)
    return {
        "level": level,
        "segments": len(runs),
        "count": int(np.sum(two_f > level)),
        "expected": float(probability.sum()),
        "error": float(np.sqrt(np.sum(probability * (1 - probability)))),
        "in_noise": float(len(runs) * special.chdtrc(4, level)),
        "gps": (sft_times.epoch + sft_times.time[runs[:, 0]]).tolist(),
        "two_f": _rounded(two_f),
        "expected_two_f": _rounded(4 + noncentrality),
    }


def mean_spectra(data: Residual, bins: range, max_points: int = 400, max_sfts: int = 1000) -> Columns:
    """Return the frequencies of `bins` as "freq", and each detector's mean ASD there, with its lines still in.

    The mean is over at most `max_sfts`. Beyond `max_points`, each group of bins is shown by its highest.
    """
    lowest = min(sfts.header.first_bin for sfts in data.data)
    end = max(sfts.header.end_bin for sfts in data.data)
    first = int(np.clip(bins.start, lowest, end - 1))
    stop = int(np.clip(bins.stop, first + 1, end))
    groups = np.arange(0, stop - first, (stop - first) // max_points + 1)
    sft_times = data.sft_times
    spectra = {"freq": ((first + groups) / data.data[0].header.t_sft).tolist()}
    for index, sfts in enumerate(data.data):
        header = sfts.header
        weight = sft_times.weight[sft_times.detector == index]
        rows = slice(0, None, len(weight) // max_sfts + 1)
        sampled = np.where(weight[rows, None] > 0, np.abs(data.subtracted(index).values[rows]), 0).astype(float)
        if not sampled.any():
            continue
        mean_power = header.take(rows).mean_by_bin(sampled**2, weight[rows])
        is_held = mean_power > 0  # a strip skips some bins during a gap
        power = np.interp(np.arange(first, stop), header.first_bin + np.flatnonzero(is_held), mean_power[is_held])
        spectra[header.detector] = _rounded(np.sqrt(2 * np.maximum.reduceat(power, groups) / header.t_sft))
    return spectra


def _rounded(values: np.ndarray) -> list[float]:
    """Return the values to five significant figures, which keeps a summary small."""
    return [float(f"{value:.5g}") for value in values]
