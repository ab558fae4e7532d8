"""What is known of the search that made a list: from the user, or else from the list's own record.

Nothing is taken as fixed because the rows happen to share a value.
"""

from dataclasses import dataclass

import numpy as np

from cwslide.data.catalog import Catalog
from cwslide.errors import InputError
from cwslide.pipeline.problem.lists import parameters, times
from cwslide.pipeline.problem.lists.parameters import Columns
from cwslide.pipeline.settings.candidates_config import CandidatesSection
from cwslide.pipeline.settings.display import Record
from cwslide.pipeline.settings.loading import validate
from cwslide.pipeline.settings.readers.candidates.listing import Listing, Range, carry_ranges, hull
from cwslide.pipeline.settings.search_config import SpaceSection
from cwslide.signals.orbit import ORBIT
from cwslide.signals.source import SPINS, spin_shift
from cwslide.stackslide.candidates import Candidates


@dataclass(frozen=True)
class FirstSearch:
    """A list of candidates, and the search that made it. All spins hold at `ref_time`."""

    listing: Listing
    settings: CandidatesSection  # the user's, filled in from the file
    ref_time: float
    candidates: Candidates  # in the file's order
    direction: tuple[float, float]  # the first candidate's alpha and delta
    ranges: dict[str, Range]  # that it is known to have covered
    refined: tuple[str, ...]  # of the spins, "sky", asini, period and tasc
    placements: tuple[np.ndarray, ...]  # of its segments, GPS [segment, (start, end)]; several if that is in doubt
    is_independent: bool  # of these data
    notes: tuple[str, ...]  # on what had to be assumed

    @property
    def box(self) -> dict[str, Range]:
        """The range of each spin and orbital parameter that holds the candidates, and all that was covered."""
        return box_of(self.candidates, self.ranges)


def first_search_of(
    listing: Listing, section: CandidatesSection, searched: SpaceSection | None, catalog: Catalog
) -> FirstSearch:
    """Return what the list and the settings tell. `searched` is the user's [space], if there is one."""
    columns = parameters.with_direction(listing, searched)
    ref_time = reference_time(listing, section, catalog)
    told = listing.settings | {"ref_time": ref_time}
    if section.freq or not section.segment_length:
        told |= widths_of_errors(columns, ref_time)
    settings = validate(told | section.model_dump(exclude_none=True), CandidatesSection, listing.name)
    ranges = known_ranges(listing, searched, ref_time)
    candidates = parameters.candidates_of(listing, columns, ref_time, ranges.get("tasc"))

    is_directed = listing.is_directed or is_one_direction(searched)
    refined = refined_parameters(candidates, set(columns), settings, ranges, is_directed)
    notes = _notes_on_parameters(columns, refined)
    notes += _check_region(listing, columns, settings, refined)
    is_independent = times.is_independent(section, listing.data_span, catalog.span)
    placements: list[np.ndarray] = []
    if not settings.freq:
        placements = times.placements(listing, settings, catalog, is_independent)
        notes += times.notes(listing, settings, catalog, is_independent)
    direction = (float(columns["alpha"][0]), float(columns["delta"][0]))
    return FirstSearch(
        listing,
        settings,
        ref_time,
        candidates,
        direction,
        ranges,
        refined,
        tuple(placements),
        is_independent,
        (*notes,),
    )


def reference_time(listing: Listing, section: CandidatesSection, catalog: Catalog) -> float:
    """Return the GPS time at which the results give their spins: the user's, or else the file's."""
    if section.ref_time is not None:
        return section.ref_time
    if "ref_time" in listing.settings:
        return listing.settings["ref_time"]
    if "ref_time" in listing.columns:
        return float(np.median(listing.columns["ref_time"]))
    hint = ""
    stacks = times.stacks_of(listing.stacking, catalog) if listing.stacking else np.zeros(0)
    if len(stacks):
        middle = (stacks.min() + stacks.max()) / 2
        hint = f" Without --refTime, HierarchSearchGCT takes the middle of its SFTs; for these, that is {middle:.1f}."
    raise InputError(
        f"{listing.name} does not give the time at which its frequencies hold. Add ref_time to [candidates].{hint}"
    )


def widths_of_errors(columns: Columns, ref_time: float, sigmas: float = 5.0) -> Record:
    """Return half-widths of that many `sigmas`, for the parameters whose errors a list gives. The widest row counts."""
    if not np.any(columns.get("freq_error", 0)):
        return {}
    errors = {name.removesuffix("_error"): values for name, values in columns.items() if name.endswith("_error")}
    if "tp" in errors:
        errors.setdefault("tasc", errors["tp"])
    spin_errors = np.column_stack([errors.get(name, np.zeros_like(errors["freq"])) for name in SPINS])
    growth = np.abs(spin_shift(ref_time - columns.get("ref_time", ref_time)))
    spin_errors = np.einsum("...ij,...j->...i", growth, spin_errors)
    errors |= {name: spin_errors[:, order] for order, name in enumerate(SPINS) if name in errors}
    widths = {name: sigmas * float(errors[name].max()) for name in (*SPINS, *ORBIT[:3]) if name in errors}
    if "alpha" in errors and "delta" in errors:
        angle = np.hypot(errors["alpha"] * np.cos(columns["delta"]), errors["delta"])
        widths["sky"] = min(sigmas * float(angle.max()), 2.0)  # the chord across the whole sky
    return widths


