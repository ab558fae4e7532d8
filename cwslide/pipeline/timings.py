"""Seconds for counted work on this machine, from a short calibration that is cached."""

import hashlib
import json
import os
import platform
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np

from cwslide.data.output import write_text
from cwslide.data.sfts import Header, to_ns
from cwslide.demod import work as counter
from cwslide.demod.band import prepare
from cwslide.errors import InputError
from cwslide.pipeline.forecast import region_after
from cwslide.pipeline.results import versions
from cwslide.signals.injector import gaussian_noise
from cwslide.stackslide import engine
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.space import Space
from cwslide.stackslide.stage import Method, Setup, build_stage

VERSION = 1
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


def cache_path() -> Path:
    """One file for each kind of CPU and set of libraries, since machines may share a home folder."""
    root = (
        os.environ.get("CWSLIDE_CACHE") or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cwslide"
    )
    machine = json.dumps([platform.machine(), llvm.get_host_cpu_name(), versions(), NANOSECONDS])
    return Path(root) / f"timings-{hashlib.sha256(machine.encode()).hexdigest()[:12]}.json"


@cache
def _load(path: Path) -> Timings:
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format_version"] == VERSION and all(stored["scales"][kernel] > 0 for kernel in NANOSECONDS):
            return Timings(stored["scales"])
    except (OSError, ValueError, KeyError, TypeError):
        pass
    timings = calibrate()
    with suppress(InputError):  # with nowhere to keep it, each process calibrates for itself
        write_text(path, json.dumps({"format_version": VERSION, "scales": timings.scales}))
    return timings


def machine_timings(recalibrate: bool = False) -> Timings:
    if recalibrate:
        cache_path().unlink(missing_ok=True)
        _load.cache_clear()
    return _load(cache_path())


def calibrate() -> Timings:
    """Time a small sweep and two refinements, on noise."""
    rng, day = np.random.default_rng(0), 86400.0
    starts = to_ns(1.2e9 + 1800.0 * np.arange(48 * 40))
    band = prepare([gaussian_noise(Header(name, 1800.0, 179_900, 300, starts), 1.0, rng) for name in ("H1", "L1")], 1.0)
    space = Space(np.array([[100, 100.05], [-1e-9, 0], [0, 0], [0, 0]]), 1.2e9 + 20 * day, (2.0, 2.3), (0.3, 0.5))
    setups = [
        Setup(30, day, 0.4, 0.8, "resample"),
        Setup(16, 2.5 * day, 0.3, 0.4, "dirichlet"),
        Setup(4, 10 * day, 0.4, 0.4, "dirichlet"),
    ]
    stages = [build_stage(band.schedule, space, setup, i == 0) for i, setup in enumerate(setups)]
    selection, unit = engine.Selection(1e9, 10), next(engine.sweep_units(stages[0]))
    candidates = Candidates.of(*space.draw(60, rng))
    ratios = []
    for _ in range(6):
        swept = engine.sweep(band, stages[0], selection, unit)
        refined = engine.merge(
            [
                engine.refine(
                    band, stages[i], region_after(stages[i - 1], stages[i], i == 1), selection, candidates[: 60 // i]
                )
                for i in (1, 2)
            ],
            0,
        )
        both = engine.merge([swept, refined], 0)
        measured = [swept.seconds[0], refined.seconds[0], both.seconds[1], both.seconds[2] - both.seconds[:2].sum()]
        nominal = map(nominal_seconds, NANOSECONDS, [swept.work, refined.work, both.work, both.work])
        ratios.append(np.array(measured) / list(nominal))
    return Timings(dict(zip(NANOSECONDS, np.median(ratios[1:], axis=0).tolist(), strict=True)))  # the first compiles
