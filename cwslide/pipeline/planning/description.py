"""A plan as `plan` returns it, and as a file that `search` runs."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import tomli_w

from cwslide.data.output import write_text
from cwslide.demod import work as counter
from cwslide.pipeline.planning.cost.forecast import stage_seconds
from cwslide.pipeline.planning.cost.timings import Timings
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.planning.survey import Survey
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.problem.spin_downs import describe_braking
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.search_config import SearchConfig

VERSION = 1  # of the format of what `plan` returns
# A stage's values add up over the tiers if their keys end in one of these.
_ADDED = ("templates", "crossings", "candidates", "dropped", "vetoed_as_lines", "flop", "seconds")


def save_config(path: Path, config: SearchConfig) -> None:
    """Write a search's settings as TOML. The paths in it are relative to the file, so it can move with its data."""
    relative = partial(os.path.relpath, start=path.parent.resolve())
    moved: Record = {"data": config.data.with_paths(relative)}
    if config.candidates:
        moved["candidates"] = config.candidates.with_paths(relative)
    settings = config.model_copy(update=moved).model_dump(mode="json", exclude_none=True)
    note = "# A cwslide search. If you change a stage, remove its thresholds to have them set again.\n"
    write_text(path, note + tomli_w.dumps(settings))


def describe(problem: Problem, survey: Survey, timings: Timings) -> Record:
    """Return what `plan` does: the stages and forecast of each tier, and of the whole search."""
    tiers = [
        tier_of(plan, _stage_records(plan, timings)) | {"cpu_seconds": plan.seconds(timings)} for plan in survey.plans
    ]
    return {
        "format_version": VERSION,
        **added_up(tiers),
        "tiers": tiers,
        "cpu_seconds": survey.seconds(timings),
        "snr": survey.mean(lambda plan: plan.config.search.snr),
        "depth": survey.mean(lambda plan: plan.config.search.depth),
        "expected_depth": survey.mean(lambda plan: plan.depth),
        "mode": survey.config.search.mode,
        "detection_probability": survey.mean(lambda plan: plan.detection),
        "false_alarm_probability": survey.false_alarm,
        **({} if problem.listed else describe_braking(problem.config.space, problem.duration)),
        "warnings": survey.warnings,
        "config": survey.settings,
    }


def tier_of(plan: Plan, stages: list[Record]) -> Record:
    """Return the record of one tier, given those of all its stages, the follow-up's included."""
    return {
        "freq": list(plan.config.space.freq),
        "snr": plan.config.search.snr,
        "depth": plan.config.search.depth,
        "expected_depth": plan.depth,
        "sqrt_sn": plan.sqrt_sn,
        "detection_probability": plan.detection,
        "false_alarm_probability": plan.false_alarm,
        "cpu_seconds": sum(stage["cpu_seconds"] for stage in stages),
        "stages": stages[: plan.n_stages],
        "followup": stages[plan.n_stages :],
    }


def added_up(tiers: Sequence[Record]) -> Record:
    """Return the stages and the follow-up of a whole search, with the counts of all its tiers added up.

    Tiers may differ in their numbers of stages. The stages are matched from the first, and those of the follow-up
    from the last, which is the coherent one.
    """
    stages = _totals([tier["stages"] for tier in tiers])
    backwards = _totals([tier["followup"][::-1] for tier in tiers])
    return {"stages": stages, "followup": backwards[::-1]}


def _totals(stages_by_tier: Sequence[list[Record]]) -> list[Record]:
    """Return each stage with its counts summed over the tiers, and the settings of the highest tier that has it."""
    totals = []
    for index in range(max(map(len, stages_by_tier))):
        matching = [stages[index] for stages in stages_by_tier if index < len(stages)]
        highest = matching[-1]
        sums = {key: sum(stage[key] for stage in matching) for key in highest if key.endswith(_ADDED)}
        if "work" in highest:
            sums["work"] = {name: sum(stage["work"][name] for stage in matching) for name in counter.FLOPS}
        totals.append(highest | sums)
    return totals


def _stage_records(plan: Plan, timings: Timings) -> list[Record]:
    return [
        {
            **setup.settings,
            "templates": forecast.templates,
            "threshold": forecast.threshold,
            "rescore_threshold": forecast.rescore_threshold,
            "expected_crossings": forecast.crossings,
            "expected_candidates": forecast.candidates,
            "detection_probability": forecast.detection,
            "flop": sum(counter.flops(np.array(forecast.work))),
            "cpu_seconds": stage_seconds(timings, setup, forecast),
            "memory_bytes": memory,
        }
        for setup, forecast, memory in zip(plan.setups, plan.forecast, plan.memory, strict=True)
    ]
