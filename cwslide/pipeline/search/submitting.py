"""`jobs`: begin a run, and write the files with which HTCondor or Slurm finishes it."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from cwslide.data.output import write_text, writing
from cwslide.errors import InputError
from cwslide.pipeline.execution import run_folder
from cwslide.pipeline.execution.batch import htcondor, slurm
from cwslide.pipeline.execution.batch.submission import FOLDER, MARK, Submission, run_script
from cwslide.pipeline.planning.cost.calibration import timings_for
from cwslide.pipeline.planning.cost.forecast import price
from cwslide.pipeline.planning.cost.timings import Timings
from cwslide.pipeline.planning.survey import Survey
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.search.command import open_run, peak_bytes
from cwslide.pipeline.search.data_location import save_data_location
from cwslide.pipeline.settings.loading import Config, Section, validate
from cwslide.pipeline.settings.values import Duration, Size

# Seconds that a job may need beyond its share: 10 minutes for a last unit of the largest size, and 5 to open the data
# and compile the kernels, which takes one minute on an idle machine.
EXTRA_SECONDS = 900


def _is_a_wall_time(seconds: float) -> float:
    if seconds < 60:
        raise ValueError(
            f'{seconds:g} s is less than a job takes to start; a bare number is in seconds, so write "8 h"'
        )
    return seconds


def _is_one_line(text: str) -> str:
    if len(text.splitlines()) != 1:
        raise ValueError("a directive is one line of text; give each by itself")
    return text


class _Options(Section):
    """The options of `jobs`."""

    system: Literal["htcondor", "slurm"]
    count: Annotated[int, Field(ge=1, le=1_000_000)]
    time: Annotated[Duration, AfterValidator(_is_a_wall_time)] | None
    memory: Size | None
    margin: Annotated[float, Field(ge=1, le=100)]
    retries: Annotated[int, Field(ge=0, le=1000)]
    directive: list[Annotated[str, AfterValidator(_is_one_line)]]


def jobs(
    config: Config,
    out: str | Path,
    *,
    system: str,
    count: int,
    time: float | str | None = None,
    memory: float | str | None = None,
    margin: float = 2.0,
    retries: int = 3,
    directive: str | Sequence[str] = (),
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write the files that run a search as `count` jobs and their merge. `system` is "htcondor" or "slurm".

    The run begins in the folder `out`, which will also hold its results. Nothing is submitted: the dict that is
    returned has the shell's `command` that does so, and what each job asks for.

    A job asks for `margin` times the wall time that the plan forecasts, and for the plan's memory, unless `time` or
    `memory` is given. One that is evicted or runs out of time goes on from its saved work. One that fails without
    having saved any is tried `retries` times more. Each `directive` is a line for the batch system, such as
    "--partition=long" or "accounting_group = cw".
    """
    directives = [directive] if isinstance(directive, str) else directive
    given = {"system": system, "count": count, "time": time, "memory": memory, "margin": margin, "retries": retries}
    options = validate(given | {"directive": directives}, _Options, "jobs")
    problem = open_problem(config)
    _check_path(Path(out).resolve(), options.system)
    if not overwrite:
        _refuse_foreign_files(Path(out) / FOLDER)

    with open_run(problem, out, 1, None, False, overwrite=overwrite) as (driver, folder):
        save_data_location(folder, problem, options.count)
        survey = driver.search.survey
        timings = timings_for(problem)
        share = survey.seconds(timings) / options.count
        submission = Submission(
            run=folder.resolve(),
            count=options.count,
            memory_bytes=options.memory or memory_request(survey),
            job_seconds=options.time or time_request(share, options.margin),
            merge_seconds=options.time or time_request(share + top_list_seconds(survey, timings), options.margin),
            retries=options.retries,
            directives=tuple(options.directive),
        )
        _write(submission, options.system)
    return {
        "format_version": run_folder.VERSION,
        "command": shlex.join(["sh", str(submission.folder / "submit.sh")]),
        "name": submission.name,
        "system": options.system,
        "count": options.count,
        "cpu_seconds": survey.seconds(timings),
        "job_seconds": submission.job_seconds,
        "merge_seconds": submission.merge_seconds,
        "memory_bytes": submission.memory_bytes,
        "warnings": [*survey.warnings, *_memory_warnings(submission, survey)],
    }


def time_request(forecast_seconds: float, margin: float) -> float:
    """Return the wall time in seconds to ask for, for work of that forecast: margin (forecast + EXTRA_SECONDS)."""
    return margin * (forecast_seconds + EXTRA_SECONDS)


def memory_request(survey: Survey) -> float:
    """Return the bytes to ask for.

    The forecast is for noise. Lines and sources can fill all that [search] memory allows, so this is at least that.
    """
    return peak_bytes(survey, at_least=survey.config.search.memory)


def top_list_seconds(survey: Survey, timings: Timings) -> float:
    """Return the CPU seconds of the stages that are left to the merge: with a `toplist`, all but the first."""
    if not survey.config.search.toplist:
        return 0.0
    return sum(price(timings, plan.setups[1:], plan.forecast[1:]) for plan in survey.plans)


def _memory_warnings(submission: Submission, survey: Survey) -> list[str]:
    needed = peak_bytes(survey)
    if submission.memory_bytes >= needed:
        return []
    return [
        f"The jobs ask for {submission.memory_bytes / 1e9:.3g} GB, and may need {needed / 1e9:.2f} GB. Ask for more, "
        "or plan again with a lower [search] memory."
    ]


def _check_path(folder: Path, system: str) -> None:
    """Refuse a folder whose path the batch system would misread, however it is quoted."""
    special = {"htcondor": ["\n", "$("], "slurm": ["\n", "%", "\\"]}
    for text in special[system]:
        if text in str(folder):
            raise InputError(f"{system} cannot run jobs in {folder}, whose path has {text!r}. Choose another folder.")


def _refuse_foreign_files(folder: Path) -> None:
    """Refuse to write into a folder of scripts that `jobs` did not make."""
    script = folder / "run.sh"
    with writing(folder):
        is_in_use = folder.exists() and any(folder.iterdir())
        is_ours = script.is_file() and MARK in script.read_text(errors="replace")
    if is_in_use and not is_ours:
        raise InputError(f"{folder} already exists. Choose another folder, or pass --overwrite to write into it.")


def _write(submission: Submission, system: str) -> None:
    own_files = htcondor.files(submission) if system == "htcondor" else slurm.files(submission)
    for name, text in ({"run.sh": run_script(submission)} | own_files).items():
        write_text(submission.folder / name, text)
    logs = submission.folder / "logs"
    with writing(logs):
        logs.mkdir(exist_ok=True)
