"""`flops`: the operations that a search really executes, beside the paper's formulae on the same grids."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from cwslide.demod import work as counter
from cwslide.pipeline.planning import make_plan
from cwslide.pipeline.problem import open_problem
from cwslide.pipeline.progress import show_progress
from cwslide.pipeline.report.flops import flops_page
from cwslide.pipeline.report.page import claim_outputs, write_study
from cwslide.pipeline.searching import run
from cwslide.pipeline.settings import Config
from cwslide.pipeline.studies.scalings import scalings
from cwslide.pipeline.tabulate import Record
from cwslide.pipeline.units import Runner, Store
from cwslide.pipeline.workers import start_workers


def flops(
    config: Config | None,
    out: str | Path,
    *,
    sweeps: bool = True,
    threads: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Run the search `config`, if one is given, and count its operations from the kernels' own loop counts.

    With `sweeps`, also vary the segments' length, their number and the band on simulated noise, to test how the
    costs scale. Writes flops.json and flops.html to the folder `out`.
    """
    claim_outputs(Path(out), "flops", overwrite)
    found: Record = {"stages": [], "followup": [], "scalings": None, "config": None, "warnings": []}
    problem = None if config is None else open_problem(config)
    with start_workers(threads) as workers, show_progress(progress) as bars, tempfile.TemporaryDirectory() as scratch:
        if problem:
            with bars.step("Planning"):
                plan = make_plan(problem)
            summary = run(problem, plan, Runner(workers, Store(Path(scratch)), bars)).summary
            found |= {key: summary[key] for key in ("config", "warnings")}
            for key in ("stages", "followup"):
                found[key] = [_beside_paper(step) for step in summary[key]]
        if sweeps:
            found["scalings"] = scalings(bars)
    return write_study(Path(out), "flops", found, flops_page)


def _beside_paper(step: Record) -> Record:
    names = (
        "segments",
        "segment_length",
        "method",
        "templates",
        "demod_flop",
        "stack_flop",
        "demod_seconds",
        "stack_seconds",
    )
    demod, stack = counter.paper_flops(np.array(list(step["work"].values())))
    kept = {name: step[name] for name in (*names, "cpu_seconds", "work")}
    return kept | {"paper_demod_flop": demod, "paper_stack_flop": stack}
