"""Dask on loopback: what a second worker gives, and what a unit costs the driver and the scheduler."""

import time

import numpy as np
import psutil
from cwslide.pipeline.search.store import Store

from benchmarks.measure import ratio, search
from benchmarks.system import one_stage
from cwslide.pipeline.execution.workers import start_workers
from cwslide.stackslide.engine import Outcome
from tests.helpers import dask_cluster, simulated

EMPTY_UNITS = 2000


def cluster(folder, repeats):
    files, walls = simulated(folder / "data.h5", 40, 99.9, 101.55), {1: [], 2: []}
    for workers in [1, 2] * repeats:
        with dask_cluster(folder, workers) as (address, _):
            search(folder, one_stage(files, 10, 0.05), "--scheduler", address)  # loads the kernels
            usage, summary = search(folder, one_stage(files, 40, 1.4), "--scheduler", address)
        units = len(list((folder / "out" / "units").glob("*.npz")))
        walls[workers].append(usage.wall)
        print(
            f"{workers} worker(s): {usage.wall:.1f} s for {units} units and {summary['cpu_seconds']:.1f} s of CPU; "
            f"the driver used {1e3 * usage.cpu / units:.0f} ms a unit, start-up and report included",
            flush=True,
        )
    ratio("one worker over two", walls[1], walls[2], 1.7)


def overhead(folder, repeats):
    """Units with no work in them, sent out and saved."""
    store, costs = Store(folder), []
    with dask_cluster(folder, 2) as (address, processes), start_workers(scheduler=address) as workers:
        scheduler = psutil.Process(processes[-1].pid)

        def clocks():
            return np.array([time.process_time(), sum(scheduler.cpu_times()[:2]), time.perf_counter()])

        for _ in range(repeats + 1):
            began = clocks()
            for name, outcome in workers.run((f"unit{number}", Outcome) for number in range(EMPTY_UNITS)):
                store.put(name, outcome)
            costs.append((clocks() - began) / EMPTY_UNITS)
    for label, ms in zip(("the driver's CPU", "the scheduler's CPU", "wall"), 1e3 * np.array(costs[1:]).T, strict=True):
        print(f"{label}: {np.median(ms):.1f} ms a unit ({ms.min():.1f} to {ms.max():.1f})")
