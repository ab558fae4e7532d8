"""From a search's settings to its problem: opening the data, and checking that they can serve it."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cwslide.data.catalog import Catalog
from cwslide.data.paths import find_files
from cwslide.errors import InputError, warn
from cwslide.pipeline.datasets.coverage import check_band
from cwslide.pipeline.datasets.dataset import Dataset, catalog_of, open_section, section_of
from cwslide.pipeline.datasets.opening import absolute_from
from cwslide.pipeline.datasets.plausibility import check_age, check_noise_level, doubt_epoch
from cwslide.pipeline.problem.list_problem import problem_of_list
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.problem.pulsars.narrow_band import with_pulsar
from cwslide.pipeline.problem.spin_downs import check_fixed_spin_downs, check_fourth_spin_down, spin_box
from cwslide.pipeline.settings.display import Record, show_duration
from cwslide.pipeline.settings.loading import Config, load
from cwslide.pipeline.settings.search_config import GivenConfig, SearchConfig, SpaceSection
from cwslide.stackslide.bank.space import WHOLE_ALPHA, WHOLE_DELTA, Space


def open_problem(config: Config) -> Problem:
    """Return the problem that a TOML file or a dict of settings describes. In a dict, a Dataset may be [data]."""
    if isinstance(config, Mapping) and isinstance(config.get("data"), Dataset):
        dataset = config["data"]
        settings, folder = load({**config, "data": dataset.settings}, GivenConfig)
        return _problem_of(settings, folder, dataset)
    settings, folder = load(config, GivenConfig)
    paths = find_files(settings.data.files, folder) if settings.data.files else []
    return open_settings(settings, folder, paths)


def open_settings(settings: SearchConfig, folder: Path, paths: list[Path]) -> Problem:
    """Return the problem of some settings, with `paths` as its data files. Other paths are relative to `folder`."""
    dataset = open_section(settings.data.model_copy(update={"files": paths}), folder)
    return _problem_of(settings, folder, dataset)


def _problem_of(settings: SearchConfig, folder: Path, dataset: Dataset) -> Problem:
    """Return the problem of some settings, whose data are open. Its own settings have absolute paths."""
    given: Record = dict(settings) | {"data": section_of(dataset)}
    if settings.candidates:
        given["candidates"] = settings.candidates.with_paths(absolute_from(folder))
    catalog = catalog_of(dataset)
    config = with_pulsar(SearchConfig.model_construct(**given), folder, catalog)
    return make_problem(config, catalog)


def make_problem(config: SearchConfig, catalog: Catalog) -> Problem:
    """Return the problem of searching a catalog, after checking that the data can serve the settings."""
    _check_durations(config, catalog)
    _check_band_width(config.search.band_width, catalog)
    if config.candidates:
        doubt_epoch("ref_time", config.candidates.ref_time, catalog.span)
        problem = problem_of_list(config, catalog)
    else:
        problem = Problem(config, catalog, _space_of(config.space, catalog))
        check_band(catalog, problem.space, problem.doppler)
        check_fixed_spin_downs(problem.space, catalog.span)
        check_fourth_spin_down(config.space, problem.space, problem.duration, config.search.max_coherence)
        _ = problem.preprocessing  # reads the line lists, so that a mistake in one shows now
    check_noise_level(catalog, config.data.sqrt_sn, problem.space.spins[0, 0])
    return problem


def _check_durations(config: SearchConfig, catalog: Catalog) -> None:
    """Catch durations that are too short for these SFTs, as days or hours without their unit are."""
    advice = 'bare number is in seconds, so write days as "10 d".'
    coherence = config.search.max_coherence
    if coherence and coherence < 4 * catalog.t_sft:
        raise InputError(
            f"max_coherence is {coherence:g} s, but must hold at least four SFTs of {catalog.t_sft:g} s. "
            f"Lengthen it; a {advice}"
        )
    for stage in config.stage:
        if stage.start and stage.start < catalog.t_sft:
            warn(f"A stage's start is {show_duration(stage.start)}, which is less than one SFT. A {advice}")


def _check_band_width(band_width: float | None, catalog: Catalog) -> None:
    start, end = catalog.span
    if band_width and band_width * (end - start) < 1:
        raise InputError(
            f"band_width is {band_width:g} Hz, which is finer than the data resolve, {1 / (end - start):.2g} Hz. "
            "Widen it, or leave it out."
        )


def _space_of(section: SpaceSection, catalog: Catalog) -> Space:
    """Return the space of [space]. By default, `ref_time` is the middle of the data, and the sky is whole."""
    start, end = catalog.span
    doubt_epoch("ref_time", section.ref_time, catalog.span)
    if section.tau_min:
        check_age(section.tau_min, catalog.span)
    alpha = section.alpha or WHOLE_ALPHA
    if alpha[1] - alpha[0] > 2 * np.pi - 0.01:  # a whole turn, typed as [0, 6.28]
        alpha = WHOLE_ALPHA
    orbit = None
    if section.asini and section.tasc:
        doubt_epoch("tasc", section.tasc[0], catalog.span)
        ecc, argp = section.shape
        orbit = np.array([section.asini, section.period, section.tasc, (ecc, ecc), (argp, argp)], float)
    ref_time = (start + end) / 2 if section.ref_time is None else section.ref_time
    spins = spin_box(section, section.freq, end - start)
    return Space(spins, ref_time, alpha, section.delta or WHOLE_DELTA, orbit, section.wedge, bool(section.pulsar))
