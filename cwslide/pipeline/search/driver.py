"""The driver of every search, and of every injection. It hands tasks to the workers, and redoes no saved work."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cwslide.followup.maximise.frame import template_of
from cwslide.pipeline.execution.progress import Progress
from cwslide.pipeline.execution.tasks import Shared, Workers
from cwslide.pipeline.search import tasks, top_lists
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.run_state import RunState
from cwslide.stackslide.candidates import Candidates, loudest

MOST_PASSES = 3  # searches of one unit, with the first. Taking out a loud source can reveal a weaker one.


@dataclass
class Driver:
    """Runs a planned search. Resuming one is running it again, with the state that its journals hold."""

    search: Search
    workers: Workers
    state: RunState
    progress: Progress = field(default_factory=Progress)

    def run(self, bands: Sequence[int]) -> None:
        """Search those bands from their raw data to their results."""
        self.clean(bands)  # take out glitches, lines and loud sources
        self.search_units(bands)  # sweep, cluster, refine, cluster, ..., search coherently: see unit.py
        self.refine_top_lists()  # only with a `toplist`, whose later stages wait for the whole of the first
        self.finish(bands)

    def finish(self, bands: Sequence[int]) -> None:
        """Classify the peaks of bands that have been searched, and search again where the candidate limit bound."""
        for _ in range(MOST_PASSES):
            bands = [band for band in bands if not self.state.is_finished(band)]
            self.search_units(bands)  # those where the limit bound, now that its cause has been taken out
            self.classify_peaks(bands)  # climb each peak, veto or fit it, and take it out: see peaks.py

    def clean(self, bands: Iterable[int]) -> None:
        """Clean each of those bands."""
        todo = [(band, self.shared.task(tasks.clean_band, band)) for band in bands if band not in self.state.cleaned]
        advance = self.progress.bar("Cleaning", len(todo))
        for _, result in self.workers.run(todo):
            self.state.save_cleaning(result)
            advance(1)

    def search_units(self, bands: Sequence[int], units_of: Callable[[int], np.ndarray] | None = None) -> None:
        """Search the units that those bands are missing, or only those that `units_of` gives for each."""
        units_of = units_of or self.state.missing

        def todo() -> Iterator[tuple[tuple[int, int], Callable[[], SearchCounts]]]:
            for band in bands:
                recipe = self.state.recipe_of(band)
                for unit in units_of(band).tolist():
                    yield (band, unit), self.shared.task(tasks.search_unit, recipe, unit, self._top_list_floor())

        for _ in range(MOST_PASSES):  # once, unless damaged records have left gaps in several passes
            count = sum(len(units_of(band)) for band in bands)
            if not count:
                return
            advance = self.progress.bar("Searching", count)
            for (band, unit), counts in self.workers.run(todo()):
                self.state.save_unit(band, unit, counts)
                advance(1)

    def refine_top_lists(self) -> None:
        """Run each later stage round the top list of the one before, if the search has top lists."""
        if not self.search.settings.toplist:
            return
        totals = self.state.totals[0].stages
        for stage in range(1, len(totals)):
            todo = []
            for band, part, entries in top_lists.parts_of(self.search.problem, totals[stage - 1].kept.sorted()):
                if self._is_open(band) and not self.state.has_top_list_part(band, stage, part):
                    task = self.shared.task(tasks.refine_top_list, self.state.recipe_of(band), stage, entries)
                    todo.append(((band, part), task))
            advance = self.progress.bar(f"Stage {stage + 1}", len(todo))
            for (band, part), counts in self.workers.run(todo):
                self.state.save_top_list_part(band, stage, part, counts)
                advance(1)

    def classify_peaks(self, bands: Sequence[int]) -> None:
        """Classify the peaks of each band's current pass. The bands round it must have been searched too."""

        def task(band: int) -> Callable[[], tuple[tasks.BandResult, SearchCounts]]:
            before = self.state.before(band)
            return self.shared.task(tasks.follow_up_band, self.state.recipe_of(band), before, self._to_classify(band))

        if not bands:
            return
        advance = self.progress.bar("Following up", len(bands))
        for band, (result, counts) in self.workers.run((band, task(band)) for band in bands):
            self.state.save_result(band, result, counts)
            advance(1)

    @cached_property
    def shared(self) -> Shared[Search]:
        """The search, which is sent to each worker once."""
        return self.workers.share(self.search)

    @property
    def bands(self) -> range:
        """All the bands of the search."""
        return range(len(self.search.problem.bands))

    def _is_open(self, band: int) -> bool:
        return band in self.state.cleaned and not self.state.is_finished(band)

    def _top_list_floor(self) -> float:
        """Return the sum under which no template can enter the first stage's top list. Ties stay just over it."""
        return max(0.99999 * self.state.totals[0].stages[0].kept.floor, -1.0)

    def _to_classify(self, band: int) -> tasks.PeaksToClassify:
        """Return what a band's current pass leaves to be classified.

        Its peaks may be side lobes of a source in a neighbouring band, so the neighbours' peaks are tried with them.
        """
        number = self.state.current_pass(band)
        current = self.state.pass_of(band, number)
        peaks = [current.found.peaks.sorted()]
        if number == 0 and (len(peaks[0]) or current.limited):
            others = set(self.search.problem.neighbours(band)) - {band}
            peaks += [self._likely_sources(other) for other in sorted(others) if other in self.state.cleaned]
        repeatable = tuple(sorted(current.limited)) if number + 1 < MOST_PASSES else ()
        return tasks.PeaksToClassify(loudest(peaks), [stage.loudest for stage in current.found.stages], repeatable)

    def _likely_sources(self, band: int, most: int = 20) -> Candidates:
        """Return a band's loud sources, and the loudest of its first peaks that are over the final threshold."""
        peaks = self.state.pass_of(band, 0).found.peaks.sorted()
        over = peaks[peaks.value > self.search.plan_of(band).forecast[-1].threshold]
        subtracted = [template_of(outlier.source, outlier.two_f) for outlier in self.state.cleaned[band].outliers]
        return loudest([over[:most], *subtracted])
