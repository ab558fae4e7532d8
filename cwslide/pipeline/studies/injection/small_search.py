"""The search of one band of injected data. It is the same driver as any search's, run in memory and in one thread."""

from collections.abc import Callable
from typing import NamedTuple

from cwslide.cleaning.clean import Cleaned
from cwslide.followup.classifier import Outlier
from cwslide.followup.residual import Cleaning
from cwslide.pipeline.execution.workers import this_thread
from cwslide.pipeline.problem.reader import clean_for
from cwslide.pipeline.search.band import Band
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.driver import Driver
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.records import BandResult
from cwslide.pipeline.search.run_state import RunState
from cwslide.pipeline.search.unit import search_unit
from cwslide.stackslide.engine import Outcome

FirstStage = Callable[[Band], Outcome]  # searches a small region of a band's cleaned data


class Found(NamedTuple):
    """What the search of an injected band found."""

    result: BandResult
    counts: SearchCounts
    cleaned: Band  # as the stages searched it

    @property
    def detections(self) -> list[Outlier]:
        """The outliers that are sources in the space."""
        return [outlier for outlier in self.result.outliers if outlier.is_detection]


def search_injected(
    search: Search,
    injected: Band,
    first_stage: FirstStage | None = None,
    with_diagnostics: bool = False,
    most: int | None = None,
) -> Found:
    """Run the driver on a band whose raw data have been replaced.

    The whole band is cleaned, as in any search. With a `first_stage`, only its small region is then searched, and with
    `most`, only that many of each stage's candidates are followed.
    """
    small = InjectedSearch(search, injected, first_stage, most)
    small.with_diagnostics = with_diagnostics
    state = RunState(small)
    with this_thread() as workers:
        Driver(small, workers, state).run([injected.index])
    counts = state.closed_totals()[small.tiers[injected.index]]
    cleaned = small.band(injected.index, state.cleaned[injected.index].recipe.cleaning)
    small.forget()
    return Found(state.final(injected.index)[0], counts, cleaned)


class InjectedSearch(Search):
    """A search whose one band is given in memory, and whose one unit may be a small region."""

    def __init__(self, search: Search, injected: Band, first_stage: FirstStage | None, most: int | None = None) -> None:
        super().__init__(search.problem, search.survey)
        self._injected = injected
        self._first_stage = first_stage
        self._most = most
        self._bands = {Cleaning(): injected}  # by their cleaning

    def band(self, index: int, cleaning: Cleaning | None = None) -> Band:
        """Return the injected band, with a cleaning applied."""
        cleaning = cleaning or Cleaning()
        if cleaning not in self._bands:
            self._bands[cleaning] = self._injected.with_data(self._injected.data.cleaned_as(cleaning))
        return self._bands[cleaning]

    def forget(self) -> None:
        """Let go of the injected data. Its caches refer back to it, so it may itself outlive many more injections."""
        self._bands.clear()
        del self._injected, self._first_stage

    def clean(self, band: Band) -> Cleaned:
        """Clean the injected data, so that a source that cleaning would remove is lost."""
        cleaned = clean_for(self.problem, band.space, band.data)
        self._bands[cleaned.residual.cleaning] = band.with_data(cleaned.residual)
        return cleaned

    def count_units(self, band: Band, size: float | None = None) -> int:
        """Return 1 for a small region, and otherwise the whole search's number."""
        return 1 if self._first_stage else super().count_units(band, size)

    def search_unit(self, band: Band, number: int, count: int, floor: float = -1.0) -> SearchCounts:
        """Take the small region, or a unit of the whole band, through the stages."""
        if not self._first_stage:
            return super().search_unit(band, number, count, floor)
        counts = search_unit(band, [self._first_stage(band)], self.record_limit, self._most)
        if self._most:  # a first try leaves candidates out on purpose, so no further pass is made for them
            counts.disturbances = []
        return counts
