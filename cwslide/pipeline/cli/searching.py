"""Commands that search."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

import cwslide
from cwslide.pipeline.cli.common import (
    AsJson,
    OutFolder,
    Overwrite,
    Scheduler,
    SearchFile,
    Threads,
    print_json,
    print_tables,
    print_warnings,
    resumable,
)
from cwslide.pipeline.report import survey_tables, tables
from cwslide.pipeline.settings.display import show_duration

Job = Annotated[str | None, typer.Option(metavar="I/N", help="Run share I of N; then run merge.")]


def demo(out: OutFolder = Path("cwslide-demo"), threads: Threads = None, overwrite: Overwrite = False) -> None:
    """Simulate a weak source, and find it in a blind search of the whole sky."""
    print("Simulating 60 days of H1 and L1, then searching them. The first run also compiles the kernels.", flush=True)
    truth, result = cwslide.demo(out, threads=threads, overwrite=overwrite, progress=True)
    print_warnings(result.summary["warnings"])
    print_tables(tables.stages(result.summary), *(tables.recovery(truth, found) for found in result.detections))
    print(f"{tables.verdict(result.summary)} The settings, data and report.html are in {out}.")


def search(
    config: SearchFile,
    out: OutFolder,
    threads: Threads = None,
    scheduler: Scheduler = None,
    job: Job = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Run a search, or resume one."""
    _run(cwslide.search, config, out, threads, scheduler, job, overwrite, as_json)


def follow(
    config: Annotated[Path, typer.Argument(metavar="FOLLOW.toml", help="The list, the data and the target.")],
    out: OutFolder,
    threads: Threads = None,
    scheduler: Scheduler = None,
    job: Job = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Follow up a list of candidates from any search."""
    _run(cwslide.follow, config, out, threads, scheduler, job, overwrite, as_json)


def _run(
    command: Callable[..., "cwslide.Result"],
    config: Path,
    out: Path,
    threads: int | None,
    scheduler: str | None,
    job: str | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Run the whole of a search or a follow-up and report it, or run one job of it."""
    if job is None:
        with resumable():
            result = command(config, out, threads=threads, scheduler=scheduler, overwrite=overwrite, progress=True)
        _report(result, out, as_json)
        return
    if scheduler or overwrite:
        raise cwslide.InputError("--job runs here, beside other jobs. Leave out --scheduler and --overwrite.")
    with resumable():
        cwslide.search_job(config, out, job, threads=threads, progress=True)
    if as_json:
        print_json({"job": job})
    else:
        print(f"Job {job} is done. When all are, run: cwslide merge {shlex.quote(str(out))}")


def jobs(
    config: Annotated[Path, typer.Argument(metavar="PLAN.toml", help="A saved plan, or any search's settings.")],
    system: Annotated[str, typer.Option("--for", metavar="htcondor|slurm", help="The batch system.")],
    count: Annotated[int, typer.Option(metavar="N", help="The number of jobs, each of one core.")],
    out: OutFolder,
    time: Annotated[str | None, typer.Option(help='A job\'s wall time, such as "8 h". Default: from the plan.')] = None,
    memory: Annotated[str | None, typer.Option(help='A job\'s memory, such as "3 GB". Default: from the plan.')] = None,
    margin: Annotated[float, typer.Option(help="The wall time to ask for, over the plan's forecast.")] = 2.0,
    retries: Annotated[int, typer.Option(help="Further tries of a job that fails.")] = 3,
    directive: Annotated[
        list[str] | None, typer.Option(metavar="LINE", help="A line for the batch system. Give it once for each.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Write the files that run a search on HTCondor or Slurm, and print the command that submits them."""
    made = cwslide.jobs(
        config,
        out,
        system=system,
        count=count,
        time=time,
        memory=memory,
        margin=margin,
        retries=retries,
        directive=directive or [],
        overwrite=overwrite,
    )
    print_warnings(made["warnings"])
    if as_json:
        print_json(made)
        return
    print(
        f"The search takes about {show_duration(made['cpu_seconds'])} of CPU. Each of its {count} jobs asks for one "
        f"core, {made['memory_bytes'] / 1e9:.3g} GB and {show_duration(made['job_seconds'])}."
    )
    print(f"The merge follows them, and writes the results and report.html to {out}. Submit them all with:")
    print(made["command"])


def merge(
    out: Annotated[Path, typer.Argument(metavar="DIR", help="The jobs' folder.")],
    threads: Threads = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Gather the results of a search that was run with --job."""
    with resumable():
        _report(cwslide.merge(out, threads=threads, scheduler=scheduler, progress=True), out, as_json)


def _report(result: "cwslide.Result", out: Path, as_json: bool) -> None:
    """Print a result: what a list's columns were taken for, the stages, what was found, and the verdict."""
    summary = result.summary
    print_warnings(summary["warnings"])
    if as_json:
        print_json(summary)
        return
    print_tables(tables.list_columns(summary))
    work = survey_tables.tiers(summary) if len(summary["tiers"]) > 1 else tables.stages(summary)
    print_tables(work, *tables.outliers(summary), tables.vetoed(summary), tables.disturbed(summary))
    if "listed" in summary:
        print_tables(tables.fates(summary))
        print(tables.list_assumptions(summary))
    print(f"{tables.verdict(result.summary)} The results and report.html are in {out}.")
