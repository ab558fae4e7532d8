"""An outlier near the edge of a band may be found in the next band too. It is reported once."""

from collections.abc import Mapping, Sequence

import numpy as np

from cwslide.followup.classifier import Outlier
from cwslide.pipeline.datasets.coverage import SPARE_BINS
from cwslide.pipeline.problem.problem import Problem
from cwslide.signals.geometry import locate
from cwslide.signals.orbit import timing
from cwslide.signals.source import spin_shift


def each_once(problem: Problem, by_band: Mapping[int, Sequence[Outlier]]) -> list[Outlier]:
    """Return the outliers of all the bands, the loudest first, with those that several bands found given once.

    Two are the same if their tracks lie within half an SFT bin for most of the time. The band that holds its spins
    has seen the most of it, so that band's version is kept.
    """
    gps = np.linspace(*problem.catalog.span, 17)
    geometry = locate(problem.catalog.headers[0].detector, gps)

    def bands_from_home(pair: tuple[int, Outlier]) -> tuple[int, float]:
        band, outlier = pair
        return abs(problem.band_of(outlier.source) - band), -outlier.two_f

    found = sorted(((band, outlier) for band, some in by_band.items() for outlier in some), key=bands_from_home)
    kept: list[Outlier] = []
    bands = np.zeros(len(found), int)
    tracks = np.zeros((len(found), len(gps)))
    for band, outlier in found:
        source = outlier.source
        freq = spin_shift(gps - source.ref_time)[:, 0] @ source.spins
        seen = freq * (1 + timing(geometry, gps, source.place).doppler)
        if outlier.is_detection and is_only_glimpsed(problem, band, gps, seen):
            continue
        bins = seen * problem.catalog.t_sft
        apart = np.median(np.abs(tracks[: len(kept)] - bins), axis=1) if kept else np.zeros(0)
        if np.any((apart < 0.5) & (bands[: len(kept)] != band)):
            continue
        bands[len(kept)] = band
        tracks[len(kept)] = bins
        kept.append(outlier)
    return sorted(kept, key=lambda outlier: -outlier.two_f)


def is_only_glimpsed(problem: Problem, band: int, gps: np.ndarray, seen: np.ndarray) -> bool:
    """Return whether a track, whose frequency is `seen` at those times, leaves the SFTs of a band's strip.

    A fit to part of a track may be far off, and pass for a second source. The source's own band sees all of it.
    """
    if not problem.bands.is_slanted[band] or problem.listed:  # a list's bands do not fill its space
        return False
    strip = problem.doppler.strip(problem.bands[band])
    reach = strip.width / 2 + SPARE_BINS / problem.catalog.t_sft
    return bool(np.any(np.abs(seen - strip.middle(gps)) > reach))
