"""Whitening the SFTs round a star so loud that it would count as noise itself.

A star's leakage into the bins round it raises their running median, and so lowers its own 2F: by 40% at a 2F of
2000 in each SFT. The noise is then estimated from the data less the star.
"""

from dataclasses import replace

import numpy as np

from cwslide.data.noise import MEDIAN_BINS
from cwslide.data.sfts import SFTs
from cwslide.demod.whitened import WhitenedSFTs, prepare
from cwslide.pipeline.datasets.strip_reader import StripKey, StripReader
from cwslide.signals.injector import Timeline, signal_values
from cwslide.signals.source import Source
from cwslide.simd import LANES

_TOLERATED_BIAS = 0.05  # of 2F. Up to this it is left as a search's stages, and LALSuite, would have it.


def is_loud(two_f: float, n_sfts: int) -> bool:
    """Return whether a star with that 2F over so many SFTs biases the running median more than is tolerated.

    Its leakage falls as 1 / k^2, so it exceeds the noise in about sqrt(2F / n_sfts) bins. Each of those raises the
    median by about one part in MEDIAN_BINS.
    """
    return bool(np.sqrt(two_f / n_sfts) / MEDIAN_BINS > _TOLERATED_BIAS)


def whitened_beside(reader: StripReader, key: StripKey, star: Source) -> WhitenedSFTs:
    """Return a strip's SFTs, whitened by the noise that is left once a star at that template is fitted and removed."""
    data = reader.read(key)
    sft_times = reader.whitened(key).sft_times
    weights = [sft_times.weight[sft_times.detector == index] for index in range(len(data))]
    fitted = fitted_signal(data, weights, star)
    residuals = [SFTs(sfts.header, sfts.values - fit.values) for sfts, fit in zip(data, fitted, strict=True)]
    rest = reader.prepared(residuals)

    # The star goes back in, divided by the same noise as the rest.
    level = sft_times.sqrt_sn
    alone = prepare(fitted, level, like=sft_times).values[:, :, LANES:-LANES]
    rows = np.arange(reader.n_sfts)[:, None]
    bins = rest.first_bins[:, None] + np.arange(rest.n_columns)
    inverse_asd = np.sqrt(rest.sft_times.exposure / sft_times.t_sft)[:, None] / rest.relative_noise(rows, bins)
    inverse_asd[rest.is_hidden(rows, bins)] = 0
    values = rest.values.copy()
    values[:, :, LANES:-LANES] += alone * (level * inverse_asd).astype(np.float32)[:, None]
    return replace(rest, values=values)


def fitted_signal(data: list[SFTs], weights: list[np.ndarray], star: Source) -> list[SFTs]:
    """Return the signal at a star's template that fits each detector's SFTs best, by weighted least squares.

    Any such signal is a complex sum of those of two linear polarisations. `weights` are each detector's [SFT].
    """
    polarisations = [replace(star, h0=1.0, cosi=0.0, psi=psi, phi0=0.0) for psi in (0.0, np.pi / 4)]
    bases = []
    products = np.zeros((2, 2), complex)
    overlaps = np.zeros(2, complex)
    for sfts, weight in zip(data, weights, strict=True):
        timeline = Timeline.of(sfts.header)
        basis = np.array([signal_values(source, sfts.header, timeline) for source in polarisations])
        basis[:, weight == 0] = 0
        weighted = (basis.conj() * weight[:, None]).reshape(2, -1)
        products += weighted @ basis.reshape(2, -1).T
        overlaps += weighted @ np.nan_to_num(sfts.values, posinf=0, neginf=0).ravel()
        bases.append(basis)
    amplitudes = np.linalg.lstsq(products, overlaps)[0].astype(np.complex64)
    return [SFTs(sfts.header, np.tensordot(amplitudes, basis, 1)) for sfts, basis in zip(data, bases, strict=True)]
