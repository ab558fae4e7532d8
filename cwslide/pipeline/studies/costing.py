"""`plan`: a search's stages and forecast."""

from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from cwslide.data.output import refuse_existing
from cwslide.pipeline.planning.cost.calibration import timings_for
from cwslide.pipeline.planning.description import describe, save_config
from cwslide.pipeline.planning.survey import make_survey, tiers_of
from cwslide.pipeline.problem.inputs import open_problem
from cwslide.pipeline.problem.reader import Reader
from cwslide.pipeline.search.following import search_of
from cwslide.pipeline.settings.loading import Config
from cwslide.pipeline.studies.pilot import run_pilot


def plan(
    config: Config,
    out: str | Path | None = None,
    *,
    pilot: bool = False,
    overwrite: bool = False,
    recalibrate: bool = False,
) -> dict[str, Any]:
    """Choose whatever a search's settings leave open, and forecast the search without running it.

    `out` names a TOML file for the plan, which `search` runs as it stands. A survey's plots go beside it, in an HTML
    file. `pilot` also runs a random sample of the search's units, for about a minute, to measure its cost.
    """
    if out:
        refuse_existing(Path(out), overwrite)
    problem = open_problem(config)
    if out and len(tiers_of(problem.config)) > 1:
        refuse_existing(Path(out).with_suffix(".html"), overwrite)
    with threadpool_limits(1):
        timings = timings_for(problem, recalibrate)
        reader = Reader(problem)
        survey = make_survey(problem, thorough=True, reader=reader)
        if out:
            save_config(Path(out), survey.config)
        found = describe(problem, survey, timings)
        if pilot:
            found["pilot"] = run_pilot(search_of(problem, survey, reader), timings)
        return found
