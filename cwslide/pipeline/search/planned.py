"""A planned search: it opens each band, cuts it into units, and searches one."""

import zlib
from functools import cached_property, lru_cache
from threading import BoundedSemaphore, RLock
from typing import Any

import numpy as np

from cwslide.cleaning.clean import Cleaned
from cwslide.demod.whitened import SFTTimes
from cwslide.demod.work import flops
from cwslide.followup.residual import Cleaning, Residual
from cwslide.pipeline.planning.cost.memory import rescored_rows_bytes
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.planning.survey import Survey
from cwslide.pipeline.problem.problem import Problem
from cwslide.pipeline.problem.reader import Reader
from cwslide.pipeline.search.band import Band, Hierarchy
from cwslide.pipeline.search.counts import SearchCounts
from cwslide.pipeline.search.unit import search_unit, sweep

# Operations in the smallest and the largest unit. They take a core about 10 ms and 10 minutes.
UNIT_FLOP = (2e8, 1.2e13)


def unit_flop(total: float, fewest_units: int = 12) -> float:
    """Return the operations in one unit of a search that has `total` of them.

        unit = sqrt(6 total smallest)

    So the units grow as the square root of the search, and so does their number. There are then many for the workers
    to share, and few enough for one driver to hand out. The counts are of operations, and never of seconds, so that
    no timing can change which candidates are clustered together.
    """
    smallest, largest = UNIT_FLOP
    balanced = min(np.sqrt(6 * total * smallest), total / fewest_units)
    return float(np.clip(balanced, smallest, largest))


class Search:
    """What every task of a run needs. It travels without data: a worker reads each band itself, when it is wanted.

    Its bands are grouped into tiers of frequency, each with one plan. A narrow search has a single tier.

    Its first stage sweeps the whole space. Subclasses replace that with a list of candidates, or with the region round
    an injection, by overriding `count_units` and `search_unit`.
    """

    with_diagnostics = True  # whether outliers get their diagnostics, and a band with none its loudest peak

    def __init__(self, problem: Problem, survey: Survey, reader: Reader | None = None) -> None:
        """`reader` is the one that planning used, whose data need not be read again."""
        self.problem = problem.with_cuts(survey.cuts)
        self.survey = survey
        self.settings = survey.config.search
        self.reader = reader if reader and reader.problem is self.problem else Reader(self.problem)
        held = self.problem.held_bands  # the units of one band may still be coming as those of the next begin
        self.whole_bands = BoundedSemaphore(held)  # for tasks that each need a band of their own
        self._loading = RLock()
        self._raw_band = lru_cache(held)(self._open_raw)
        self._cleaned_band = lru_cache(held)(self._open_cleaned)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem, self.survey)

    def band(self, index: int, cleaning: Cleaning | None = None) -> Band:
        """Return a band, with its data as they were read, or with a recorded cleaning applied."""
        with self._loading:  # the threads wait for one reading
            if cleaning:
                return self._cleaned_band(index, cleaning)
            return self._raw_band(index)

    def clean(self, band: Band) -> Cleaned:
        """Find the glitches, lines and loud sources in a band's raw data, and take them out."""
        cleaned = self.reader.cleaned(band.index)
        self.reader.cleaned.cache_clear()  # its units will open it by its recipe
        return cleaned

    def count_units(self, band: Band, size: float | None = None) -> int:
        """Return the number of units that a band is cut into, each of about `size` operations."""
        return band.hierarchy.partition.feasible(self.wanted_units(band, size))

    def search_unit(self, band: Band, number: int, count: int, floor: float = -1.0) -> SearchCounts:
        """Take unit `number` of a band's `count` through the stages. Nothing under `floor` can enter a top list."""
        patches = band.hierarchy.partition.unit(number, count)
        return search_unit(band, sweep(band, patches, floor), self.unit_record_limit(band, count))

    def wanted_units(self, band: Band, size: float | None = None) -> float:
        """Return a band's operations over those of a unit."""
        own = self._tier_flop[self.tiers[band.index]] * self.tier_shares[band.index]
        return own / (size or unit_flop(self._tier_flop.sum()))

    @cached_property
    def _tier_flop(self) -> np.ndarray:
        works = (sum(np.array(stage.work) for stage in plan.baseline) for plan in self.survey.plans)
        return np.array([sum(flops(np.asarray(work))) for work in works])

    @property
    def record_limit(self) -> int:
        """The most candidates of one stage of one tier that are kept on record."""
        return int(np.ceil(self.problem.record_limit / len(self.survey.plans)))

    def unit_record_limit(self, band: Band, count: int) -> int:
        """Return the most candidates of a stage that one of a band's `count` units puts on record.

        That is twice its share of the record, so that its journal stays small. A short record is shared out as if it
        held a million, since its loudest may all lie in one unit.
        """
        if self.settings.toplist:
            return self.record_limit
        whole = max(2 * self.record_limit, 1e6 / len(self.survey.plans))
        share = whole * self.tier_shares[band.index] / count
        return min(max(int(share), 3), self.record_limit)

    @cached_property
    def tiers(self) -> np.ndarray:
        """The tier of each band."""
        bands = self.problem.bands
        return np.searchsorted(self.survey.cuts, bands.ranges[:, 0].mean(axis=1))[bands.range_of]

    def plan_of(self, band: int) -> Plan:
        """Return the plan of a band's tier."""
        return self.survey.plans[self.tiers[band]]

    @cached_property
    def tier_shares(self) -> np.ndarray:
        """Each band's part of its tier's work."""
        work = self.problem.band_work
        return work / np.bincount(self.tiers, work)[self.tiers]

    @cached_property
    def band_seconds(self) -> np.ndarray:
        """Each band's forecast time on the reference machine. It shares out the work, and decides no result."""
        tier_seconds = np.array([plan.seconds() for plan in self.survey.plans])
        return self.tier_shares * tier_seconds[self.tiers]

    def lattice_times(self, data: Residual) -> SFTTimes:
        """Return the times and weights on which a band's lattices are built: those of its data before cleaning."""
        return data.sft_times

    def _open_raw(self, index: int) -> Band:
        if self.problem.held_bands == 1:  # the last must go before the next is read
            self._raw_band.cache_clear()
            self._cleaned_band.cache_clear()
        space = self.problem.bands[index]
        plan = self.plan_of(index)
        data = self.reader.raw(index)
        hierarchy = Hierarchy.of(self.lattice_times(data), space, plan.setups, sweeps=not self.problem.listed)
        hierarchy = hierarchy.with_rescored_rows(rescored_rows_bytes(self.problem, len(plan.setups)))
        return Band(index, space, plan, hierarchy, data, _digest(data))

    def _open_cleaned(self, index: int, cleaning: Cleaning) -> Band:
        band = self._raw_band(index)
        if self.problem.held_bands == 1:
            self._cleaned_band.cache_clear()
        return band.with_data(band.data.followed_by(cleaning))


def _digest(data: Residual) -> str:
    checksum = 0
    for sfts in data.data:
        checksum = zlib.crc32(sfts.header.start_ns.tobytes(), checksum)
        checksum = zlib.crc32(np.ascontiguousarray(sfts.values).data, checksum)
    return f"{checksum:08x}"
