"""`search_job` and `merge`: a search as a batch array, whose jobs share nothing but a folder.

A job takes its share of the units through every stage. No job waits for another: each cleans the bands that it works
on, and whichever finds all of a band's units done finishes that band.
"""

import itertools
import math
import os
import re
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from cwslide.errors import InputError
from cwslide.pipeline.execution import run_folder
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.search.command import gather, journals, open_run
from cwslide.pipeline.search.data_location import job_count, reopen_problem, save_data_location
from cwslide.pipeline.search.driver import Driver
from cwslide.pipeline.search.old_runs import OldSearch, name_of
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.results import Result
from cwslide.pipeline.settings.loading import Config


@dataclass(frozen=True)
class Array:
    """Which job does which unit. Each has an equal stretch of the work, so it reads as few bands as can be."""

    search: Search
    count: int  # of jobs

    @cached_property
    def _edges(self) -> np.ndarray:
        """The edges of the bands, on a line on which each job has a length of one."""
        shares = self.search.band_seconds / self.search.band_seconds.sum()
        return self.count * np.concatenate([[0], np.cumsum(shares)])

    def sharers(self, band: int) -> range:
        """Return the jobs, counted from 1, that may have units in a band."""
        if isinstance(self.search, OldSearch):
            return range(band % self.count + 1, self.count + 1, len(self.search.tiers))
        first = int(self._edges[band]) + 1
        last = min(int(self._edges[band + 1]) + 1, self.count)
        return range(first, last + 1)

    def owners(self, band: int, units: np.ndarray, n_units: int) -> np.ndarray:
        """Return the job that does each of those units, of a band's `n_units`."""
        sharers = np.array(self.sharers(band))
        if isinstance(self.search, OldSearch):
            return sharers[units % len(sharers)]
        # Neighbouring units cost alike, so they are dealt out with a stride of the golden ratio. Sharing no factor
        # with their number, it reaches them all.
        stride = next(k for k in itertools.count(int(0.618 * n_units)) if math.gcd(k, n_units) == 1)
        through_band = (units * stride % n_units + 0.5) / n_units
        on_line = np.interp(through_band, [0, 1], self._edges[band : band + 2])
        return np.clip(on_line.astype(int) + 1, sharers[0], sharers[-1])


def search_job(
    config: Config, out: str | Path, job: str, *, threads: int | None = None, progress: bool = False
) -> None:
    """Run the share "I/N" (I from 1 to N) of a search into `out`. When all have run, `merge` gathers the results.

    `config` may also be the folder of a run that has begun, whose settings are then used.
    """
    number, count = _read_job(job)
    problem = reopen_problem(Path(str(config))) if _is_run_folder(config) else open_problem(config)
    with open_run(problem, out, threads, None, progress, job=f"{number}-of-{count}") as (driver, folder):
        save_data_location(folder, problem, count)
        array = Array(driver.search, count)
        state = driver.state
        neighbours = driver.search.problem.neighbours
        mine = [band for band in driver.bands if number in array.sharers(band)]
        near = sorted({other for band in mine for other in neighbours(band)})  # that this job may have to finish
        needed = {other for band in near for other in neighbours(band)}  # to finish those
        wanted = {f"job-{other}-of-{count}" for band in needed for other in array.sharers(band)}

        def bears_on_this_job(journal: Path) -> bool:
            is_of_this_array = journal.stem.endswith(f"-of-{count}")
            return journal.stem in wanted or not is_of_this_array

        def my_units(band: int) -> np.ndarray:
            missing = state.missing(band)
            owners = array.owners(band, missing, state.cleaned[band].recipe.units)
            return missing[owners == number]

        state.read(filter(bears_on_this_job, journals(folder)))
        driver.clean(mine)
        driver.search_units(mine, my_units)
        state.read(filter(bears_on_this_job, journals(folder)))
        if not problem.config.search.toplist:
            driver.finish([band for band in near if all(map(state.is_searched, neighbours(band)))])


def _read_job(job: str) -> tuple[int, int]:
    """Return I and N from "I/N"."""
    match = re.fullmatch(r"(\d+)/(\d+)", str(job))
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"Cannot read the job '{job}'. Write I/N with I from 1 to N, as in 3/10.")
    return int(match[1]), int(match[2])


def _is_run_folder(config: Config) -> bool:
    # Unlike Path.is_file, this is false for a path that the system refuses, which `open_problem` then explains.
    return isinstance(config, str | Path) and os.path.isfile(Path(config, run_folder.MANIFEST))  # noqa: PTH113


def merge(
    out: str | Path, *, threads: int | None = None, scheduler: str | None = None, progress: bool = False
) -> Result:
    """Gather the results of a search that was run as jobs. It names any unit that no job has done."""
    began = time.perf_counter()
    with open_run(reopen_problem(Path(out)), out, threads, scheduler, progress) as (driver, folder):
        driver.state.read(journals(folder))
        if isinstance(driver.search, OldSearch):  # its jobs did not clean, and its units have only their first stage
            driver.clean(driver.bands)
        _refuse_missing(folder, driver)
        driver.run(driver.bands)
        return gather(out, driver, began)


def _unsearched(driver: Driver, band: int) -> np.ndarray:
    """Return the units of a cleaned band that no job has searched."""
    missing = np.flatnonzero(~driver.state.pass_of(band, 0).is_done)
    search = driver.search
    if isinstance(search, OldSearch):
        return np.array([unit for unit in missing.tolist() if not search.saved_sweep(band, unit)], int)
    return missing


def _refuse_missing(folder: Path, driver: Driver, most_named: int = 50) -> None:
    """Raise an error that names the missing units, and the jobs that would do them."""
    state = driver.state
    count = job_count(folder)
    array = Array(driver.search, count or 1)
    names: list[str] = []
    owners: set[int] = set()
    total = 0
    for band in driver.bands:
        if band not in state.cleaned:
            names.append(f"all of band {band}")
            owners.update(array.sharers(band))
            continue
        missing = _unsearched(driver, band)
        names += [name_of(band, unit) for unit in missing[: most_named + 1].tolist()]
        total += len(missing)
        owners.update(array.owners(band, missing, state.cleaned[band].recipe.units).tolist())
    if not names:
        return
    listed = ", ".join(names[:most_named])
    if len(names) > most_named:
        listed += ", ..."
    how_many = f"{total} units" if total >= len(names) else "Units"
    message = f"{how_many} are missing from {folder}: {listed}."
    if state.foreign:
        message += f" {state.foreign} saved results are of another plan or other data, and do not count."
    jobs = "--job " + ", ".join(f"{job}/{count}" for job in sorted(owners)) if count else "the jobs"
    raise InputError(f"{message} Run {jobs} again, or run the search without --job to do them here.")
