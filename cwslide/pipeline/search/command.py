"""`search`: plan, search, report."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cwslide.pipeline.execution import run_folder
from cwslide.pipeline.execution.progress import show_progress
from cwslide.pipeline.execution.workers import start_workers
from cwslide.pipeline.planning.command import make_plan
from cwslide.pipeline.planning.hierarchy import Plan, given_setups
from cwslide.pipeline.planning.problem import Problem, open_problem
from cwslide.pipeline.search.driver import search_all
from cwslide.pipeline.search.results import OUTPUTS, Result, summarise, write_result
from cwslide.pipeline.search.store import Store
from cwslide.pipeline.search.units import Runner
from cwslide.pipeline.settings.loading import Config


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
    began, problem = time.perf_counter(), open_problem(config)
    with open_run(problem, out, threads, scheduler, progress, overwrite=overwrite) as (plan, runner):
        result = summarise(plan, search_all(problem, plan, runner), runner.spent)
        return report(out, result, began)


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
) -> Iterator[tuple[Plan, Runner]]:
    """Hold the folder `out`, or a temporary one, and begin or resume the run in it.

    The plan is kept with the run, so that timing noise cannot change the grids when it resumes.
    """
    given_setups(problem)  # refuses stages that do not fit before the folder is made
    with ExitStack() as stack:
        workers = stack.enter_context(start_workers(threads, scheduler, problem))
        folder = Path(out or stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(run_folder.lock(folder, job))
        bars = stack.enter_context(show_progress(progress))
        with bars.step("Planning"):
            plan = run_folder.begin(
                folder, run_folder.inputs_of(problem.config), OUTPUTS, overwrite, lambda: make_plan(problem)
            )
        yield plan, Runner(workers, Store(folder / run_folder.UNITS), bars)


def report(out: str | Path | None, result: Result, began: float) -> Result:
    """Write the result of a run that `began` at that performance count."""
    result.summary["wall_seconds"] = time.perf_counter() - began
    if out:
        write_result(Path(out), result)
    return result
