"""What a signal would give in the data: its SNR, and the share of its 2F that another template loses.

In each SFT a signal is its complex amplitudes (A, B) times the antenna pattern (a, b), times exp(2 pi i cycles). 2F is
its power within the span of a template's two such waveforms, with each SFT weighted by its exposure t_sft / S.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from cwslide.demod.projection import SINGULAR
from cwslide.demod.whitened import SFTTimes
from cwslide.pipeline.datasets.plausibility import check_h0
from cwslide.pipeline.datasets.selection import Selection
from cwslide.pipeline.datasets.strip_reader import StripReader, batches
from cwslide.pipeline.datasets.templates import AMPLITUDE, PHASE, Templates
from cwslide.signals.geometry import antenna
from cwslide.signals.source import FACTORIALS, SPINS, Source
from cwslide.simd import LANES


class Tracks(NamedTuple):
    """Some templates at the middle of each SFT."""

    cycles: np.ndarray  # [template, SFT], the phase
    bins: np.ndarray  # [template, SFT], the frequency at the detector, in the SFT's bins
    pattern: np.ndarray  # [template, (a, b), SFT]

    @staticmethod
    def of(templates: Templates, sft_times: SFTTimes) -> "Tracks":
        """Return the tracks of flat templates. The zero of each one's phase is arbitrary."""
        place = templates.place
        timing = sft_times.timing(place)
        middle = sum(sft_times.span) / 2
        elapsed = sft_times.time - middle + timing.delay
        terms = templates.spins_at(sft_times.epoch + middle) / FACTORIALS
        phase = np.pad(terms.T, [(1, 0), (0, 0)])[..., None]  # a polynomial [power, template, 1]
        freq = polyval(elapsed, polyder(phase), tensor=False) * (1 + timing.doppler)
        pattern = antenna(sft_times.geometry, place[:, :3])
        return Tracks(polyval(elapsed, phase, tensor=False), freq * sft_times.t_sft, pattern)


class Batch(NamedTuple):
    """Some of a list of templates, with the weight that the data give them."""

    members: np.ndarray  # [template], indices into the list
    tracks: Tracks
    exposure: np.ndarray  # [template, SFT]: t_sft / S in the track's own bin, or zero where that is not used
    sft_times: SFTTimes


def in_batches(reader: StripReader, templates: Templates, selection: Selection) -> Iterator[Batch]:
    """Yield flat templates a few at a time, with their tracks and the noise along those."""
    sfts = np.arange(reader.n_sfts)
    for key, members in reader.grouped(templates):
        whitened = reader.whitened(key)
        sft_times = selection.weighted(whitened.sft_times)
        for batch in batches(len(members), LANES**2 * reader.n_sfts):  # small, so that its arrays stay in the cache
            tracks = Tracks.of(templates.take(members[batch]), sft_times)
            exposure = sft_times.exposure / whitened.relative_noise(sfts, tracks.bins) ** 2
            exposure[whitened.is_hidden(sfts, tracks.bins)] = 0
            yield Batch(members[batch], tracks, exposure, sft_times)


def exposures_along(reader: StripReader, source: Source) -> list[np.ndarray]:
    """Return each detector's t_sft / S [SFT], in the bins in which it sees a source."""
    template = Templates({name: np.array([value]) for name, value in source.record.items()})
    (batch,) = in_batches(reader, template, Selection())
    return [batch.exposure[0, batch.sft_times.detector == index] for index in range(len(batch.sft_times.detectors))]


def amplitude_products(templates: Templates) -> np.ndarray:
    """Return the matrices C [..., 2, 2] of the products of the amplitudes (A, B) with their conjugates."""
    given = templates.only(AMPLITUDE)
    amplitudes = {name: np.broadcast_to(given.values.get(name, 0.0), given.shape) for name in AMPLITUDE}
    pair = Source.of_record(dict.fromkeys(PHASE, 0.0) | amplitudes).amplitudes
    return np.einsum("a...,b...->...ab", pair, pair.conj())


def _orientations(templates: Templates) -> np.ndarray:
    """Return C [template, 2, 2] for flat signals, up to a factor. Without `cosi` it is the mean over orientations."""
    if "cosi" not in templates.values:
        return np.broadcast_to(np.eye(2), (templates.size, 2, 2))
    return amplitude_products(templates.changed(h0=np.array(1.0)))


def snr(reader: StripReader, signals: Templates, selection: Selection) -> np.ndarray:
    """Return the optimal SNR of signals: SNR^2 = trace(C M), with M the sum of (a, b)^T (a, b) t_sft / S."""
    templates = signals.only(PHASE)  # so that signals which differ only in their amplitudes share M
    matrices = np.empty((templates.size, 2, 2))
    for batch in in_batches(reader, templates.flattened(), selection):
        check_h0(signals.values["h0"].max(), batch.sft_times.sqrt_sn, has_noise=False)
        pattern = batch.tracks.pattern
        matrices[batch.members] = (pattern * batch.exposure[:, None]) @ pattern.mT
    products = amplitude_products(signals).real
    return np.sqrt(np.einsum("...ab,...ab->...", matrices.reshape(*templates.shape, 2, 2), products))


