"""This machine's timings, from a short calibration that is cached."""

import hashlib
import json
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from scipy.constants import day

from cwslide.compiling import machine, user_cache
from cwslide.data.output import write_text
from cwslide.data.sfts import Header, to_ns
from cwslide.demod.whitened import WhitenedSFTs, prepare
from cwslide.errors import InputError
from cwslide.pipeline.planning.cost.stage_model import region_after
from cwslide.pipeline.planning.cost.timings import NANOSECONDS, NOMINAL, REFERENCE_SECONDS, Timings
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.settings.versions import versions
from cwslide.signals.injector import gaussian_noise
from cwslide.stackslide import engine, partition
from cwslide.stackslide.bank.space import Space
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.stage import Setup, Stage, build_stage

VERSION = 1  # of the cached file's format


def timings_for(problem: Problem, recalibrate: bool = False) -> Timings:
    """Return this machine's timings, or the reference machine's if the settings say `calibrate = false`."""
    if not problem.config.search.calibrate:
        return NOMINAL
    return machine_timings(recalibrate)


def machine_timings(recalibrate: bool = False) -> Timings:
    """Return this machine's timings. They are measured only if none are cached, or if asked to `recalibrate`."""
    if recalibrate:
        cache_path().unlink(missing_ok=True)
        _cached_or_measured.cache_clear()
    return _cached_or_measured(cache_path())


def cache_path() -> Path:
    """Return the cache's file. Machines may share a home folder, so each CPU and set of libraries has its own."""
    identity = json.dumps([machine(), versions(), REFERENCE_SECONDS])
    digest = hashlib.sha256(identity.encode()).hexdigest()[:12]
    return user_cache() / f"timings-{digest}.json"


@cache
def _cached_or_measured(path: Path) -> Timings:
    timings = _read(path)
    if timings is None:
        timings = calibrate()
        with suppress(InputError):  # with nowhere to keep it, each process calibrates for itself
            write_text(path, json.dumps({"format_version": VERSION, "scales": timings.scales}))
    return timings


def _read(path: Path) -> Timings | None:
    """Return the timings in a file, or None if it is missing, damaged or of another version."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_text(encoding="utf-8"))
        is_complete = all(stored["scales"][kernel] > 0 for kernel in NANOSECONDS)
        if stored["format_version"] == VERSION and is_complete:
            return Timings(stored["scales"])
    return None


def calibrate(repeats: int = 100) -> Timings:
    """Return this machine's timings, from the time that its kernels take for a small search of noise."""
    seconds = kernel_seconds(repeats)
    return Timings({kernel: seconds[kernel] / REFERENCE_SECONDS[kernel] for kernel in NANOSECONDS})


def kernel_seconds(repeats: int) -> dict[str, float]:
    """Return each kernel's CPU seconds in a run of a three-stage search of 40 days of noise.

    On a shared machine, times swing by a third from one half second to the next, and a neighbour's burst can only add
    to them. So this is the time that a quarter of many short runs beat, over a few seconds.
    """
    rng = np.random.default_rng(0)
    start = 1.2e9
    starts = to_ns(start + 1800.0 * np.arange(48 * 40))
    headers = [Header(detector, 1800.0, 179_900, 300, starts) for detector in ("H1", "L1")]
    whitened = prepare([gaussian_noise(header, 1.0, rng) for header in headers], 1.0)

    spins = np.array([[100, 100.05], [-1e-9, 0], [0, 0], [0, 0]])
    space = Space(spins, start + 20 * day, (2.0, 2.3), (0.3, 0.5))
    setups = [
        Setup(30, day, 0.4, 0.8, "resample"),
        Setup(16, 2.5 * day, 0.3, 0.4, "dirichlet"),
        Setup(4, 10 * day, 0.4, 0.4, "dirichlet"),
    ]
    stages = [build_stage(whitened.sft_times, space, setup, i == 0) for i, setup in enumerate(setups)]
    candidates = Candidates.of(*space.draw(60, rng))

    runs = [_time_kernels(whitened, stages, candidates) for _ in range(repeats)]
    usual = np.quantile(runs, 1 / 4, axis=0)
    return dict(zip(NANOSECONDS, usual.tolist(), strict=True))


def _time_kernels(whitened: WhitenedSFTs, stages: list[Stage], candidates: Candidates) -> list[float]:
    """Return each kernel's CPU seconds in one sweep and two refinements."""
    first, second, third = stages
    selection = engine.Selection(1e9, 10)
    swept = engine.sweep(whitened, first, selection, next(partition.patches(first)))
    refinements = [
        engine.refine(whitened, second, region_after(first, second, True), selection, candidates),
        engine.refine(whitened, third, region_after(second, third, False), selection, candidates[:30]),
    ]
    refined = engine.merge(refinements, 0)
    both = engine.merge([swept, refined], 0)
    layout_seconds = both.seconds.total - both.seconds.demod - both.seconds.sums
    return [swept.seconds.demod, refined.seconds.demod, both.seconds.sums, layout_seconds]
