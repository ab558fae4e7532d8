"""A planned search, and its blocks of frequency as a worker holds them."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from threading import BoundedSemaphore, RLock
from typing import Any

import numpy as np

from cwslide.demod.band import Band, Schedule, prepare
from cwslide.followup.residual import Cleaning, Residual
from cwslide.pipeline.planning.forecast import region_after
from cwslide.pipeline.planning.hierarchy import Plan
from cwslide.pipeline.planning.problem import Problem
from cwslide.pipeline.planning.survey import Survey
from cwslide.stackslide.partition import Tiles
from cwslide.stackslide.regions import Region
from cwslide.stackslide.space import Space
from cwslide.stackslide.stage import Setup, Stage, build_stage

_AT_ONCE = 2  # blocks that a process holds: units of one may still be coming as those of the next begin


@dataclass(frozen=True)
class Grids:
    """What a block's searches share, whatever is added to its data or taken from them."""

    stages: list[Stage]
    regions: list[Region]  # regions[i] leads from stage i to stage i + 1

    @staticmethod
    def of(schedule: Schedule, space: Space, setups: Sequence[Setup], sweeps: bool = True) -> "Grids":
        """`sweeps` is whether the first stage covers the whole space."""
        stages = [build_stage(schedule, space, setup, sweeps and i == 0) for i, setup in enumerate(setups)]
        return Grids(
            stages, [region_after(stages[i], stages[i + 1], sweeps and i == 0) for i in range(len(stages) - 1)]
        )

    @cached_property
    def tiles(self) -> Tiles:
        return Tiles(self.stages[0])


@dataclass(frozen=True)
class Block:
    search: "Search"
    index: int
    data: Residual
    grids: Grids
    digest: str  # of its SFTs as they were read

    @property
    def band(self) -> Band:
        return self.data.band

    @property
    def plan(self) -> Plan:
        return self.search.plan_of(self.index)

    @property
    def space(self) -> Space:
        return self.search.problem.blocks[self.index]

    @property
    def seconds(self) -> float:
        """What its search should take, in noise."""
        return self.search.seconds * self.search.shares[self.index]

    def with_data(self, data: Residual) -> "Block":
        return replace(self, data=data)


class Search:
    """What every task of a run needs. It travels without data: a worker reads each block itself, when it is wanted.

    `is_old` is for a run that release 0.1.0 began, whose grids must stay as they were.
    """

    def __init__(self, problem: Problem, survey: Survey, is_old: bool = False) -> None:
        self.problem = problem if problem.cuts == survey.cuts else replace(problem, cuts=survey.cuts)
        self.survey, self.is_old, self.settings = survey, is_old, survey.config.search
        self.whole_blocks = BoundedSemaphore(_AT_ONCE)  # for tasks that each need a block of their own
        self._loading = RLock()
        self._read, self._cleaned = lru_cache(_AT_ONCE)(self._read_now), lru_cache(_AT_ONCE)(self._cleaned_now)

    def __reduce__(self) -> tuple[Any, ...]:
        return Search, (self.problem, self.survey, self.is_old)

    @cached_property
    def tiers(self) -> np.ndarray:
        """The tier of each block."""
        return np.searchsorted(self.survey.cuts, [space.centre[0] for space in self.problem.blocks])

    def plan_of(self, block: int) -> Plan:
        return self.survey.plans[self.tiers[block]]

    @property
    def record_limit(self) -> int:
        """The most candidates of a step of one tier that are kept on record."""
        return -(-self.problem.candidate_limit // len(self.survey.plans))

    @cached_property
    def seconds(self) -> float:
        """What it should take in noise. These are the reference machine's, so that every machine cuts it alike."""
        return self.survey.seconds()

    @cached_property
    def tier_shares(self) -> np.ndarray:
        """Each block's part of its tier's work."""
        return self.problem.block_work / np.bincount(self.tiers, self.problem.block_work)[self.tiers]

    @cached_property
    def shares(self) -> np.ndarray:
        """Each block's part of the whole."""
        return self.tier_shares * np.array([plan.seconds() for plan in self.survey.plans])[self.tiers] / self.seconds

    def block(self, index: int, cleaning: Cleaning | None = None) -> Block:
        with self._loading:  # the threads wait for one reading
            return self._cleaned(index, cleaning) if cleaning else self._read(index)

    def _read_now(self, index: int) -> Block:
        space = self.problem.blocks[index]
        data, digest = self.problem.data(space), 0
        for sfts in data.data:
            digest = zlib.crc32(
                np.ascontiguousarray(sfts.values).data, zlib.crc32(sfts.header.start_ns.tobytes(), digest)
            )
        band = prepare(data.data, replace(data.treatment, drops_outliers=False)) if self.is_old else data.band
        return Block(
            self,
            index,
            data,
            Grids.of(band.schedule, space, self.plan_of(index).setups, not self.problem.listed),
            f"{digest:08x}",
        )

    def _cleaned_now(self, index: int, cleaning: Cleaning) -> Block:
        block = self._read(index)
        return block.with_data(block.data.without(cleaning.sources, cleaning.notches))
