"""From `[space] file` and `width` to the ordinary settings of a search round a known pulsar.

The settings that result hold every number, so a saved plan or a finished run no longer needs the .par file.
"""

import math
from pathlib import Path

import numpy as np
from scipy import special

from cwslide.data.catalog import Catalog
from cwslide.errors import InputError
from cwslide.pipeline.problem.pulsars.solution import TimingSolution
from cwslide.pipeline.problem.pulsars.unmodelled import Unmodelled, check_keys
from cwslide.pipeline.settings.display import Record, show_duration
from cwslide.pipeline.settings.loading import validate
from cwslide.pipeline.settings.readers.par_files import doubt_time_scale
from cwslide.pipeline.settings.readers.source_files import read_pulsar
from cwslide.pipeline.settings.search_config import SearchConfig, SearchSection
from cwslide.pipeline.settings.space_config import GivenSpace, SpaceSection
from cwslide.pipeline.settings.stage_config import StageSection
from cwslide.signals.geometry import angles, locate
from cwslide.signals.orbit import ORBIT
from cwslide.signals.source import SPINS


def with_pulsar(config: SearchConfig, folder: Path, catalog: Catalog) -> SearchConfig:
    """Return the settings with any .par file of [space], whose path is relative to `folder`, turned into ranges.

    A space of one template gets the one stage that it needs, unless stages are given.
    """
    given = config.space
    if not isinstance(given, GivenSpace):
        return config
    if not given.file:
        return config.model_copy(update={"space": given.without_file()})

    solution = TimingSolution(read_pulsar(folder / given.file))
    doubt_time_scale(solution.par)
    config = config.model_copy(update={"space": pulsar_space(given, solution, catalog)})
    if config.stage or not given.is_one_template:
        return config
    start, end = catalog.span
    stage = coherent_stage(end - start, config.search)
    search = config.search.model_copy(update={"budget": None, "sharing": None, "stages": None})  # nothing to choose
    return config.model_copy(update={"stage": [stage], "search": search})


def coherent_stage(duration: float, search: SearchSection) -> StageSection:
    """Return the longest segments that are allowed. Their threshold is half of the last one, which so decides alone."""
    segments = math.ceil(duration / (search.max_coherence or duration))
    final = search.final_threshold or float(special.chdtri(4 * segments, search.false_alarm))
    threshold = round(final / 2, 3)
    return StageSection(segments=segments, segment_length=duration / segments, method="dirichlet", threshold=threshold)


def spin_ranges(spins: np.ndarray, width: float, given: GivenSpace) -> np.ndarray:
    """Return the ranges [4, (low, high)] of the spins: each one's value +- `width` of it, unless a range is given."""
    ranges = spins[:, None] + width * np.outer(np.abs(spins), [-1, 1])
    for order, name in enumerate(SPINS):
        if getattr(given, name):
            ranges[order] = getattr(given, name)
    return ranges


def pulsar_space(given: GivenSpace, solution: TimingSolution, catalog: Catalog) -> SpaceSection:
    """Return the space round a timing solution, carried to the data. Refuse one that no template would follow."""
    unknown = check_keys(solution.par)
    start, end = catalog.span
    middle = (start + end) / 2
    ref_time = middle if given.ref_time is None else given.ref_time
    spins = solution.spins_at(ref_time, start)[:4]
    if not spins[0] > 0:
        raise InputError(
            f"{solution.par.path} gives the wave a frequency of {spins[0]:.3g} Hz at GPS {ref_time:.0f}, which is "
            f"{show_duration(abs(ref_time - solution.epoch('PEPOCH')))} from its PEPOCH. Check that, F0 and F1."
        )
    width = given.width or 0.0
    ranges = spin_ranges(spins, width, given)
    alpha, delta = angles(solution.direction_at(np.array([middle]))[0])

    space: Record = {"alpha": float(alpha), "delta": float(delta), "ref_time": ref_time}
    space |= {name: ends for name, ends in zip(SPINS, ranges.tolist(), strict=True) if any(ends)}
    freq, f1dot = solution.spins_at(middle, start)[:2].tolist()
    pulsar: Record = {"name": solution.name, "freq": freq, "f1dot": f1dot, "width": width}
    pulsar["distance"] = solution.distance
    if solution.is_binary:
        orbit = dict(zip(ORBIT, solution.orbit_at(np.array([middle]))[0].tolist(), strict=True))
        pulsar |= {"ecc": orbit.pop("ecc"), "argp": orbit.pop("argp")}
        space |= orbit
    validate(space | {"pulsar": pulsar}, SpaceSection, str(solution.par.path))  # before its phase is worked out

    gps = sample_times(catalog)
    header = catalog.headers[0]
    position = locate(header.detector, gps, header.ephemeris).position
    unmodelled = Unmodelled(solution, catalog.span, ref_time, gps, position)
    check_loss(unmodelled, spins, given)
    pulsar["unmodelled"] = [
        *loss_notes(unmodelled, np.ptp(ranges, axis=1) / 2),
        *validity_notes(solution, catalog.span),
    ]
    if unknown:
        names = ", ".join(unknown[:8])
        pulsar["unmodelled"].append(f"cwslide does not know {names} in the .par file, and ignores that. Check it.")
    return SpaceSection.model_validate(space | {"pulsar": pulsar})


