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
        "samples_resampled": 2.2,
        "fft_flops": 0.017,
        "samples_spun": 0.63,
        "coarse_bins": 0.85,
        "transforms": 810,
        "requests": 10000,
    },
    "dirichlet": {
        "sfts_projected": 6,
        "kernel_terms": 0.6,
        "sfts_rotated": 0.18,
        "sft_bins": 0.21,
        "coarse_bins": 19,
        "requests": 740,
    },
    "sums": {"track_additions": 0.012, "tracks_placed": 1.1, "coarse_bins": 0.32, "tracks": 17},
    "layout": {"tracks_placed": 29, "tracks": 420, "sky_points": 6600, "batches": 170000},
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