def mismatch(reader: StripReader, signals: Templates, templates: Templates, selection: Selection) -> np.ndarray:
    """Return the share of each signal's SNR^2 that the 2F of a template loses.

    In each segment the template recovers trace(M^-1 O C O*). M is its own antenna matrix, and O the overlap of its two
    waveforms with the signal's. Within an SFT, a frequency that is k bins off leaves sinc(k) of the overlap.
    """
    shape = np.broadcast_shapes(signals.shape, templates.shape)
    signals = signals.flattened(shape)
    templates = templates.flattened(shape)
    kept = np.empty(signals.size)
    for index, signal, exposure, sft_times in in_batches(reader, signals, selection):
        template = Tracks.of(templates.take(index), sft_times)
        offset = (signal.cycles - template.cycles) % 1
        agreement = np.exp(2j * np.pi * offset) * np.sinc(signal.bins - template.bins)
        weighted = template.pattern * exposure[:, None]
        firsts = selection.runs(sft_times)[:, 0]  # the SFTs between segments have no weight
        overlap = _by_segment(weighted, signal.pattern * agreement[:, None], firsts)
        inverse = np.linalg.pinv(_by_segment(weighted, template.pattern, firsts), SINGULAR, hermitian=True)
        products = _orientations(signals.take(index))
        recovered = np.einsum("tkab,tkba->t", inverse, overlap @ products[:, None] @ overlap.conj().mT).real
        whole = _power(signal.pattern, exposure, products).sum(axis=-1)
        kept[index] = np.divide(recovered, whole, out=np.full(len(index), np.nan), where=whole > 0)
    return np.maximum(1 - kept, 0).reshape(shape)


def _by_segment(left: np.ndarray, right: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Return the products [template, segment, 2, 2] of two arrays [template, 2, SFT], summed from each first SFT."""
    return np.moveaxis(np.add.reduceat(left[:, :, None] * right[:, None], firsts, axis=-1), -1, 1)


def _power(pattern: np.ndarray, exposure: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return the SNR^2 [..., SFT] that each SFT holds of signals with the amplitude products C [..., 2, 2]."""
    return exposure * np.sum(pattern * (products.real @ pattern), axis=-2)


def metric(reader: StripReader, signals: Templates, coordinates: Sequence[str], selection: Selection) -> np.ndarray:
    """Return the matrices g [..., coordinate, coordinate] for which `mismatch` is g_ij dx_i dx_j, to second order."""
    flat = signals.flattened()
    metrics = np.empty((flat.size, len(coordinates), len(coordinates)))
    for batch in in_batches(reader, flat, selection):
        runs = selection.runs(batch.sft_times)
        for row, index in enumerate(batch.members):
            signal = flat.take(slice(index, index + 1))
            slopes = _slopes(signal, coordinates, batch.sft_times)
            (products,) = _orientations(signal)
            metrics[index] = _metric(batch.tracks.pattern[row], slopes, batch.exposure[row], products, runs)
    return metrics.reshape(*signals.shape, *metrics.shape[1:])


def _metric(
    pattern: np.ndarray, slopes: Tracks, exposure: np.ndarray, products: np.ndarray, runs: np.ndarray
) -> np.ndarray:
    """Return one signal's metric, given the derivatives of its track by each coordinate.

    A step changes the two waveforms. What lies in their own span is absorbed by each segment's amplitudes, and the rest
    is lost. So is (pi k)^2 / 3 of an SFT's power, where the frequency moves k bins.
    """
    root = np.sqrt(exposure)
    waveforms = pattern * root
    changes = (slopes.pattern + 2j * np.pi * slopes.cycles[:, None] * pattern) * root  # [coordinate, 2, SFT]
    for first, stop in runs:
        own = waveforms[:, first:stop]
        within_span = changes[..., first:stop] @ np.linalg.pinv(own, np.sqrt(SINGULAR)) @ own
        changes[..., first:stop] -= within_span
    across_sfts = np.einsum("ias,ab,jbs->ij", changes, products, changes.conj()).real
    power = _power(pattern, exposure, products)
    within_sfts = np.pi**2 / 3 * (slopes.bins * power) @ slopes.bins.T
    if not power.any():
        return np.full(within_sfts.shape, np.nan)
    return (across_sfts + within_sfts) / power.sum()


def _slopes(signal: Templates, coordinates: Sequence[str], sft_times: SFTTimes) -> Tracks:
    """Return the derivatives [coordinate, ...] of one template's track, by central differences."""
    slopes = []
    for name in coordinates:
        ends = signal.values[name] + _step(name, signal, sft_times) * np.array([-1, 1])
        pair = Tracks.of(signal.changed(**{name: ends}).flattened(), sft_times)
        slopes.append([(above - below) / (ends[1] - ends[0]) for below, above in pair])
    return Tracks(*(np.array(by_coordinate) for by_coordinate in zip(*slopes, strict=True)))


def _step(name: str, signal: Templates, sft_times: SFTTimes) -> float:
    """Return a step in a coordinate that is far above the phase's rounding, and over which the phase is linear."""
    duration = float(np.ptp(sft_times.span))
    if name in SPINS:
        return 1000 / duration ** (SPINS.index(name) + 1)  # a thousand cycles or so; the phase is exactly linear
    small = 1e-3  # of a radian, of a light second, or of the eccentricity
    if name not in ("tasc", "period"):
        return small
    period = signal.values["period"].item()
    in_tasc = small * period / (2 * np.pi)
    if name == "tasc":
        return in_tasc
    farthest = abs(sft_times.epoch - signal.values["tasc"].item()) + duration
    return in_tasc / (1 + farthest / period)
