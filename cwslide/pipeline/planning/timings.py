"""Seconds for counted work."""

from dataclasses import dataclass

import numpy as np

from cwslide.demod import work as counter
from cwslide.stackslide.stage import Method

CROSSING_SECONDS = 3e-6  # to keep, merge and cluster one

# Nanoseconds for each counted unit of work in each kernel, fitted by `python -m benchmarks.fit_costs`.
# They fix the proportions within a kernel, and the calibration fixes each kernel's scale.
NANOSECONDS: dict[str, dict[str, float]] = {
    "resample": {
        "samples_resampled": 3.9,
        "fft_flops": 0.018,
        "samples_spun": 2.0,
        "coarse_bins": 0.3,
        "transforms": 3000,
        "requests": 3000,
    },
    "dirichlet": {
        "sfts_projected": 6.5,
        "kernel_terms": 2.0,
        "sfts_rotated": 0.2,
        "sft_bins": 0.1,
        "chunks_rotated": 0.2,
        "chunk_bins": 0.13,
        "coarse_bins": 20,
        "requests": 200,
    },
    "sums": {"bytes_added": 0.026, "tracks_placed": 3.4, "coarse_bins": 0.54, "tracks": 21},
    "layout": {"tracks_placed": 13, "tracks": 240, "sky_points": 5200, "batches": 340000},
}


@dataclass(frozen=True)
class Timings:
    scales: dict[str, float]  # of each kernel's NANOSECONDS

    def parts(self, work: np.ndarray | list[float], method: Method) -> list[float]:
        return [self.scales[kernel] * nominal_seconds(kernel, work) for kernel in (method, "sums", "layout")]

    def seconds(self, work: np.ndarray | list[float], method: Method) -> float:
        return sum(self.parts(work, method))


NOMINAL = Timings(dict.fromkeys(NANOSECONDS, 1.0))


def nominal_seconds(kernel: str, work: np.ndarray | list[float]) -> float:
    done = dict(zip(counter.FLOPS, map(float, work), strict=True))
    return 1e-9 * sum(cost * done[name] for name, cost in NANOSECONDS[kernel].items())
