"""`search` and `merge`: plan, search, report."""

import re
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cwslide.errors import InputError
from cwslide.pipeline import rundir
from cwslide.pipeline.block import load_block
from cwslide.pipeline.block_search import selection_of
from cwslide.pipeline.config import SearchConfig
from cwslide.pipeline.hierarchy import search_all
from cwslide.pipeline.plan import Plan, given_setups
from cwslide.pipeline.planning import make_plan
from cwslide.pipeline.problem import Problem, open_problem
from cwslide.pipeline.progress import Progress, show_progress
from cwslide.pipeline.results import OUTPUTS, Result, summarise, write_result
from cwslide.pipeline.settings import Config
from cwslide.pipeline.units import Runner, Store, sweep_units
from cwslide.pipeline.workers import start_workers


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
    problem = open_problem(config)
    given_setups(problem)  # refuses stages that do not fit before the folder is made
    with ExitStack() as stack:
        workers = stack.enter_context(start_workers(threads, scheduler))
        folder = Path(out or stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(rundir.lock(folder))
        bars = stack.enter_context(show_progress(progress))
        plan = _begin(problem, folder, overwrite, bars)
        result = run(problem, plan, Runner(workers, Store(folder / rundir.UNITS), bars))
        result.summary["wall_seconds"] = time.perf_counter() - began
        if out:
            _write(folder, problem, result)
    return result


def run(problem: Problem, plan: Plan, runner: Runner) -> Result:
    findings = search_all(problem, plan, runner)
    return summarise(plan, findings, list(runner.spent.values()))


def search_job(
    config: Config, out: str | Path, job: str, *, threads: int | None = None, progress: bool = False
) -> None:
    """Run the share "I/N" (I from 1 to N) of a search's first stage into `out`. `merge` then finishes it."""
    match = re.fullmatch(r"(\d+)/(\d+)", job)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"Cannot read the job '{job}'. Write I/N with I from 1 to N, as in 3/10.")
    number, count = int(match[1]), int(match[2])
    problem, folder = open_problem(config), Path(out)
    with (
        start_workers(threads) as workers,
        rundir.lock(folder, f"{number}-of-{count}"),
        show_progress(progress) as bars,
    ):
        plan = _begin(problem, folder, False, bars)
        runner = Runner(workers, Store(folder / rundir.UNITS), bars)
        advance = bars.bar(f"Job {job}", plan.forecast[0].templates / count)
        for index in range(len(problem.blocks)):
            if number in _jobs_of_block(index, len(problem.blocks), count):
                block, selection = load_block(problem, plan.setups, index), selection_of(problem, plan, 0)
                runner.sweep(
                    block, selection, advance, lambda name: _job_of(name, len(problem.blocks), count) == number
                )
        (folder / f".jobs-{count}").touch()


def _jobs_of_block(index: int, blocks: int, jobs: int) -> range:
    """Each job reads as few blocks as can be."""
    return range(index % jobs + 1, jobs + 1, blocks)


def _job_of(name: str, blocks: int, jobs: int) -> int:
    block, unit = map(int, re.findall(r"\d+", name)[:2])
    sharers = _jobs_of_block(block, blocks, jobs)
    return sharers[unit % len(sharers)]


def merge(
    out: str | Path, *, threads: int | None = None, scheduler: str | None = None, progress: bool = False
) -> Result:
    """Finish a search whose first stage was run as jobs. It names any unit that no job has done."""
    folder = Path(out)
    manifest = rundir.read_manifest(folder)
    config = manifest["inputs"]["settings"]
    config = config | {"data": config["data"] | {"files": manifest["made"]["config"]["data"]["files"]}}
    problem, plan = open_problem(config), Plan.from_json(manifest["made"])
    store, blocks = Store(folder / rundir.UNITS), len(problem.blocks)
    names = (name for i in range(blocks) for name, _ in sweep_units(load_block(problem, plan.setups, i)))
    if missing := [name for name in names if name not in store]:
        counts = [int(path.name.removeprefix(".jobs-")) for path in folder.glob(".jobs-*")]
        jobs = [f"{job}/{n}" for n in counts[:1] for job in sorted({_job_of(name, blocks, n) for name in missing})]
        raise InputError(
            f"{len(missing)} units are missing from {folder}: {', '.join(missing[:50])}"
            f"{', ...' if len(missing) > 50 else ''}. Run {'--job ' + ', '.join(jobs) if jobs else 'the jobs'} "
            "again, or run the search without --job to do them here."
        )
    return search(config, folder, threads=threads, scheduler=scheduler, progress=progress)


def _begin(problem: Problem, folder: Path, overwrite: bool, progress: Progress) -> Plan:
    """The plan is kept with the run, so that timing noise cannot change the grids when it resumes."""

    def planned() -> dict[str, Any]:
        with progress.step("Planning"):
            return make_plan(problem).to_json()

    return Plan.from_json(rundir.begin(folder, inputs_of(problem.config), OUTPUTS, overwrite, planned))


def inputs_of(config: SearchConfig) -> dict[str, Any]:
    """What a run depends on. Data files count by name and contents, so that their folder may move."""
    settings = config.model_dump(mode="json", exclude_none=True)
    lines = settings["data"].get("lines", {})
    names = [*settings["data"].pop("files"), *(lines.values() if isinstance(lines, dict) else [lines])]
    paths = list(map(Path, names))
    return {
        "settings": settings,
        "data": {f"{path.name} ({i + 1})": rundir.fingerprint(path) for i, path in enumerate(paths)},
    }


def _write(folder: Path, problem: Problem, result: Result) -> None:
    # matplotlib is slow to import, and would hold up the start of the search.
    from cwslide.pipeline.report.page import write_page
    from cwslide.pipeline.report.search import search_page

    write_result(folder, result)
    write_page(folder / "report.html", search_page(problem, result))
