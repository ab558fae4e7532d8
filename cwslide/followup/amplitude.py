"""A source's amplitude parameters by least squares on its exact waveform, and its removal from the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cwslide.data.noise import whiten
from cwslide.data.sfts import SFTs
from cwslide.demod.band import NoiseLevel, assumed_level
from cwslide.signals.injector import Timeline, signal_values
from cwslide.signals.source import Source


def fit_amplitudes(data: Sequence[SFTs], timelines: Sequence[Timeline], source: Source, sqrt_sn: NoiseLevel) -> Source:
    """`source` with its most likely h0, cosi, psi and phi0."""
    gram, overlap = np.zeros((2, 2), complex), np.zeros(2, complex)
    for sfts, timeline in zip(data, timelines, strict=True):
        # The signal is linear in the complex amplitudes of a(t) and b(t).
        pair = [signal_values(source.with_amplitudes(unit), sfts.header, timeline) for unit in np.eye(2)]
        asd = whiten(sfts, assumed_level(sqrt_sn, sfts.header.detector))[1]
        for rows in np.array_split(np.flatnonzero(np.isfinite(asd[:, 0])), asd.size // 1_000_000 + 1):
            white = np.array([(part[rows] / asd[rows].astype(float)).ravel() for part in (*pair, sfts.values)])
            products = white[:2].conj() @ white.T
            gram, overlap = gram + products[:, :2], overlap + products[:, 2]
    return source.with_amplitudes(np.linalg.lstsq(gram, overlap, rcond=1e-10)[0])


def subtract(data: Sequence[SFTs], timelines: Sequence[Timeline], source: Source) -> list[SFTs]:
    cleaned = []
    for sfts, timeline in zip(data, timelines, strict=True):
        present = sfts.values.any(axis=1, keepdims=True)  # an SFT of zeros stands for missing data
        cleaned.append(replace(sfts, values=sfts.values - signal_values(source, sfts.header, timeline) * present))
    return cleaned