def known_ranges(listing: Listing, searched: SpaceSection | None, ref_time: float) -> dict[str, Range]:
    """Return the ranges, at `ref_time`, that the file or the user's [space] says were searched."""
    told = carry_ranges(listing.ranges, ref_time - listing.settings.get("ref_time", ref_time))
    if searched is None:
        return told
    given = {name: getattr(searched, name) for name in (*SPINS, *ORBIT[:3]) if getattr(searched, name)}
    if searched.wedge:
        given |= {name: (low, high) for name, (low, high) in zip(SPINS, searched.wedge_box(searched.freq), strict=True)}
    elif searched.tau_min:
        given["f1dot"] = (-searched.freq[1] / searched.tau_min, 0.0)
    given = carry_ranges(given, ref_time - (searched.ref_time or ref_time))
    return {name: hull([told.get(name, ()), given.get(name, ())]) for name in told | given}


def is_one_direction(searched: SpaceSection | None) -> bool:
    """Return whether a [space] has one value each for alpha and delta."""
    if searched is None or searched.alpha is None or searched.delta is None:
        return False
    return searched.alpha[0] == searched.alpha[1] and searched.delta[0] == searched.delta[1]


def box_of(candidates: Candidates, ranges: dict[str, Range]) -> dict[str, Range]:
    """Return the range of each spin, and of any asini, period and tasc, that holds the candidates and `ranges`."""
    values = dict(zip(SPINS, candidates.spins.T, strict=True))
    values |= dict(zip(ORBIT[:3], candidates.place.T[3:], strict=False))
    return {name: hull([(own.min(), own.max()), ranges.get(name, ())]) for name, own in values.items()}


def refined_parameters(
    candidates: Candidates, given: set[str], settings: CandidatesSection, ranges: dict[str, Range], is_directed: bool
) -> tuple[str, ...]:
    """Return the parameters that are searched round each candidate.

    They are all that the list has `given`, less those with a half-width of zero or a known range of one value.
    Even such a one is refined if the rows do not all have that value.
    """
    refined = []
    of_rows = box_of(candidates, {})
    for name, (low, high) in box_of(candidates, ranges).items():
        half_width = getattr(settings, name)
        is_given = name in given or name in ORBIT
        if half_width is not None:
            is_refined = half_width > 0 or np.ptp(of_rows[name]) > 0
        else:
            is_refined = low < high or (is_given and name not in ranges)
        if is_refined or name == "freq":
            refined.append(name)
    is_binary = candidates.place.shape[1] > 3
    is_sky_fixed = is_directed if settings.sky is None else settings.sky == 0
    if not is_binary and (not is_sky_fixed or np.ptp(candidates.sky, axis=0).any()):
        refined.append("sky")
    return tuple(refined)


def _check_region(
    listing: Listing, columns: Columns, settings: CandidatesSection, refined: tuple[str, ...]
) -> list[str]:
    """Refuse settings that do not say how far a source may be from its candidate. Return notes on what they leave."""
    has_lattice = settings.segment_length and (settings.mismatch or listing.grids)
    if has_lattice and not settings.freq:
        return []
    unstated = [name for name in refined if getattr(settings, name) is None]
    zeros = [name for name in unstated if name in SPINS and not np.any(columns.get(name, 0))]
    missing = [name for name in unstated if name not in zeros]
    if missing:
        raise InputError(
            f"{listing.name} does not tell how far a source may be from its candidate. In [candidates], give the "
            f"half-widths {', '.join(missing)}; or else the segment_length and mismatch of the search that made it."
        )
    return [
        f"No half-width is given for {name}, which is zero in the list, so it is refined only within these data's "
        "errors. Give one, or 0 to hold it."
        for name in zeros
    ]


def _notes_on_parameters(columns: Columns, refined: tuple[str, ...], tolerable_loss: float = 0.1) -> list[str]:
    notes = []
    if "f1dot" not in columns and "f1dot" not in refined:
        notes.append("The list gives no f1dot, so that is held at zero.")
    loss = parameters.eccentricity_loss(columns)
    if loss > tolerable_loss:
        notes.append(
            f"The list's orbits are eccentric, but are followed as circular until the last fit. That misses up to "
            f"{loss:.0%} of a source's coherent 2F, so one that is not loud may be lost."
        )
    return notes
