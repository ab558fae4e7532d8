"""From a search's settings to its problem: opening the data, and checking that they can serve it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cwslide.data.catalog import Catalog, open_catalog
from cwslide.data.paths import find_files
from cwslide.errors import InputError
from cwslide.pipeline.datasets.coverage import check_band
from cwslide.pipeline.datasets.on_demand import open_simulation
from cwslide.pipeline.planning.listed import open_listed
from cwslide.pipeline.planning.problem import Problem, spin_box
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.loading import Config, load, validate
from cwslide.pipeline.settings.search_config import GivenConfig, SearchConfig, SpaceSection
from cwslide.signals.orbit import ORBIT
from cwslide.signals.source import SPINS
from cwslide.stackslide.space import WHOLE_ALPHA, WHOLE_DELTA, Space


def open_problem(config: Config) -> Problem:
    settings, folder = load(config, GivenConfig)
    return open_settings(settings, folder, find_files(settings.data.files, folder) if settings.data.files else [])


def open_settings(settings: SearchConfig, folder: Path, paths: list[Path]) -> Problem:
    """`paths` are the data files, and any other path in the settings is relative to `folder`."""
    data = settings.data.model_copy(update={"files": paths}).with_paths(lambda name: str((folder / name).resolve()))
    catalog = open_simulation(Path(data.simulation)) if data.simulation else open_catalog(paths)
    given: Record = dict(settings) | {"data": data}
    if listed := settings.candidates:
        given["candidates"] = listed.model_copy(update={"file": str((folder / listed.file).resolve())})
    return pose(SearchConfig.model_construct(**given), catalog.with_window(data.window))


def pose(config: SearchConfig, catalog: Catalog) -> Problem:
    """Check that the data can serve the search."""
    if (cap := config.search.max_coherence) and cap < 4 * catalog.t_sft:
        raise InputError(
            f"max_coherence is {cap:g} s, but must hold at least four SFTs of {catalog.t_sft:g} s. Lengthen it; a bare "
            'number is in seconds, so write days as "10 d".'
        )
    if config.candidates:
        return _pose_listed(config, catalog)
    section, (start, end) = config.space, catalog.span
    alpha = section.alpha or WHOLE_ALPHA
    space = Space(
        spin_box(section, section.freq, end - start),
        (start + end) / 2 if section.ref_time is None else section.ref_time,
        WHOLE_ALPHA if alpha[1] - alpha[0] > 2 * np.pi - 0.01 else alpha,
        section.delta or WHOLE_DELTA,
        np.array([section.asini, section.period, section.tasc, (0, 0), (0, 0)], float) if section.asini else None,
    )
    problem = Problem(config, catalog, space)
    check_band(catalog, space, problem.doppler)
    _ = problem.treatment  # reads the line lists, so that a mistake in one shows now
    return problem


def _pose_listed(config: SearchConfig, catalog: Catalog) -> Problem:
    """Every stage is then a later one, and by default dismisses no more than those do."""
    assert config.candidates
    listed, space = open_listed(config.candidates, config.space, catalog)
    ranges = dict(zip(SPINS, (space.spins - np.outer(listed.margins, [-1, 1])).tolist(), strict=True))
    search = config.search
    if "first_dismissal" not in search.model_fields_set:
        search = search.model_copy(update={"first_dismissal": search.later_dismissal})
    if space.orbit is not None:
        ranges |= {"alpha": space.alpha, "delta": space.delta} | dict(
            zip(ORBIT, space.orbit[:3].tolist(), strict=False)
        )
    section = config.space or validate(
        {name: sorted(ends) for name, ends in ranges.items()}, SpaceSection, config.candidates.file
    )
    problem = Problem(config.model_copy(update={"space": section, "search": search}), catalog, space, listed=listed)
    for block in (problem.blocks[0], problem.blocks[-1]):
        check_band(catalog, replace(block, spins=block.spins - np.outer(listed.margins, [-1, 1])), problem.doppler)
    _ = problem.treatment
    return problem
