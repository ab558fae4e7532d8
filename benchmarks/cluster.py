"""Dask on loopback: what a second worker gives, and what a unit costs the driver and the scheduler."""

import time
from functools import partial

import numpy as np
import psutil

from benchmarks.measure import ratio, search
from benchmarks.system import one_stage
from cwslide.followup.residual import Cleaning
from cwslide.pipeline.execution import journal
from cwslide.pipeline.execution.workers import start_workers
from cwslide.pipeline.planning.survey import make_survey
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.records import BandRecipe, CleaningResult
from cwslide.pipeline.search.run_state import RunState
from tests.helpers import dask_cluster, simulated, stage_list

EMPTY_UNITS = 100_000  # enough that starting up is under 1% of their time


def cluster(folder, repeats):
    """Print the wall time of one search on one worker, over that on two."""
    files = simulated(folder / "data.h5", 40, 99.9, 101.55)
    walls = {1: [], 2: []}
    for workers in [1, 2] * repeats:
        with dask_cluster(folder, workers) as (address, _):
            search(folder, one_stage(files, 10, 0.05), "--scheduler", address)  # loads the kernels
            usage, summary = search(folder, one_stage(files, 40, 1.4), "--scheduler", address)
        units = summary["units"]
        walls[workers].append(usage.wall)
        print(
            f"{workers} worker(s): {usage.wall:.1f} s for {units} units and {summary['cpu_seconds']:.1f} s of CPU; "
            f"the driver used {1e3 * usage.cpu / units:.0f} ms a unit, start-up and report included",
            flush=True,
        )
    ratio("one worker over two", walls[1], walls[2], 1.7)


def overhead(folder, repeats):
    """Print what it costs to send out a unit with no work in it, add it up and save it."""
    config = one_stage(simulated(folder / "data.h5", 20, 99.9, 100.1), 20, 0.01)
    problem = open_problem(config | {"search": {"snr": 20}, "stage": stage_list((20, 1), (5, 4), (2, 10))})
    planned = Search(problem, make_survey(problem))
    empty = partial(SearchCounts.empty, len(planned.plan_of(0).setups), 100)
    path = folder / "units.journal"
    with (
        dask_cluster(folder, 2) as (address, processes),
        start_workers(scheduler=address) as workers,
        journal.appending(path) as append,
    ):
        scheduler = psutil.Process(processes[-1].pid)
        state = RunState(planned, "", append)
        state.save_cleaning(CleaningResult(BandRecipe(0, "", EMPTY_UNITS, Cleaning()), (), 0.0, 1e-23))

        def clocks():
            return np.array([time.process_time(), sum(scheduler.cpu_times()[:2]), time.perf_counter()])

        began = clocks()
        for number, counts in workers.run((number, empty) for number in range(EMPTY_UNITS)):
            state.save_unit(0, number, counts)
        driver, scheduler, wall = 1e3 * (clocks() - began) / EMPTY_UNITS
    print(
        f"{EMPTY_UNITS} units, each {driver:.2f} ms of the driver's CPU, {scheduler:.2f} ms of the scheduler's, "
        f"{wall:.2f} ms of wall time and {path.stat().st_size / EMPTY_UNITS:.0f} bytes"
    )


def flood(folder, repeats):
    """Print the memory of a first stage that passes 1e8 crossings."""
    config = one_stage(simulated(folder / "data.h5", 10, 99.9, 100.3), 10, 0.16)
    config |= {"search": {"followup": False}, "stage": [config["stage"][0] | {"threshold": 51.0}]}
    usage, summary = search(folder, config, "--threads", 1)
    stage = summary["stages"][0]
    written = sum(path.stat().st_size for path in (folder / "out").rglob("*"))
    print(
        f"{stage['crossings']:.3g} crossings, {stage['dropped']} dropped, in {usage.memory / 1e9:.2f} GB (1) and "
        f"{usage.cpu:.0f} s; {written / 1e6:.0f} MB written"
    )
