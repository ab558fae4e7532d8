"""One block of frequency, ready to search: its data, less any sources already found, and its stages."""

import pickle
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from threading import Lock
from typing import Any

from cwslide.data.runs import true_runs
from cwslide.data.sfts import SFTs
from cwslide.demod.band import Band, prepare
from cwslide.followup.amplitude import subtract
from cwslide.pipeline.execution.workers import SHARED
from cwslide.pipeline.planning.forecast import region_after
from cwslide.pipeline.planning.problem import Problem
from cwslide.signals.injector import Timeline
from cwslide.signals.source import Source
from cwslide.stackslide.regions import Region
from cwslide.stackslide.stage import Setup, Stage, build_stage


@dataclass(frozen=True)
class Grids:
    """What a block's searches share, whatever is added to its data or taken from them."""

    stages: list[Stage]
    regions: list[Region]  # regions[i] leads from stage i to stage i + 1

    @staticmethod
    def of(band: Band, problem: Problem, index: int, setups: tuple[Setup, ...]) -> "Grids":
        stages = [build_stage(band.schedule, problem.blocks[index], s, i == 0) for i, s in enumerate(setups)]
        return Grids(stages, [region_after(stages[i], stages[i + 1], i == 0) for i in range(len(stages) - 1)])


@dataclass(frozen=True)
class Block:
    problem: Problem
    setups: tuple[Setup, ...]
    index: int
    data: list[SFTs]
    band: Band
    grids: Grids
    removed: tuple[Source, ...] = ()
    known_timelines: list[Timeline] | None = None

    @cached_property
    def timelines(self) -> list[Timeline]:
        return self.known_timelines or [Timeline.of(sfts.header) for sfts in self.data]

    def with_data(self, data: list[SFTs]) -> "Block":
        """The same block on other SFTs with the same times."""
        band = prepare(data, self.problem.treatment, self.band.schedule)
        return replace(self, data=data, band=band, known_timelines=self.timelines)

    def without(self, source: Source) -> "Block":
        cleaned = self.with_data(subtract(self.data, self.timelines, source))
        return replace(cleaned, removed=(*self.removed, source))

    def cleaned_bands(self) -> list[dict[str, Any]]:
        """Where lines were blanked, and in what share of the SFTs."""
        bands = []
        for sfts, share in zip(self.data, self.band.blanked, strict=True):
            freq = sfts.header.freq
            for first, stop in true_runs(share > 0):
                where = {"detector": sfts.header.detector, "freq": [float(freq[first]), float(freq[stop - 1])]}
                bands.append(where | {"share": float(share[first:stop].mean())})
        return bands

    def __reduce__(self) -> tuple[Any, ...]:
        """A block travels to a worker as a recipe, and the worker reads the band itself."""
        return _rebuild, (self.problem.identity, self.setups, self.index, self.removed)


def load_block(problem: Problem, setups: tuple[Setup, ...], index: int) -> Block:
    space = problem.blocks[index]
    if space is problem.typical:
        data, band = problem.typical_data, problem.typical_band
    else:
        data = problem.read(space)
        band = prepare(data, problem.treatment)
    return Block(problem, setups, index, data, band, Grids.of(band, problem, index, setups))


_rebuilding = Lock()  # a worker's threads wait for one reading


def _rebuild(identity: str, setups: tuple[Setup, ...], index: int, removed: tuple[Source, ...]) -> Block:
    with _rebuilding:
        return _rebuilt(identity, setups, index, removed)


@lru_cache(maxsize=2)  # units of one block may still be coming as those of the next begin
def _rebuilt(identity: str, setups: tuple[Setup, ...], index: int, removed: tuple[Source, ...]) -> Block:
    if removed:
        return _rebuilt(identity, setups, index, removed[:-1]).without(removed[-1])
    return load_block(_shared_problem(identity), setups, index)


@lru_cache(maxsize=1)
def _shared_problem(identity: str) -> Problem:
    return pickle.loads(SHARED[identity])
