"""`search` and `follow`: plan, run the driver, and gather the result."""

import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from cwslide.errors import InputError
from cwslide.pipeline.execution import journal, run_folder
from cwslide.pipeline.execution.progress import show_progress
from cwslide.pipeline.execution.workers import start_workers
from cwslide.pipeline.planning.given import given_setups
from cwslide.pipeline.planning.survey import Survey, make_survey, tiers_of
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.problem.old_lists import as_begun
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.problem.reader import Reader
from cwslide.pipeline.search.data_location import JOBS, save_data_location
from cwslide.pipeline.search.driver import Driver
from cwslide.pipeline.search.fates import fates_of, write_fates
from cwslide.pipeline.search.following import search_of
from cwslide.pipeline.search.old_runs import OldSearch
from cwslide.pipeline.search.results import OUTPUTS, Result, derived, write_result
from cwslide.pipeline.search.run_state import RunState
from cwslide.pipeline.search.summary import summarise
from cwslide.pipeline.settings.loading import Config

# Bytes that a process takes to compile the kernels, as each does that finds no cache for its CPU. It is the rise in the
# peak of `python -m benchmarks long_survey`.
COMPILER_BYTES = 5e8


def search(
    config: Config,
    out: str | Path | None = None,
    *,
    threads: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Run a search, and write its results to the folder `out` if one is given.

    `config` is a TOML file or a dict. A search that was stopped resumes when it is run again into the same
    folder. It uses every core unless `threads` says otherwise, or the Dask cluster at `scheduler`.
    """
    began = time.perf_counter()
    with open_run(open_problem(config), out, threads, scheduler, progress, overwrite=overwrite) as (driver, folder):
        return _run_to_the_end(driver, folder, out, began)


def follow(
    config: Config,
    out: str | Path | None = None,
    *,
    threads: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Follow up a list of candidates, which [candidates] names. The rest is as in `search`.

    The folder `out` also gets fates.ecsv, which says what became of each candidate.
    """
    began = time.perf_counter()
    problem = open_problem(config)
    if not problem.listed:
        raise InputError("There is no list to follow. Name its file under [candidates], or run `search`.")
    with open_run(problem, out, threads, scheduler, progress, overwrite=overwrite) as (driver, folder):
        return _run_to_the_end(driver, folder, out, began)


def _run_to_the_end(driver: Driver, folder: Path, out: str | Path | None, began: float) -> Result:
    driver.state.read(journals(folder))
    driver.run(driver.bands)
    return gather(out, driver, began)


@contextmanager
def open_run(
    problem: Problem,
    out: str | Path | None,
    threads: int | None,
    scheduler: str | None,
    progress: bool,
    *,
    overwrite: bool = False,
    job: str | None = None,
) -> Iterator[tuple[Driver, Path]]:
    """Hold the folder `out`, or a temporary one, and begin or resume the run in it. Yield its driver and the folder.

    The driver's state starts empty. The plan is kept with the run, so that timing noise cannot change the stages when
    it resumes.
    """
    problem = as_begun(problem, None if overwrite else out)
    for tier in tiers_of(problem.config):  # stages that do not fit are refused before the folder is made
        given_setups(replace(problem, config=tier))
    reader = Reader(problem)
    with ExitStack() as stack:
        workers = stack.enter_context(start_workers(threads, scheduler))
        folder = Path(out or stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(run_folder.lock(folder, job))
        bars = stack.enter_context(show_progress(progress))
        with bars.step("Planning"):
            manifest = run_folder.begin(
                folder,
                {"settings": problem.settings},
                problem.files,
                [*OUTPUTS, JOBS, *derived(folder)],
                overwrite,
                make=lambda: make_survey(problem, reader=reader).to_json(),
            )
        survey = Survey.from_json(manifest.made).with_data_of(problem)
        workers.expect_memory(peak_bytes(survey))
        units = folder.resolve() / run_folder.UNITS
        is_old = manifest.format_version == 1
        planned = OldSearch(problem, survey, units) if is_old else search_of(problem, survey, reader)
        name = f"job-{job}" if job else "search"
        append = stack.enter_context(journal.appending(units / f"{name}{journal.SUFFIX}"))
        yield Driver(planned, workers, RunState(planned, manifest.digest, append), bars), folder


def peak_bytes(survey: Survey, at_least: float = 0.0) -> float:
    """Return the bytes that a process may need: the largest stage's forecast, or `at_least`, plus the compiler's."""
    forecasts = [stage_bytes for plan in survey.plans for stage_bytes in plan.memory]  # release 0.1.0 made none
    return max([*forecasts, at_least]) + COMPILER_BYTES


def journals(folder: Path) -> list[Path]:
    """Return the journals of the run in a folder."""
    return [path for path in (folder / run_folder.UNITS).iterdir() if path.suffix == journal.SUFFIX]


def gather(out: str | Path | None, driver: Driver, began: float) -> Result:
    """Return the result of a finished run, and write it to `out`. The run `began` at that performance count."""
    problem = driver.search.problem
    result = summarise(driver.search, driver.state)
    if problem.listed:
        fates = fates_of(driver.search, np.vstack(driver.state.fates), result.summary)
        result.summary["listed"] = {
            "fates": dict(Counter(fates["fate"].tolist())),
            **problem.listed.record(problem.space),
        }
        if out:
            write_fates(Path(out) / "fates.ecsv", fates)
    result.summary["wall_seconds"] = time.perf_counter() - began
    if out:
        write_result(Path(out), result)
        save_data_location(Path(out), problem)
    return result
