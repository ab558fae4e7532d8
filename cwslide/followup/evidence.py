"""What someone would check before believing a peak, each beside what its fitted signal predicts.

docs/formats.md describes the entries.
"""

from typing import Any

import numpy as np
from scipy import special

from cwslide.demod.band import Band
from cwslide.demod.dirichlet import Prefiltered
from cwslide.demod.track import track
from cwslide.followup.amplitude import fitted_signal
from cwslide.followup.ascent import segments_of
from cwslide.followup.at_rest import RestFit
from cwslide.followup.frame import Frame, Freedom
from cwslide.followup.peak import Peak, coherent_two_f, offsets_of, phase_parameters, two_f_in
from cwslide.followup.residual import Residual
from cwslide.followup.vetoes import log10_line_robust
from cwslide.signals.source import Source
from cwslide.stackslide.statistics import noncentral_cdf

_GROWTH_POINTS, _TRACK_POINTS, _COUNT_SEGMENTS = 24, 60, 40
_PROFILE = np.linspace(-8, 8, 97)  # in the root of mismatch
_COUNT_LEVEL = 5.2  # of a segment's 2F: the Hough transform's best for weak signals (Krishnan et al. 2004)
_SPECTRUM_MARGIN, _SPECTRUM_SFTS, _SPECTRUM_POINTS = 40, 1000, 400


def gather(
    data: Residual, band: Band, peak: Peak, freedom: Freedom, at_rest: list[RestFit], threshold: float
) -> dict[str, Any]:
    """`band` is that of `data`, with no weight where the peak's track was notched."""
    source, schedule = peak.source, band.schedule
    signal = fitted_signal(band, source)
    power, (_, bins) = 2 * np.abs(signal) ** 2, track(band, source)
    growth, expected = _growth(band, source, power)
    by_detector = {name: growth[name][-1] for name in schedule.detectors}
    shown = np.linspace(0, len(bins) - 1, min(_TRACK_POINTS * (10 if source.asini else 1), len(bins))).astype(int)
    return {
        "two_f_by_detector": by_detector,
        "expected_two_f_by_detector": {name: expected[name][-1] for name in schedule.detectors},
        "log10_line_robust": float(
            log10_line_robust(np.array(peak.two_f), np.array([*by_detector.values()]), threshold)
        ),
        "growth": growth,
        "expected_growth": expected,
        "profiles": _profiles(band, peak, freedom, signal),
        "at_rest": [{"segment_length": fit.length, "two_f": fit.two_f, "limit": fit.limit} for fit in at_rest],
        "number_count": _number_count(band, source, power),
        "track": {
            "gps": (schedule.time[shown] + schedule.epoch).tolist(),
            "freq": (bins[shown] / schedule.t_sft).tolist(),
        },
        "spectra": mean_spectra(data, range(int(bins.min()) - _SPECTRUM_MARGIN, int(bins.max()) + _SPECTRUM_MARGIN)),
    }


def _growth(band: Band, source: Source, power: np.ndarray) -> tuple[dict[str, list[float]], ...]:
    """2F of the data up to each time, in all the detectors and in each: as found, and as expected."""
    schedule = band.schedule
    times = np.linspace(*schedule.span, _GROWTH_POINTS + 1)[1:]
    stop = np.maximum(np.searchsorted(schedule.time, times), 1)
    found, expected = ({"gps": (times + schedule.epoch).tolist()} for _ in range(2))
    for name, view in {"two_f": band, **{name: band.only(k) for k, name in enumerate(schedule.detectors)}}.items():
        is_used = view.schedule.exposure > 0
        found[name] = two_f_in(view, source, np.column_stack([0 * stop, stop])).tolist()
        expected[name] = (np.cumsum(power * is_used) + 2 * np.minimum(np.cumsum(is_used), 2))[stop - 1].tolist()
    return found, expected


def _profiles(band: Band, peak: Peak, freedom: Freedom, signal: np.ndarray) -> dict[str, dict[str, list[float]]]:
    """2F as each searched parameter moves, with the others following so as to lose the least."""
    source, frame = peak.source, Frame.about(band.schedule, peak.source, freedom)
    alone = Prefiltered(1.0, signal * np.exp(2j * np.pi * (track(band, source)[0] % 1)))
    rates, profiles = offsets_of(frame.templates(frame.near_centre(0.01 * np.eye(freedom.dimensions))), source), {}
    for k, name in enumerate(phase_parameters(bool(source.asini))):
        if peak.errors[name] and name not in ("ecc", "argp") and rates[:, k].any():
            templates = frame.templates(
                frame.near_centre(np.outer(_PROFILE, rates[:, k] / np.linalg.norm(rates[:, k])))
            )
            profiles[name] = {
                "offset": _rounded(offsets_of(templates, source)[:, k]),
                "two_f": _rounded(coherent_two_f(band, templates, source.ref_time)),
                "expected": _rounded(
                    coherent_two_f(band, templates, source.ref_time, by=alone) + band.schedule.extra_dof + 4
                ),
            }
    return profiles


def _number_count(band: Band, source: Source, power: np.ndarray) -> dict[str, Any]:
    """How many segments are over a level. A steady source lifts them all, and a transient a few."""
    schedule = band.schedule
    length = max(len(power) / len(schedule.detectors) / _COUNT_SEGMENTS, 4) * schedule.t_sft
    bounds = schedule.stretches if len(schedule.stretches) > 2 else segments_of(schedule, length)
    is_whole = np.add.reduceat(schedule.exposure > 0, bounds[:-1], dtype=int) > 1
    runs, power = np.column_stack([bounds[:-1], bounds[1:]])[is_whole], np.add.reduceat(power, bounds[:-1])[is_whole]
    two_f, chance = two_f_in(band, source, runs), 1 - noncentral_cdf(_COUNT_LEVEL, 4, power)
    return {
        "level": _COUNT_LEVEL,
        "segments": len(runs),
        "count": int(np.sum(two_f > _COUNT_LEVEL)),
        "expected": float(chance.sum()),
        "error": float(np.sqrt(np.sum(chance * (1 - chance)))),
        "in_noise": float(len(runs) * special.chdtrc(4, _COUNT_LEVEL)),
        "gps": (schedule.epoch + schedule.time[runs[:, 0]]).tolist(),
        "two_f": _rounded(two_f),
        "expected_two_f": _rounded(4 + power),
    }


def mean_spectra(data: Residual, bins: range) -> dict[str, list[float]]:
    """ "freq", and each detector's mean ASD with its lines still in. Many bins are shown by their highest."""
    header = data.data[0].header
    first = int(np.clip(bins.start - header.first_bin, 0, header.n_bins - 1))
    columns = slice(first, max(min(bins.stop - header.first_bin, header.n_bins), first + 1))
    groups = np.arange(0, columns.stop - first, (columns.stop - first) // _SPECTRUM_POINTS + 1)
    found = {"freq": header.freq[columns][groups].tolist()}
    for index, sfts in enumerate(data.data):
        rows = slice(None, None, len(sfts.values) // _SPECTRUM_SFTS + 1)
        weight = data.band.schedule.weight[data.band.schedule.detector == index][rows]
        if weight.any():
            power = (
                weight[weight > 0] @ np.abs(sfts.values[rows, columns][weight > 0]).astype(float) ** 2 / weight.sum()
            )
            found[sfts.header.detector] = _rounded(np.sqrt(2 * np.maximum.reduceat(power, groups) / header.t_sft))
    return found


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.5g}") for value in values]
