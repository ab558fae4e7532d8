"""Going on with a run that an earlier release began, and above all with a follow-up of release 0.2.0.

Its saved work is known by the numbers of its bands and units, so the regions and clusters must stay as they were.
This module holds that release's rules where they differ from today's, and nothing else uses them.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from cwslide.data.catalog import Catalog
from cwslide.pipeline.execution import run_folder
from cwslide.pipeline.problem import candidate_list
from cwslide.pipeline.problem.list_problem import users_space
from cwslide.pipeline.problem.lists import times
from cwslide.pipeline.problem.lists.first_search import FirstSearch, first_search_of
from cwslide.pipeline.problem.lists.regions import first_search_regions
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.settings.candidates_config import CandidatesSection
from cwslide.pipeline.settings.readers.candidates.formats import read_candidates
from cwslide.pipeline.settings.readers.candidates.listing import GridSteps, Listing, Range
from cwslide.pipeline.settings.search_config import SpaceSection

_NOTE = (
    "Release 0.2.0 began this run, so it keeps that release's regions and thresholds. Those could hold a parameter "
    "fixed, or take these data for independent, without cause. Pass --overwrite to follow the list afresh."
)


def as_begun(problem: Problem, folder: str | Path | None) -> Problem:
    """Return the problem as it was set up by the release that began the run in `folder`, if there is a run.

    Up to version 3 of the folder, bands were never sliced. Up to version 2, a list had release 0.2.0's regions.
    """
    if not folder or not Path(folder, run_folder.MANIFEST).exists():
        return problem
    manifest = run_folder.read_manifest(Path(folder))
    if manifest.format_version <= 3:
        problem = replace(problem, is_level_only=True)
    section = problem.config.candidates
    saved = manifest.inputs.get("settings", {})
    if section is None or manifest.format_version > 2 or "candidates" not in saved or section.columns:
        return problem
    return _as_released(problem, section, SpaceSection.model_validate(saved["space"]))


def _as_released(problem: Problem, section: CandidatesSection, saved_space: SpaceSection) -> Problem:
    """Return the problem with that release's regions, which it did not widen to the data's errors."""
    catalog = problem.catalog
    listing = _as_read(section)
    first = _as_understood(first_search_of(listing, section, saved_space, catalog), section, catalog)
    space = candidate_list.space_of(first)
    space = candidate_list.with_orbit_margins(first, space, lambda box: first_search_regions(first, box, catalog)[0])
    (origin,) = first_search_regions(first, space, catalog)
    listed, space = candidate_list.clustered(first, origin, space, candidate_list.spin_margins(first, origin, space))

    is_stand_in = users_space(problem.config, read_candidates(section.paths, section.stage), catalog) is None
    as_saved = {
        "space": saved_space if is_stand_in else problem.config.space,
        "candidates": section.model_copy(update={"columns": None}),
    }
    return replace(problem, config=problem.config.model_copy(update=as_saved), space=space, listed=listed)


def _as_read(section: CandidatesSection) -> Listing:
    """Return the first top list of the file, ranked by its first statistic, with its grid as that release took it."""
    titles = read_candidates(section.paths, section.stage).meanings
    statistics = [
        title
        for title in titles
        if re.fullmatch(r"statistic|log10bsgl.*|(sum|mean|coh)?(2|two)f|<2f>", re.sub(r"[\s_]", "", title.lower()))
    ]
    listing = read_candidates(section.paths, section.stage, {"statistic": statistics[0]} if statistics else {})
    rows = listing.parts[0].rows
    columns = {name: values[:rows] for name, values in listing.columns.items() if statistics or name != "statistic"}
    return replace(listing, columns=columns, parts=listing.parts[:1], grids=tuple(map(_grid, listing.grids)))


def _grid(grid: GridSteps) -> GridSteps:
    """Return HierarchSearchGCT's grid with no refinement unless that was set, and with its -m unread."""
    steps = (grid.spins[0], grid.spins[1] / (grid.refinements[0] or 1))
    return GridSteps(steps, sky=np.inf if grid.mismatch else grid.sky)


def _as_understood(first: FirstSearch, section: CandidatesSection, catalog: Catalog) -> FirstSearch:
    """Return the search with its fixed parameters guessed from the rows, and its span from its reference time."""
    settings = first.settings
    refined = [name for name, (low, high) in first.box.items() if low < high or name not in first.ranges]
    is_directed = len(first.candidates) > 1 and not settings.sky
    if settings.freq:
        is_directed = settings.sky == 0
    if "asini" not in first.box and (not is_directed or np.ptp(first.candidates.sky, axis=0).any()):
        refined.append("sky")
    first = replace(first, refined=tuple(refined), notes=(_NOTE,))
    if settings.freq:
        return replace(first, is_independent=times.is_independent(section, settings.span, catalog.span))
    span = _span(first, catalog.span)
    return replace(
        first,
        placements=(np.array([span]),),
        is_independent=times.is_independent(section, span, catalog.span),
    )


def _span(first: FirstSearch, data_span: Range) -> Range:
    """Return the stated span; or these data's, if the segments about fill them; or else one round ref_time."""
    settings = first.settings
    count = settings.segments
    if count is None and first.listing.stacking and first.listing.stacking.most > 1:
        count = first.listing.stacking.most
    if settings.span or count is None:
        return settings.span or data_span
    start, end = data_span
    duration = count * (settings.segment_length or 0.0)
    if start <= first.ref_time <= end and duration > 0.7 * (end - start):
        return data_span
    return first.ref_time - duration / 2, first.ref_time + duration / 2
