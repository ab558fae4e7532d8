"""Turning the work that the kernels count into CPU seconds."""

from dataclasses import dataclass

import numpy as np

from cwslide.demod import work as counter
from cwslide.stackslide.stage import Method

CROSSING_SECONDS = 1.1e-05  # of CPU, to keep, merge and cluster one template that crosses a threshold

# Nanoseconds for each counted unit of work in each kernel, fitted by `python -m benchmarks.fit_costs`.
# They fix the proportions within a kernel, and the calibration fixes each kernel's scale.
NANOSECONDS: dict[str, dict[str, float]] = {
    "resample": {
        "samples_resampled": 1.1,
        "fft_flops": 0.015,
        "samples_spun": 0.71,
        "coarse_bins": 0.054,
        "filter_taps": 0.15,
        "transforms": 970,
        "requests": 1100,
        "amplitudes_kept": 0.3,
    },
    "dirichlet": {
        "sfts_projected": 4.9,
        "kernel_terms": 0.56,
        "sfts_rotated": 1.8,
        "sft_bins": 0.055,
        "chunks_rotated": 0.84,
        "chunk_bins": 0.051,
        "coarse_bins": 1.9,
        "requests": 490,
        "amplitudes_kept": 1.5,
    },
    "sums": {"bytes_added": 0.0083, "bytes_rescreened": 0.034, "tracks_placed": 1.1, "coarse_bins": 0.17, "tracks": 14},
    "layout": {"tracks_placed": 2.2, "tracks": 190, "sky_points": 2100, "batches": 100000},
}
# The same for the work on a screen's crossings. The calibration scales it as "sums".
RESCORING_NANOSECONDS = {
    "crossings_polarised": 100,
    "segments_polarised": 0.8,
    "crossings_paired": 320,
    "segments_paired": 24,
    "pair_additions": 0.02,
}
# What the calibration finds on a machine that runs long searches at the speeds above, by the same script.
REFERENCE_SECONDS = {"resample": 0.0092, "dirichlet": 0.016, "sums": 0.00485, "layout": 0.0118}
# Nanoseconds to clean a band of noise and climb its loudest peak, likewise. The calibration scales them as "layout".
BAND_NANOSECONDS = {"bands": 5700000, "sfts": 2800, "values": 11}


@dataclass(frozen=True)
class Timings:
    """The speed of one machine."""

    scales: dict[str, float]  # each kernel's time, over that on the reference machine

    def parts(self, work: np.ndarray | list[float], method: Method) -> list[float]:
        """Return the work's CPU seconds in its demodulator, its track sums, their layout, and rescoring."""
        names = (method, "sums", "layout")
        kernels = [self.scales[name] * nominal_seconds(NANOSECONDS[name], work) for name in names]
        return [*kernels, self.scales["sums"] * nominal_seconds(RESCORING_NANOSECONDS, work)]

    def seconds(self, work: np.ndarray | list[float], method: Method) -> float:
        """Return the CPU seconds that the work takes in all."""
        return sum(self.parts(work, method))

    def overhead(self, nominal: float) -> float:
        """Return the CPU seconds of work outside the stages, given those on the reference machine."""
        return self.scales["layout"] * nominal


NOMINAL = Timings(dict.fromkeys(NANOSECONDS, 1.0))  # the reference machine


def nominal_seconds(costs: dict[str, float], work: np.ndarray | list[float]) -> float:
    """Return the CPU seconds of a kernel with those `costs` for its part of the work, on the reference machine."""
    counts = dict(zip(counter.FLOPS, map(float, work), strict=True))
    return 1e-9 * sum(nanoseconds * counts[name] for name, nanoseconds in costs.items())


def band_seconds(n_sfts: int, n_bins: int) -> float:
    """Return the CPU seconds that a band of noise takes outside its stages, on the reference machine."""
    counts = {"bands": 1, "sfts": n_sfts, "values": n_sfts * n_bins}
    return 1e-9 * sum(BAND_NANOSECONDS[name] * count for name, count in counts.items())
