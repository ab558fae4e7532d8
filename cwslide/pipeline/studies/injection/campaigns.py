"""`campaign`: injection and recovery."""

import json
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from cwslide.data.output import write_text
from cwslide.errors import InputError
from cwslide.pipeline.datasets.plausibility import check_h0
from cwslide.pipeline.execution import run_folder
from cwslide.pipeline.execution.progress import Progress, show_progress
from cwslide.pipeline.execution.study_files import VERSION, write_study
from cwslide.pipeline.execution.tasks import Workers
from cwslide.pipeline.execution.workers import start_workers
from cwslide.pipeline.planning.survey import Survey, make_survey
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.problem.old_lists import as_begun
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.problem.reader import Reader
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.loading import Config, Section, validate
from cwslide.pipeline.settings.values import Positive, Range, Ratio
from cwslide.pipeline.studies.inference import Fit, binomial_interval, fit_efficiency, strength_at
from cwslide.pipeline.studies.injection.recovery import recover
from cwslide.pipeline.studies.injection.trials import Measure, Noise, Trial, run_trials
from cwslide.stackslide.prediction.population import Population

_AROUND_TARGET = (0.7, 0.8, 0.9, 1.0, 1.15)  # factors on the plan's target SNR, which span an efficiency curve's rise
Strengths = float | Sequence[float] | None


def _as_list(strengths: Strengths) -> list[float] | None:
    return None if strengths is None else np.array(strengths, object).ravel().tolist()


_Strengths = Annotated[list[Positive] | None, BeforeValidator(_as_list)]
_Ratios = Annotated[list[Ratio] | None, BeforeValidator(_as_list)]


class _Request(Section):
    injections: Annotated[int, Field(ge=1, le=1_000_000)]
    snr: _Ratios
    h0: _Strengths
    depth: _Ratios
    noise: Noise
    cosi: Range
    seed: Annotated[int, Field(ge=0)]
    full: bool
    check: Annotated[int, Field(ge=0)]


