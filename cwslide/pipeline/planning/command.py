"""`plan`: from a target to stages and thresholds."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from threadpoolctl import threadpool_limits

from cwslide.data.output import refuse_existing, write_text
from cwslide.demod import work as counter
from cwslide.pipeline.execution.cores import available_cores
from cwslide.pipeline.planning.calibration import machine_timings
from cwslide.pipeline.planning.forecast import Forecaster, step_seconds
from cwslide.pipeline.planning.hierarchy import Plan, complete, given_setups, with_followup
from cwslide.pipeline.planning.problem import Problem, open_problem
from cwslide.pipeline.planning.sampling import measure_workloads
from cwslide.pipeline.planning.target import Planner
from cwslide.pipeline.planning.timings import NOMINAL, Timings
from cwslide.pipeline.settings.loading import Config
from cwslide.pipeline.settings.search_config import SearchConfig

VERSION = 1
_BASE_BYTES = 3.5e8  # Python and the libraries
_BAND_COPIES = 7  # of a block's SFTs at the peak, while a source is subtracted


def plan(
    config: Config, out: str | Path | None = None, *, overwrite: bool = False, recalibrate: bool = False
) -> dict[str, Any]:
    """Choose whatever a search's settings leave open, and forecast the search without running it.

    `out` names a TOML file for the plan, which `search` runs as it stands.
    """
    if out:
        refuse_existing(Path(out), overwrite)
    problem = open_problem(config)
    with threadpool_limits(1):
        timings = timings_for(problem, recalibrate)
        made = make_plan(problem, thorough=True)
    if out:
        save_config(Path(out), made.config)
    return describe(problem, made, timings)


def timings_for(problem: Problem, recalibrate: bool = False) -> Timings:
    return machine_timings(recalibrate) if problem.config.search.calibrate else NOMINAL


def save_config(path: Path, config: SearchConfig) -> None:
    """Its paths are relative to it, so that it can move with its data."""
    config = config.model_copy(
        update={"data": config.data.with_paths(lambda name: os.path.relpath(name, path.parent.resolve()))}
    )
    note = "# A cwslide search. If you change a stage, remove its threshold to have it set again.\n"
    write_text(path, note + tomli_w.dumps(config.model_dump(mode="json", exclude_none=True)))


def make_plan(problem: Problem, thorough: bool = False) -> Plan:
    """`thorough` measures the work and the response even of stages that are given with their thresholds."""
    forecaster, config = Forecaster(problem), problem.config
    search, stages = config.search, tuple(given_setups(problem))
    if not stages or search.budget:
        return Planner(forecaster, stages, timings_for(problem)).plan()
    if not thorough:
        return complete(forecaster, config, stages)
    power = forecaster.power(search.snr, search.depth)
    measure_workloads(forecaster, with_followup(forecaster, stages, search.ladder))
    return complete(forecaster, config, stages, None if power is None else forecaster.rehearse(stages[0], power))


def describe(problem: Problem, made: Plan, timings: Timings) -> dict[str, Any]:
    held = problem.typical_band.values.nbytes * _BAND_COPIES + _BASE_BYTES
    steps = []
    for setup, step in zip(made.setups, made.forecast, strict=True):
        work = np.array(step.work)
        rows = 4 * work[counter.COARSE_BINS] / max(work[counter.BATCHES], 1)
        kept = 64 * 3 * min(step.candidates, problem.candidate_limit)
        steps.append(
            {
                **setup.settings,
                "templates": step.templates,
                "threshold": step.threshold,
                "expected_crossings": step.crossings,
                "expected_candidates": step.candidates,
                "detection_probability": step.detection,
                "flop": sum(counter.flops(work)),
                "cpu_seconds": step_seconds(timings, setup, step),
                "memory_bytes": held + kept + available_cores() * (1.25 * rows + 5e7),
            }
        )
    search, warnings = made.config.search, list(made.warnings)
    if (peak := max(step["memory_bytes"] for step in steps)) > search.memory:
        warnings.append(
            f"Even in small blocks, this needs {peak / 1e9:.2f} GB with all cores. Raise memory, or use fewer threads."
        )
    return {
        "format_version": VERSION,
        "stages": steps[: made.n_stages],
        "followup": steps[made.n_stages :],
        "cpu_seconds": sum(step["cpu_seconds"] for step in steps),
        "snr": search.snr,
        "depth": search.depth,
        "mode": search.mode,
        "detection_probability": made.detection,
        "false_alarm_probability": made.false_alarm,
        "warnings": warnings,
        "config": made.to_json()["config"],
    }
