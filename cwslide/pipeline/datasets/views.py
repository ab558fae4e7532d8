"""A detector's SFTs as arrays to look at: their values, their spectrogram and their mean spectrum."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cwslide.data.catalog import Catalog
from cwslide.data.noise import MEDIAN_BINS, NoiseLevel, inverse_psd, too_quiet, whiten
from cwslide.data.sfts import Header, SFTs
from cwslide.pipeline.datasets.opening import check_memory
from cwslide.pipeline.datasets.strip_reader import batches


class TimeFrequency(NamedTuple):
    """A quantity in each bin of each SFT."""

    times: np.ndarray  # [SFT], the GPS time at which each starts
    freq: np.ndarray  # [bin], in Hz
    values: np.ndarray  # [SFT, bin]


class Spectrum(NamedTuple):
    """A quantity in each bin."""

    freq: np.ndarray  # [bin], in Hz
    values: np.ndarray  # [bin]


def values_in(catalog: Catalog, header: Header, bins: range) -> TimeFrequency:
    """Return a detector's SFTs in some bins."""
    _check_size(header, bins)
    sfts = catalog.read_part(header, slice(None), bins)
    return TimeFrequency(header.start, sfts.header.freq, sfts.values)


def spectrogram(catalog: Catalog, header: Header, bins: range, sqrt_sn: NoiseLevel) -> TimeFrequency:
    """Return the power in some bins of a detector's SFTs, over that of the noise. It is NaN in an unusable SFT."""
    _check_size(header, bins)
    parts = []
    for sfts, own in _in_parts(catalog, header, bins):
        white, asd = whiten(sfts, sqrt_sn)
        parts.append(np.where(np.isfinite(asd), np.abs(white) ** 2, np.nan)[:, own])
    return TimeFrequency(header.start, np.array(bins) / header.t_sft, np.hstack(parts))


def mean_asd(catalog: Catalog, header: Header, bins: range, sqrt_sn: NoiseLevel) -> Spectrum:
    """Return the root of a detector's PSD 2 |X|^2 / t_sft in some bins, averaged with the SFTs' weights 1 / S."""
    parts = []
    for sfts, own in _in_parts(catalog, header, bins):
        weight = inverse_psd(whiten(sfts, sqrt_sn)[1])
        is_used = (weight > 0) & ~too_quiet(weight)
        psd = 2 * np.abs(sfts.values[is_used, own]).astype(float) ** 2 / header.t_sft
        if is_used.any():
            parts.append(np.average(psd, axis=0, weights=weight[is_used]))
        else:
            parts.append(np.full(psd.shape[1], np.nan))
    return Spectrum(np.array(bins) / header.t_sft, np.sqrt(np.concatenate(parts)))


def _in_parts(catalog: Catalog, header: Header, bins: range) -> Iterator[tuple[SFTs, slice]]:
    """Yield a wide band in parts. Each has margins for the running median, and the slice of its own columns."""
    for batch in batches(len(bins), len(header.start_ns)):
        own = bins[batch]
        low = max(own.start - MEDIAN_BINS, catalog.bins.start)
        high = min(own.stop + MEDIAN_BINS, catalog.bins.stop)
        yield catalog.read_part(header, slice(None), range(low, high)), slice(own.start - low, own.stop - low)


def _check_size(header: Header, bins: range) -> None:
    n_bytes = np.dtype(np.complex64).itemsize * len(header.start_ns) * len(bins)
    check_memory(n_bytes, f"That band of {header.detector}'s SFTs", "Give a narrower freq.")
