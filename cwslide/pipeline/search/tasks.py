"""The tasks that workers run. Each depends only on its arguments, and returns a record for the journal."""

from dataclasses import dataclass, replace

import numpy as np

from cwslide.cleaning.record import removed
from cwslide.compiling import cpu_time
from cwslide.errors import InputError
from cwslide.pipeline.search.band import Band
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.peaks import BandFollowUp
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.records import BandRecipe, BandResult, CleaningResult
from cwslide.pipeline.search.top_lists import refine_part
from cwslide.pipeline.settings.display import Record
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Seconds


@dataclass(frozen=True)
class PeaksToClassify:
    """What a pass over a band's units leaves for its follow-up."""

    peaks: Candidates
    loudest: list[Candidates]  # each stage's loudest template
    repeatable: tuple[int, ...] = ()  # the units in which the candidate limit bound, if another pass is allowed


def clean_band(search: Search, index: int) -> CleaningResult:
    """Clean a band, and count its units."""
    with search.whole_bands:
        band = search.band(index)
        cleaned = search.clean(band)
    recipe = BandRecipe(index, band.digest, search.count_units(band), cleaned.residual.cleaning)
    return CleaningResult(recipe, cleaned.outliers, cleaned.seconds, cleaned.residual.whitened.sft_times.sqrt_sn)


def search_unit(search: Search, recipe: BandRecipe, number: int, floor: float = -1.0) -> SearchCounts:
    """Take one unit through all the stages. Nothing under `floor` can enter a top list."""
    return search.search_unit(open_band(search, recipe), number, recipe.units, floor)


def refine_top_list(search: Search, recipe: BandRecipe, stage: int, entries: Candidates) -> SearchCounts:
    """Run a later stage round part of a top list."""
    return refine_part(open_band(search, recipe), stage, entries)


def follow_up_band(
    search: Search, recipe: BandRecipe, before: CleaningResult | BandResult, to_classify: PeaksToClassify
) -> tuple[BandResult, SearchCounts]:
    """Classify a band's peaks. `before` is the result of its cleaning, or of its previous pass."""
    with search.whole_bands:
        band = open_band(search, recipe)
        began = cpu_time()
        follow_up = BandFollowUp(band, search.problem.space, search.with_diagnostics)
        earlier_misses = []
        if isinstance(before, CleaningResult):
            follow_up.add_cleaned_sources(before.outliers)
        else:
            follow_up.outliers += before.outliers
            follow_up.unreached += before.unreached
            earlier_misses = [before.loudest] if before.loudest else []
        follow_up.classify(to_classify.peaks, is_repeat=isinstance(before, BandResult))
        has_nothing = not (follow_up.outliers or follow_up.unreached or follow_up.misses)
        if has_nothing and search.with_diagnostics and search.settings.followup:
            follow_up.climb_the_loudest(to_classify.loudest)
    follow_up.counts.stages[-1].seconds = Seconds(total=cpu_time() - began)

    # Searching a unit again can only help if something has been taken out of the data. A band that has more outliers
    # than can be classified is left as it is, so that its disturbances stand.
    can_help = follow_up.band.data is not band.data and not follow_up.counts.disturbances
    repeat = to_classify.repeatable if can_help else ()
    taken_out = _taken_out(search, follow_up.band)
    result = BandResult(
        outliers=tuple(follow_up.outliers),
        unreached=tuple(follow_up.unreached),
        loudest=max([*earlier_misses, *follow_up.misses], key=lambda peak: peak.two_f, default=None),
        blanked=taken_out.pop("lines"),
        removed=taken_out,
        repeat=repeat,
        cleaning=follow_up.band.data.cleaning if repeat else None,
    )
    return result, follow_up.counts


def open_band(search: Search, recipe: BandRecipe) -> Band:
    """Return a band with its cleaning applied, once its data are known to be those that the run began with."""
    band = search.band(recipe.index, recipe.cleaning)
    if band.digest != recipe.digest:
        low, high = band.space.spins[0]
        raise InputError(
            f"The data from {low:g} to {high:g} Hz are not those that this run began with. Restore them on every "
            "machine, or pass --overwrite to start again."
        )
    return band


def _taken_out(search: Search, band: Band) -> Record:
    """Return what a band reports of its cleaning. A strip reports all of its bins, and the sources of its own slice."""
    if not band.whitened.is_slanted:
        return removed(band.data, *_own_range(search, band))
    own = tuple(source for source in band.data.sources if search.problem.band_of(source) == band.index)
    return removed(replace(band.data, sources=own), 0.0, np.inf)


def _own_range(search: Search, band: Band) -> tuple[float, float]:
    """Return the frequencies whose cleaning a band reports. Bands share bins, and each bin counts once."""
    low, high = band.space.spins[0]
    if band.index == 0:
        low = 0.0
    if band.index == len(search.problem.bands) - 1:
        high = np.inf
    return low, high
