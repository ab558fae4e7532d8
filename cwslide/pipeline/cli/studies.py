"""Commands that study a search."""

from pathlib import Path
from typing import Annotated, Any

import typer

import cwslide
from cwslide.pipeline.cli.common import (
    AsJson,
    OutFolder,
    Overwrite,
    RunFolder,
    Scheduler,
    SearchFile,
    Threads,
    print_json,
    print_tables,
    print_warnings,
    resumable,
)
from cwslide.pipeline.report import study_tables, survey_tables

Seed = Annotated[int, typer.Option(help="Of all the random numbers.")]


def _split(text: str | None) -> Any:
    """Return the entries of a list with commas, as text. The command that takes them checks that they are numbers."""
    return None if text is None else text.split(",")


def limits(
    run: RunFolder,
    confidence: Annotated[float, typer.Option(help="The share of sources at the limit that are detected.")] = 0.95,
    polarisation: Annotated[
        str, typer.Option("--polarisation", "--polarization", help="isotropic, circular or linear.")
    ] = "isotropic",
    distance: Annotated[str | None, typer.Option(help="The star's, as in 3.3kpc. Default: a pulsar's own.")] = None,
    age: Annotated[str | None, typer.Option(help="For the age-based limit, as in 330yr. Default: tau_min.")] = None,
    precision: Annotated[float, typer.Option(help="The error wanted on each limit, as a share of it.")] = 0.025,
    max_rounds: Annotated[int, typer.Option(help="The most rounds of injections for one efficiency curve.")] = 12,
    threads: Threads = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Set upper limits on h0 in each band of a finished search."""
    with resumable():
        found = cwslide.limits(
            run,
            confidence=confidence,
            polarisation=polarisation,
            distance=distance,
            age=age,
            precision=precision,
            max_rounds=max_rounds,
            threads=threads,
            scheduler=scheduler,
            progress=True,
        )
    print_warnings(found["warnings"])
    if as_json:
        return print_json(found)
    print_tables(survey_tables.limits(found), survey_tables.lost_sources(found))
    for note in survey_tables.limits_notes(found):
        print(note)
    from cwslide.pipeline.studies.limits.files import file_stem  # which is too slow to import for --help

    table = run / f"{file_stem(found['polarisation'])}.ecsv"
    print(f"{survey_tables.limits_outlook(found)} They are in {table}, and drawn in report.html.")
    print(f"The figures for a paper are in {run / 'publication'}.")


def posterior(
    run: RunFolder,
    samples: Annotated[int, typer.Option(help="For each detection.")] = 2000,
    seed: Seed = 0,
    h0_prior: Annotated[str, typer.Option(help="uniform or log_uniform.")] = "uniform",
    h0: Annotated[tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="Its prior's range.")] = None,
    cosi: Annotated[tuple[float, float], typer.Option(metavar="LOW HIGH", help="Its prior's range.")] = (-1.0, 1.0),
    psi: Annotated[tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="Its prior's range.")] = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Sample the posterior of each detection of a finished search."""
    found = cwslide.posterior(
        run,
        samples=samples,
        seed=seed,
        h0_prior=h0_prior,
        h0=h0,
        cosi=cosi,
        psi=psi,
        threads=threads,
        scheduler=scheduler,
        overwrite=overwrite,
        progress=True,
    )
    print_warnings(found["warnings"])
    if as_json:
        return print_json(found)
    for number, detection in enumerate(found["detections"], 1):
        print_tables(survey_tables.intervals(detection, number))
        print(survey_tables.sampling(found, detection))
    print(f"The samples, and report.html, are in {run}." if found["detections"] else f"{run} has no detections.")


def campaign(
    config: SearchFile,
    out: OutFolder,
    injections: Annotated[int, typer.Option(help="At each strength.")] = 50,
    snr: Annotated[str | None, typer.Option(metavar="LIST", help="As in 12,15,18. Default: round the target.")] = None,
    h0: Annotated[str | None, typer.Option(metavar="LIST", help="Strengths as amplitudes.")] = None,
    depth: Annotated[str | None, typer.Option(metavar="LIST", help="Strengths as sqrt_sn / h0.")] = None,
    noise: Annotated[str, typer.Option(help="gaussian, or data for the search's own SFTs.")] = "gaussian",
    cosi: Annotated[tuple[float, float], typer.Option(metavar="LOW HIGH", help="The inclinations.")] = (-1.0, 1.0),
    seed: Seed = 0,
    full: Annotated[bool, typer.Option("--full", help="Search the whole space for each, not a box.")] = False,
    check: Annotated[int, typer.Option(help="Repeat this many with the full search, to compare.")] = 0,
    threads: Threads = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Measure a search's efficiency by injection and recovery."""
    with resumable():
        found = cwslide.campaign(
            config,
            out,
            injections=injections,
            snr=_split(snr),
            h0=_split(h0),
            depth=_split(depth),
            noise=noise,
            cosi=cosi,
            seed=seed,
            full=full,
            check=check,
            threads=threads,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=True,
        )
    print_warnings(found["warnings"])
    if as_json:
        return print_json(found)
    print_tables(*study_tables.campaign(found))
    print(f"{study_tables.campaign_outlook(found)}\nThe report is {out / 'campaign.html'}.")


def validate(
    config: SearchFile,
    out: OutFolder,
    signals: Annotated[int, typer.Option(help="Injections at the target.")] = 300,
    noise_runs: Annotated[int, typer.Option(help="Searches of noise alone.")] = 12,
    noise_seconds: Annotated[float, typer.Option(help="About the most CPU time for each of those.")] = 8.0,
    seed: Seed = 0,
    threads: Threads = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Check a search's thresholds by Monte Carlo. Exits with 1 if they fail."""
    found = cwslide.validate(
        config,
        out,
        signals=signals,
        noise_runs=noise_runs,
        noise_seconds=noise_seconds,
        seed=seed,
        threads=threads,
        scheduler=scheduler,
        overwrite=overwrite,
        progress=True,
    )
    print_warnings(found["warnings"])
    if as_json:
        print_json(found)
    else:
        print_tables(*study_tables.validation(found))
        print(study_tables.validation_verdict(found), *found["failures"], sep="\n")
        print(f"The report is {out / 'validation.html'}, and {out / 'corrected.toml'} has measured thresholds.")
    raise typer.Exit(0 if found["passed"] else 1)


def flops(
    out: OutFolder,
    config: Annotated[Path | None, typer.Argument(metavar="[SEARCH.toml]", help="A search to run and count.")] = None,
    sweeps: Annotated[bool, typer.Option(help="Also test how the costs scale.")] = True,
    threads: Threads = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Count the operations executed, beside the paper's formulae."""
    found = cwslide.flops(config, out, sweeps=sweeps, threads=threads, overwrite=overwrite, progress=True)
    print_warnings(found["warnings"])
    if as_json:
        return print_json(found)
    print_tables(*study_tables.flops(found))
    print(f"The report is {out / 'flops.html'}.")
