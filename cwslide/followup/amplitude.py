"""A source's amplitude parameters by least squares on its exact waveform, and its removal from the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cwslide.data.sfts import SFTs
from cwslide.demod.band import Band
from cwslide.demod.track import track
from cwslide.signals.injector import Timeline, signal_values
from cwslide.signals.source import Source

_FIT_BINS = 24  # each side of the track, which hold all but 0.4% of the signal's power


def fit_amplitudes(data: Sequence[SFTs], timelines: Sequence[Timeline], band: Band, source: Source) -> Source:
    """`source` with its most likely h0, cosi, psi and phi0. `band` gives the data's weights and lines."""
    header, bins = data[0].header, track(band, source)[1]
    first = int(np.clip(bins.min() - _FIT_BINS - header.first_bin, 0, header.n_bins - 1))
    near = slice(first, int(np.clip(bins.max() + _FIT_BINS - header.first_bin, first + 1, header.n_bins)))
    gram, overlap = np.zeros((2, 2), complex), np.zeros(2, complex)
    for index, (sfts, timeline) in enumerate(zip(data, timelines, strict=True)):
        narrow = replace(sfts.header, first_bin=header.first_bin + first, n_bins=near.stop - first)
        # The signal is linear in the complex amplitudes of a(t) and b(t).
        pair = [signal_values(source.with_amplitudes(unit), narrow, timeline) for unit in np.eye(2)]
        weight = band.schedule.weight[band.schedule.detector == index]
        root = np.outer(np.sqrt(weight), band.blanked[index, near] < 0.1)
        white = np.array([(part * root)[weight > 0].ravel() for part in (*pair, sfts.values[:, near])])
        products = white[:2].conj() @ white.T
        gram, overlap = gram + products[:, :2], overlap + products[:, 2]
    amplitudes = np.linalg.lstsq(gram, overlap, rcond=1e-10)[0]
    return source.with_amplitudes(amplitudes) if amplitudes.any() else replace(source, h0=0.0)


def subtract(data: Sequence[SFTs], timelines: Sequence[Timeline], source: Source) -> list[SFTs]:
    cleaned = []
    for sfts, timeline in zip(data, timelines, strict=True):
        present = sfts.values.any(axis=1, keepdims=True)  # an SFT of zeros stands for missing data
        cleaned.append(replace(sfts, values=sfts.values - signal_values(source, sfts.header, timeline) * present))
    return cleaned
