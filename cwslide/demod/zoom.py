"""Resampling at any frequency step, by a chirp z-transform.

A search chooses a step that an FFT gives, and uses `resample` instead. So this counts no work, and keeps no
amplitudes.
"""

from dataclasses import dataclass

import numpy as np

from cwslide.demod.amplitudes import UNWANTED, Amplitudes
from cwslide.demod.interface import Requests
from cwslide.demod.projection import QUANTITIES, project
from cwslide.demod.resample import STRETCH
from cwslide.demod.series import ALIGNMENT_COLUMNS, assemble, gather, new_series, sft_transform
from cwslide.demod.whitened import WhitenedSFTs


@dataclass(frozen=True)
class ZoomResampler:
    """The `Demodulator` that resamples as `Resampler` does, but gives exactly the step `df` in Hz."""

    df: float
    t_sft: float
    speed: float = 0.0  # of an orbit, over c
    samples: int = 128  # that are taken from each SFT
    margin_bins: int = 24  # of an SFT, each side of the wanted band

    @property
    def capacity(self) -> int:
        """The bins that one series can give."""
        bins = min(self.samples - 2 * self.margin_bins - 1, STRETCH / max(self.speed, 1e-9))
        return max(int(bins / (self.t_sft * self.df)), 1)

    def __call__(
        self,
        whitened: WhitenedSFTs,
        requests: Requests,
        out: np.ndarray,
        work: np.ndarray,
        amplitudes: Amplitudes = UNWANTED,
    ) -> None:
        assert amplitudes is UNWANTED
        for r, (first, stop) in enumerate(requests.sfts.tolist()):
            projection = np.empty((QUANTITIES, stop - first))
            project(whitened.tables, requests, r, projection)
            for row in range(*requests.first_row[r : r + 2]):
                to = out[requests.offset[row] :][: requests.n_bins[r]]
                self._row(whitened, first, projection, requests.phase[row], to)

    def _row(
        self, whitened: WhitenedSFTs, first: int, projection: np.ndarray, phase: np.ndarray, out: np.ndarray
    ) -> None:
        """Fill `out` with the 2F of one row, a piece at a time."""
        from scipy.signal import ZoomFFT  # slow to import

        count = projection.shape[1]
        size = min(self.capacity, len(out))
        transform = sft_transform(count, self.samples)
        alignment = np.empty((count, ALIGNMENT_COLUMNS))
        series = new_series(np.ptp(whitened.sft_times.time[first : first + count]), self.t_sft, self.samples)
        zoom = ZoomFFT(series.shape[1], [0, size * self.df], size, fs=self.samples / self.t_sft)
        for low in range(0, len(out), size):
            piece = out[low : low + size]
            track = (phase[0] + low * self.df, *phase[1:])
            spectra = transform.input_array.view(np.float32)
            gather(whitened.tables, first, count, projection, track, (len(piece) - 1) * self.df, spectra, alignment)
            transform.execute()
            used = assemble(transform.output_array.view(np.float32), count, alignment, series)
            series[:, used:] = 0
            polarisations = series[::2] + 1j * series[1::2]
            piece[:] = np.sum(np.abs(zoom(polarisations)) ** 2, axis=0)[: len(piece)]
