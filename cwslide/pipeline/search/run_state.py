"""The state of a run: everything that its journals hold, added up as it is read or written.

A record bears the digest of the run's settings and plan, and a stamp of its band's data and units. Its keys are those
of release 0.2.0, in which a band was a "block", its cleaning "scouting", and its result "settled".
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from cwslide.pipeline.execution.journal import Reader
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.planned import Search
from cwslide.pipeline.search.records import BandRecipe, BandResult, CleaningResult
from cwslide.pipeline.settings.display import Record

_CLEANING = TypeAdapter(CleaningResult)
_RESULT = TypeAdapter(BandResult)


@dataclass
class Pass:
    """One pass over a band's units. The first is over all of them, and a later one over those that are repeated."""

    is_done: np.ndarray  # bool [unit]
    found: SearchCounts  # only the peaks, the disturbances and each stage's loudest template
    limited: set[int]  # the units in which the candidate limit bound
    result: BandResult | None = None  # once its peaks are classified
    follow_up: SearchCounts | None = None  # the work of that, and the disturbances that stand after it


class RunState:
    """What has been done so far. Records may come in any order, and one that comes twice counts once."""

    def __init__(self, search: Search, digest: str = "", append: Callable[[Record], None] | None = None) -> None:
        """`append` writes a record to the journal. Without it the run is only held in memory."""
        self.digest = digest
        self.cleaned: dict[int, CleaningResult] = {}  # by band
        self.totals = [SearchCounts.empty(len(plan.setups), search.record_limit) for plan in search.survey.plans]
        self.seconds: dict[int, float] = defaultdict(float)  # of CPU, by band, without its cleaning
        self.fates: list[np.ndarray] = []  # of listed candidates
        self.foreign = 0  # records of another plan or other data
        self._search = search
        self._append = append
        self._passes: dict[tuple[int, int], Pass] = {}  # by band and number
        self._top_list_parts: set[tuple[int, int, int]] = set()
        self._stamps: dict[int, list] = {}
        self._reader = Reader()

    def read(self, paths: Iterable[Path], only_cleaning: bool = False) -> None:
        """Enter the records of those journals that have not been read yet."""
        for path in sorted(paths):
            for record in self._reader.records(path):
                if "scouting" in record or not only_cleaning:
                    self._enter(record)

    def pass_of(self, band: int, number: int) -> Pass:
        """Return one pass over a band that has been cleaned."""
        if (band, number) not in self._passes:
            is_done = np.zeros(self._stamps[band][1], bool)
            found = SearchCounts.empty(len(self._search.plan_of(band).setups), None)
            self._passes[band, number] = Pass(is_done, found, set())
        return self._passes[band, number]

    def current_pass(self, band: int) -> int:
        """Return the number of the pass that a band is in, from 0; or of its last, if it is finished."""
        number = 0
        while (result := self.pass_of(band, number).result) and result.repeat:
            number += 1
        return number

    def open_pass(self, band: int) -> int:
        """Return the number of the pass that a band works on next.

        That is its current pass, unless an earlier one lacks a unit, as it does if that unit's record was damaged.
        """
        current = self.current_pass(band)
        for number in range(current):
            if len(self._missing_from(band, number)):
                return number
        return current

    def before(self, band: int) -> CleaningResult | BandResult:
        """Return what a band's open pass starts from: the result of the pass before, or else of its cleaning."""
        number = self.open_pass(band)
        previous = self.pass_of(band, number - 1).result if number else None
        return previous or self.cleaned[band]

    def recipe_of(self, band: int) -> BandRecipe:
        """Return how to make the data of a band's open pass."""
        first = self.cleaned[band].recipe
        before = self.before(band)
        if isinstance(before, BandResult) and before.cleaning:
            return replace(first, cleaning=before.cleaning)
        return first

    def missing(self, band: int) -> np.ndarray:
        """Return the numbers of the units that a band's open pass has yet to search."""
        return self._missing_from(band, self.open_pass(band))

    def is_searched(self, band: int) -> bool:
        """Return whether every unit of a band has been searched at least once."""
        return band in self.cleaned and bool(self.pass_of(band, 0).is_done.all())

    def is_finished(self, band: int) -> bool:
        """Return whether a band has its final result."""
        return band in self.cleaned and self.pass_of(band, self.current_pass(band)).result is not None

    def final(self, band: int) -> tuple[BandResult, SearchCounts]:
        """Return a finished band's result, and the counts that hold its disturbances."""
        last = self.pass_of(band, self.current_pass(band))
        assert last.result and last.follow_up
        return last.result, last.follow_up

    def sqrt_sn(self, bands: Iterable[int]) -> float:
        """Return the median noise ASD of some cleaned bands, in 1 / sqrt(Hz)."""
        return float(np.median([self.cleaned[band].sqrt_sn for band in bands]))

    @property
    def repeated_units(self) -> int:
        """How many times a unit was searched again."""
        return sum(len(one.result.repeat) for one in self._passes.values() if one.result)

    def has_top_list_part(self, band: int, stage: int, part: int) -> bool:
        """Return whether that part of a top list has been refined."""
        return (band, stage, part) in self._top_list_parts

    def closed_totals(self) -> list[SearchCounts]:
        """Return each tier's totals. The follow-ups are added only now, so that no top list depends on them."""
        totals = [SearchCounts.empty(len(total.stages), self._search.record_limit) for total in self.totals]
        parts = list(enumerate(self.totals))
        for (band, _), one in sorted(self._passes.items()):
            if one.follow_up:
                parts.append((self._search.tiers[band], one.follow_up))
        for tier, counts in parts:
            for total, stage in zip(totals[tier].stages, counts.stages, strict=True):
                total.add(stage)
        return totals

    def save_cleaning(self, result: CleaningResult) -> None:
        """Record a band's cleaning."""
        self._save(
            result.recipe.index, result.recipe, {"scouting": _CLEANING.dump_python(result, mode="json", by_alias=True)}
        )

    def save_unit(self, band: int, unit: int, counts: SearchCounts) -> None:
        """Record a unit of a band's open pass."""
        self._save_counts(band, {"unit": unit}, counts)

    def save_top_list_part(self, band: int, stage: int, part: int, counts: SearchCounts) -> None:
        """Record the refinement of part of a top list."""
        self._save_counts(band, {"list": [stage, part]}, counts)

    def save_result(self, band: int, result: BandResult, counts: SearchCounts) -> None:
        """Record the follow-up that ends a band's current pass, with all the disturbances of that pass."""
        counts.note(self.pass_of(band, self.current_pass(band)).found.disturbances)
        self._save_counts(band, {"settled": _RESULT.dump_python(result, mode="json", by_alias=True)}, counts)

    def _missing_from(self, band: int, number: int) -> np.ndarray:
        is_done = self.pass_of(band, number).is_done
        previous = self.pass_of(band, number - 1).result if number else None
        if previous:
            return np.array([unit for unit in previous.repeat if not is_done[unit]], int)
        return np.flatnonzero(~is_done)

    def _save_counts(self, band: int, entries: Record, counts: SearchCounts) -> None:
        floors = [stage.kept.floor for stage in self.totals[self._search.tiers[band]].stages]
        self._save(band, self.cleaned[band].recipe, entries | counts.to_record(floors) | {"pass": self.open_pass(band)})

    def _save(self, band: int, recipe: BandRecipe, entries: Record) -> None:
        record = {"run": self.digest, "block": band, "stamp": [recipe.digest, recipe.units], **entries}
        if self._append:
            self._append(record)
        self._enter(record)

    def _enter(self, record: Record) -> None:
        band = record["block"]
        if record["run"] != self.digest or self._stamps.setdefault(band, record["stamp"]) != record["stamp"]:
            self.foreign += 1
            return
        if "scouting" in record:
            self.cleaned.setdefault(band, _CLEANING.validate_python(record["scouting"]))
            return
        number = record.get("pass", 0)
        one = self.pass_of(band, number)
        counts = SearchCounts.of_record(record)
        if "unit" in record and not one.is_done[record["unit"]]:
            one.is_done[record["unit"]] = True
            if counts.disturbances:
                one.limited.add(record["unit"])
            self._add(band, number, counts)
        elif "list" in record and not self.has_top_list_part(band, *record["list"]):
            self._top_list_parts.add((band, *record["list"]))
            self._add(band, number, counts)
        elif "settled" in record and not one.result:
            one.result = _RESULT.validate_python(record["settled"])
            one.follow_up = counts
            self.seconds[band] += counts.seconds

    def _add(self, band: int, number: int, counts: SearchCounts) -> None:
        """Add a unit's counts. A repeated unit adds only its cost, since its templates were counted the first time."""
        found = self.pass_of(band, number).found
        found.peaks.add(counts.peaks.sorted())
        found.note(counts.disturbances)
        self.seconds[band] += counts.seconds
        totals = self.totals[self._search.tiers[band]]
        for total, own, stage in zip(totals.stages, found.stages, counts.stages, strict=True):
            own.see(stage.loudest)
            if number == 0:
                total.add(stage)
            else:
                total.add_cost(stage.work, stage.seconds)
        if counts.fates is not None:
            self.fates.append(counts.fates)
