"""`search_job` and `merge`: a search as a batch array, whose jobs share nothing but a folder.

A job runs the search itself, but only its own share of the units, and takes the others' from the folder. It leaves
a block where it would have to wait. The merge runs the search once more, and so does whatever is left.
"""

import re
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cwslide.errors import InputError
from cwslide.pipeline.execution import run_folder
from cwslide.pipeline.planning.problem import open_problem
from cwslide.pipeline.search.command import open_run, report
from cwslide.pipeline.search.driver import finish_blocks, sweep_blocks
from cwslide.pipeline.search.results import Result, summarise
from cwslide.pipeline.search.units import UnitsMissingError
from cwslide.pipeline.settings.loading import Config

_MOST_NAMED = 50


def search_job(
    config: Config, out: str | Path, job: str, *, threads: int | None = None, progress: bool = False
) -> None:
    """Run the share "I/N" (I from 1 to N) of a search into `out`. `merge` then finishes it."""
    match = re.fullmatch(r"(\d+)/(\d+)", job)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"Cannot read the job '{job}'. Write I/N with I from 1 to N, as in 3/10.")
    number, count, problem = int(match[1]), int(match[2]), open_problem(config)
    blocks = len(problem.blocks)
    with open_run(problem, out, threads, None, progress, job=f"{number}-of-{count}") as (plan, runner):
        (Path(out) / f".jobs-{count}").touch()
        runner = replace(runner, share=lambda block, unit: _owner(block, unit, blocks, count) == number)
        mine = [block for block in range(blocks) if number in _sharers(block, blocks, count)]
        with suppress(UnitsMissingError):  # only a job with one block shares it
            finish_blocks(problem, plan, runner, sweep_blocks(problem, plan, runner, mine))


def _sharers(block: int, blocks: int, jobs: int) -> range:
    """Each job reads as few blocks as can be."""
    return range(block % jobs + 1, jobs + 1, blocks)


def _owner(block: int, unit: int, blocks: int, jobs: int) -> int:
    sharers = _sharers(block, blocks, jobs)
    return sharers[unit % len(sharers)]


def merge(
    out: str | Path, *, threads: int | None = None, scheduler: str | None = None, progress: bool = False
) -> Result:
    """Finish a search that was run as jobs. It names any unit of the first stage that no job has done."""
    began, manifest = time.perf_counter(), run_folder.read_manifest(Path(out))
    config = manifest["inputs"]["settings"]
    problem = open_problem(config | {"data": config["data"] | {"files": manifest["made"]["config"]["data"]["files"]}})
    blocks = len(problem.blocks)
    with open_run(problem, out, threads, scheduler, progress) as (plan, runner):
        try:
            order = sweep_blocks(problem, plan, replace(runner, share=lambda block, unit: False), range(blocks))
        except UnitsMissingError as missing:
            raise InputError(_name_missing(Path(out), missing.units, blocks)) from None
        result = summarise(plan, finish_blocks(problem, plan, runner, order), runner.spent)
        return report(out, result, began)


def _name_missing(folder: Path, units: list[tuple[int, int, str]], blocks: int) -> str:
    names = ", ".join([name for *_, name in units[:_MOST_NAMED]] + ["..."] * (len(units) > _MOST_NAMED))
    jobs = "the jobs"
    if marks := list(folder.glob(".jobs-*")):
        count = int(max(marks, key=lambda path: path.stat().st_mtime).name.removeprefix(".jobs-"))
        owners = sorted({_owner(block, unit, blocks, count) for block, unit, _ in units})
        jobs = "--job " + ", ".join(f"{owner}/{count}" for owner in owners)
    return (
        f"{len(units)} units are missing from {folder}: {names}. Run {jobs} again, or run the search without "
        "--job to do them here."
    )
