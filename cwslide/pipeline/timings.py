"""Seconds for counted work."""

from dataclasses import dataclass

import numpy as np

from cwslide.demod import work as counter
from cwslide.stackslide.stage import Method

CROSSING_SECONDS = 3e-6  # to keep, merge and cluster one

# Nanoseconds for each counted unit of work in each kernel, fitted by `python -m benchmarks.kernel_costs`.
# They fix the proportions within a kernel, and the calibration fixes each kernel's scale.
NANOSECONDS: dict[str, dict[str, float]] = {
    "resample": {
        "samples_resampled": 8,
        "fft_flops": 0.024,
        "samples_spun": 0.12,
        "coarse_bins": 2.1,
        "transforms": 7500,
        "requests": 11000,
    },
    "dirichlet": {
        "sfts_projected": 16,
        "kernel_terms": 1.1,
        "sfts_rotated": 1,
        "sft_bins": 0.3,
        "coarse_bins": 45,
        "requests": 200,
    },
    "sums": {"track_additions": 0.02, "tracks_placed": 1.5, "coarse_bins": 0.67, "tracks": 28},
    "layout": {"tracks_placed": 41, "tracks": 720, "sky_points": 12000, "batches": 790000},
}


@dataclass(frozen=True)
class Timings:
    scales: dict[str, float]  # of each kernel's NANOSECONDS

    def seconds(self, work: np.ndarray | list[float], method: Method) -> float:
        return sum(self.scales[kernel] * nominal_seconds(kernel, work) for kernel in (method, "sums", "layout"))


NOMINAL = Timings(dict.fromkeys(NANOSECONDS, 1.0))


def nominal_seconds(kernel: str, work: np.ndarray | list[float]) -> float:
    done = dict(zip(counter.FLOPS, map(float, work), strict=True))
    # An addition is dearer where there are so many segments that their rows crowd the level-1 cache.
    segments = done["tracks_placed"] / max(done["tracks"], 1e-300)
    done["track_additions"] *= min(max(0.7 + segments / 100, 1), 2)
    return 1e-9 * sum(cost * done[name] for name, cost in NANOSECONDS[kernel].items())