def sample_times(catalog: Catalog, most: int = 4000) -> np.ndarray:
    """Return the GPS times of the middles of the SFTs, or of a seeded sample that cannot fall in with an orbit."""
    gps = np.concatenate([header.start for header in catalog.headers]) + catalog.t_sft / 2
    return np.sort(np.random.default_rng(0).permutation(gps)[:most])


def check_loss(unmodelled: Unmodelled, spins: np.ndarray, given: GivenSpace) -> None:
    """Refuse a solution whose unmodelled terms cost over `max_loss` of 2F, and name a width that would do, if any."""

    def half_widths(width: float) -> np.ndarray:
        return np.ptp(spin_ranges(spins, width, given), axis=1) / 2

    own = half_widths(given.width or 0.0)
    loss = unmodelled.total_loss(own)
    if loss <= given.max_loss:
        return
    worst = next(iter(unmodelled.losses(own)))
    cure = "Search a shorter stretch of the data"
    if worst.startswith("the glitch"):
        cure = "Search the data before it and those after it apart"
    wider = "give the spin-downs ranges of their own"
    for width in 10.0 ** np.arange(-12, 0):
        if unmodelled.total_loss(half_widths(width)) <= given.max_loss:
            wider = f"give width = {width:.0e} or more"
            break
    raise InputError(
        f"{unmodelled.solution.par.path}: the search would lose {loss:.0%} of the signal's 2F, chiefly to {worst}, "
        f"which cwslide does not model. {cure}, or {wider}. To search at that loss, raise [space] max_loss from "
        f"{given.max_loss:g}."
    )


def loss_notes(unmodelled: Unmodelled, half_widths: np.ndarray) -> list[str]:
    """Return sentences on the solution's glitches outside the data, and on what its unmodelled terms cost."""
    notes = []
    start, end = unmodelled.span
    for glitch in unmodelled.solution.glitches:
        if glitch.epoch <= start:
            notes.append(f"The glitch at GPS {glitch.epoch:.0f} is before the data. Its lasting steps are included.")
        elif glitch.epoch >= end:
            notes.append(f"The glitch at GPS {glitch.epoch:.0f} is after the data, and does not matter.")
    losses = unmodelled.losses(half_widths)
    if losses:
        listed = "; ".join(f"{name} ({_percent(share)})" for name, share in losses.items())
        notes.append(
            f"The templates leave out these terms of the .par file, each at a cost in 2F: {listed}. "
            f"Together they cost {_percent(unmodelled.total_loss(half_widths))}, which upper limits do not allow for."
        )
    return notes


def _percent(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{share:.1%}"


def validity_notes(solution: TimingSolution, span: tuple[float, float]) -> list[str]:
    """Return a sentence if the data reach beyond the times, START to FINISH, that the solution was fitted to."""
    beyond = 0.0
    if solution.par.get("START", default=0.0):
        beyond = max(beyond, solution.epoch("START") - span[0])
    if solution.par.get("FINISH", default=0.0):
        beyond = max(beyond, span[1] - solution.epoch("FINISH"))
    if not beyond:
        return []
    return [
        f"The data reach {show_duration(beyond)} beyond the times that the .par file was fitted to. The pulsar may "
        "have drifted from its solution there, so give a width that allows for that."
    ]