def campaign(
    config: Config,
    out: str | Path,
    *,
    injections: int = 50,
    snr: Strengths = None,
    h0: Strengths = None,
    depth: Strengths = None,
    noise: str = "gaussian",
    cosi: float | tuple[float, float] = (-1.0, 1.0),
    seed: int = 0,
    full: bool = False,
    check: int = 0,
    threads: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Measure a search's efficiency, with `injections` signals at each of some strengths.

    The strengths are one of `snr`, `h0` and `depth`; by default, five round the plan's target. `noise` is
    "gaussian", fresh for each signal at the data's levels, or "data". The first stage searches only a box round
    each signal unless `full`; `check` repeats that many in full, to compare. Run again with more injections or
    other strengths, it does only the new ones. Writes campaign.json and campaign.html to the folder `out`.
    """
    strengths = {"snr": snr, "h0": h0, "depth": depth}
    draws = {"injections": injections, "noise": noise, "cosi": cosi, "seed": seed}
    asked = validate(strengths | draws | {"full": full, "check": check}, _Request, "campaign")
    began = time.perf_counter()
    problem = as_begun(open_problem(config), None if overwrite else out)
    _refuse_mistakes(problem, asked)
    folder = Path(out)
    reader = Reader(problem)
    if asked.h0:
        check_h0(max(asked.h0), reader.raw(problem.typical_index).whitened.sft_times.sqrt_sn, has_noise=True)
    with start_workers(threads, scheduler) as workers, run_folder.lock(folder), show_progress(progress) as bars:
        with bars.step("Planning"):
            survey = _saved_plan(reader, asked, folder, overwrite)
        trials = _trials(asked, _target(survey))
        run = partial(_recover_all, Search(problem, survey, reader), workers, folder / run_folder.UNITS, bars)
        records = run(trials, in_box=not asked.full)
        repeated = [] if asked.full else run(trials[: asked.check], in_box=False)

        n_stages = max(plan.n_stages for plan in survey.plans)
        planned = attrgetter("detection" if asked.noise == "data" else "gaussian_detection")
        found = {
            "measure": trials[0].measure,
            **asked.model_dump(include={"noise", "cosi", "seed", "full"}),
            "target": _target(survey),
            "planned_efficiency": survey.mean(planned),
            "levels": efficiency_by_strength(records, n_stages),
            **_sensitivity(reader, records),
            "pulls": pull_shares(records),
            "check": agreement(records, repeated),
            "injections": records,
            "warnings": survey.warnings,
            "config": survey.settings,
            "wall_seconds": time.perf_counter() - began,
        }
        return write_study(folder, "campaign", found)


def _refuse_mistakes(problem: Problem, asked: _Request) -> None:
    if problem.listed:
        raise InputError("A list of candidates has no first stage to test. Give the search that made it, with [space].")
    given = [name for name in ("snr", "h0", "depth") if getattr(asked, name)]
    if len(given) > 1 or not (given or problem.config.has_target):
        raise InputError("Give the signals' strengths as exactly one of snr, h0 and depth.")
    if problem.config.search.toplist and not asked.full:
        raise InputError(
            "A top list depends on the whole search, so a box cannot stand for it. Pass --full, or use thresholds."
        )
    if not -1 <= asked.cosi[0] <= asked.cosi[1] <= 1:
        raise InputError(f"cosi is {list(asked.cosi)}. Keep it within -1 to 1.")


def _saved_plan(reader: Reader, asked: _Request, folder: Path, overwrite: bool) -> Survey:
    """Return the plan of the campaign in a folder, which is made and saved if the campaign is new."""
    problem = reader.problem
    inputs = {"settings": problem.settings} | asked.model_dump(include={"noise", "cosi", "seed"})
    outputs = ["campaign.json", "campaign.html"]
    manifest = run_folder.begin(
        folder, inputs, problem.files, outputs, overwrite, lambda: make_survey(problem, True, reader).to_json()
    )
    return Survey.from_json(manifest.made)


def _target(survey: Survey) -> Record:
    return {key: survey.mean(attrgetter(f"config.search.{key}")) for key in ("snr", "depth")}


def _trials(asked: _Request, target: Record) -> list[Trial]:
    """Return the injections, in an order in which the first few already cover every strength."""
    measure, strengths = strengths_to_inject({"snr": asked.snr, "h0": asked.h0, "depth": asked.depth}, target)
    return [
        Trial(asked.seed, measure, strength, number, asked.noise, asked.cosi)
        for number in range(asked.injections)
        for strength in strengths
    ]


def strengths_to_inject(given: dict[Measure, list[float] | None], target: Record) -> tuple[Measure, list[float]]:
    """Return the measure of strength and its rising values: those that were given, or else some round the target."""
    for measure, values in given.items():
        if values:
            return measure, sorted(set(values))
    if target["depth"]:  # at one depth the SNRs are widely spread, so the rise is about twice as broad
        return "depth", sorted(target["depth"] / factor**2 for factor in _AROUND_TARGET)
    return "snr", [(target["snr"] or 0) * factor for factor in _AROUND_TARGET]


def _recover_all(
    search: Search, workers: Workers, folder: Path, bars: Progress, trials: list[Trial], in_box: bool
) -> list[Record]:
    """Return each trial's record, from its file if it was done before."""

    def path(trial: Trial) -> Path:
        return folder / f"{trial.name}-{'box' if in_box else 'full'}.json"

    records = {trial: _saved_record(path(trial)) for trial in trials}
    todo = [trial for trial in trials if not records[trial]]
    if todo:
        advance = bars.bar("Injections" if in_box else "Full searches", len(todo))
        for trial, record in run_trials(search, workers, todo, partial(recover, in_box=in_box)):
            write_text(path(trial), json.dumps({"format_version": VERSION, "record": record}))
            records[trial] = record
            advance(1)
    return list(records.values())


def _saved_record(path: Path) -> Record:
    """Return the record in a file. If that is missing or damaged, return an empty one, so that it is done again."""
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        return stored["record"] if stored["format_version"] == VERSION else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def efficiency_by_strength(records: list[Record], n_stages: int) -> list[Record]:
    """Return, for each strength, the share of its injections that were found and where the rest were lost."""
    places = [f"stage {number + 1}" for number in range(n_stages)] + ["follow-up", "veto"]
    rows = []
    for strength in sorted({record["strength"] for record in records}):
        own = [record for record in records if record["strength"] == strength]
        lost = Counter(record["lost_at"] for record in own)
        recovered = lost[None]
        rows.append(
            {
                "strength": strength,
                "injections": len(own),
                "recovered": recovered,
                "efficiency": recovered / len(own),
                "interval": binomial_interval(recovered, len(own)),
                "lost": {place: lost[place] for place in places},
                "other_detections": sum(record["other_detections"] for record in own),
            }
        )
    return rows


def _sensitivity(reader: Reader, records: list[Record]) -> Record:
    """Fit the efficiency against each signal's SNR, and average it over an isotropic population."""
    snr = np.array([record["snr"] for record in records])
    found = np.array([record["lost_at"] is None for record in records])
    fit = fit_efficiency(snr, found)
    sft_times = reader.raw(reader.problem.typical_index).whitened.sft_times
    if fit is None:
        return {"sqrt_sn": sft_times.sqrt_sn, "fit": None, "sensitivity": {}}
    snrs = np.sqrt(Population.of(sft_times, reader.problem.space).snr_squared_at_unit_depth)
    sensitivity = {f"{share:.0%}": strengths_for(share, fit, snrs, sft_times.sqrt_sn) for share in (0.9, 0.95)}
    return {"sqrt_sn": sft_times.sqrt_sn, "fit": fit[0], "sensitivity": sensitivity}


def strengths_for(efficiency: float, fit: Fit, snrs: np.ndarray, sqrt_sn: float) -> Record:
    """Return the SNR, the depth and the h0 at which that share is found, each with its error.

    `snrs` are those of a population at a depth of 1, which is at h0 = `sqrt_sn`.
    """
    factor, error = strength_at(efficiency, fit, snrs)
    return {
        "snr": strength_at(efficiency, fit, np.ones(1)),
        "depth": (1 / factor, error / factor**2),
        "h0": (sqrt_sn * factor, sqrt_sn * error),
    }


def pull_shares(records: list[Record]) -> Record:
    """Return, for each parameter, the shares of detections that are within 1, 2 and 3 stated errors of the truth."""
    by_name: dict[str, list[float]] = {}
    for record in records:
        for name, pull in (record["pulls"] or {}).items():
            by_name.setdefault(name, []).append(pull)
    summary = {}
    for name, pulls in by_name.items():
        shares = {f"within_{sigmas}_sigma": float(np.mean(np.abs(pulls) < sigmas)) for sigmas in (1, 2, 3)}
        summary[name] = {"count": len(pulls), **shares}
    return summary


def agreement(in_box: list[Record], in_full: list[Record]) -> Record | None:
    """Count the injections by which searches found them. `in_full` repeats the first of `in_box`, or is empty."""
    if not in_full:
        return None
    pairs = zip(in_box, in_full, strict=False)
    counts = Counter((box["lost_at"] is None, full["lost_at"] is None) for box, full in pairs)
    return {
        "both": counts[True, True],
        "box_only": counts[True, False],
        "full_only": counts[False, True],
        "neither": counts[False, False],
    }
