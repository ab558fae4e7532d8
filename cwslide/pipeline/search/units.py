"""A stage as work units: running them, and saving each so that none is ever done twice."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cwslide.pipeline.execution.progress import Advance, Progress
from cwslide.pipeline.execution.workers import INLINE, Workers
from cwslide.pipeline.search.block import Block
from cwslide.pipeline.search.store import Store
from cwslide.signals.geometry import MAX_DOPPLER
from cwslide.signals.source import Source
from cwslide.stackslide import engine, partition
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Outcome, Selection
from cwslide.stackslide.partition import SweepUnit
from cwslide.stackslide.space import Space

Unit = tuple[str, Callable[[], Outcome]]  # its name and its work
Share = Callable[[int, int], bool]  # (a block's index, a unit's number in its step) -> whether it is run here


class UnitsMissingError(Exception):
    """A step needs units that belong to others, who have not saved them. Each is (block, number, name)."""

    def __init__(self, units: list[tuple[int, int, str]]) -> None:
        self.units = units


def _ignore(done: float) -> None:
    """For work that has no bar."""


@dataclass
class Runner:
    workers: Workers = INLINE
    store: Store = field(default_factory=Store)
    progress: Progress = field(default_factory=Progress)
    share: Share = lambda block, number: True
    spent: defaultdict[int, Outcome] = field(default_factory=lambda: defaultdict(Outcome))  # each step's work and time
    counted: set[str] = field(default_factory=set)  # the units in `spent`; one may be read more than once

    def survey(self, blocks: Iterable[Block], selection: Selection, advance: Advance) -> dict[int, float]:
        """Run and save the first stage of many blocks, with no wait between them. Returns each one's loudest sum."""
        units = ((b.index, *unit) for b in blocks for unit in enumerate(sweep_units(b, selection)))
        peaks: dict[int, float] = {}
        for index, outcome in self._outcomes(0, units):
            peaks[index] = outcome.loudest.value.max(initial=peaks.get(index, 0.0))
            advance(outcome.templates)
        return peaks

    def sweep(self, block: Block, selection: Selection, advance: Advance = _ignore) -> Outcome:
        """The first stage over a block."""
        return self.gather(block, 0, sweep_units(block, selection), selection, lambda done: advance(done.templates))

    def refine(self, block: Block, step: int, selection: Selection, candidates: Candidates, label: str = "") -> Outcome:
        """A later step round candidates of the one before."""
        batches = partition.refine_units(block.grids.stages[step], block.grids.regions[step - 1], candidates)
        units = (
            (
                f"block{block.index}-step{step + 1}-{_digest(block.removed, selection, batch.rows.tobytes())}",
                partial(_refine, block, step, selection, batch),
            )
            for batch in batches
        )
        advance = self.progress.bar(label, len(batches))
        # No job waits for another to do a lone unit.
        runner = self if len(batches) > 1 else replace(self, share=lambda block, number: True)
        return runner.gather(block, step, units, selection, lambda done: advance(1))

    def gather(
        self,
        block: Block,
        step: int,
        units: Iterable[Unit],
        selection: Selection,
        report: Callable[[Outcome], None] = lambda done: None,
    ) -> Outcome:
        """What those units of a step find together."""
        gathered: list[Outcome] = []
        for _, outcome in self._outcomes(step, ((block.index, *unit) for unit in enumerate(units))):
            gathered.append(outcome)
            if len(gathered) > 200 or sum(len(part.kept) for part in gathered) > 1.5 * selection.limit:
                gathered = [engine.merge(gathered, selection.limit)]
            report(outcome)
        return engine.merge(gathered, selection.limit)

    def _outcomes(self, step: int, units: Iterable[tuple[int, int, Unit]]) -> Iterator[tuple[int, Outcome]]:
        """Each unit's block and outcome, in any order: from the store, or else run and saved."""
        missing = []

        def tasks() -> Iterator[tuple[tuple[int, str, bool], Callable[[], Outcome] | Outcome]]:
            for index, number, (name, task) in units:
                if (saved := self.store.get(name)) is not None:
                    yield (index, name, False), saved
                elif self.share(index, number):
                    yield (index, name, True), task
                else:
                    missing.append((index, number, name))

        for (index, name, is_new), outcome in self.workers.run(tasks()):
            if is_new:
                self.store.put(name, outcome)
            if name not in self.counted:
                self.counted.add(name)
                cost = Outcome(work=outcome.work, seconds=outcome.seconds)
                self.spent[step] = engine.merge([self.spent[step], cost], 0)
            yield index, outcome
        absent = []
        for index, number, name in missing:  # their owners may have saved them meanwhile
            if (saved := self.store.get(name)) is None:
                absent.append((index, number, name))
            else:
                yield index, saved
        if absent:
            raise UnitsMissingError(absent)


def sweep_units(block: Block, selection: Selection) -> Iterator[Unit]:
    """A unit keeps its name while no source within its reach is removed."""
    space = block.grids.stages[0].space
    for number, unit in enumerate(partition.sweep_units(block.grids.stages[0])):
        part = Space(unit.box, space.ref_time)
        touched = any(within_reach(source, part, block.problem.catalog.span) for source in block.removed)
        name = f"block{block.index}-sweep{number}" + (f"-{_digest(block.removed)}" if touched else "")
        yield name, partial(_sweep, block, selection, unit)


def within_reach(source: Source, space: Space, span: tuple[float, float]) -> bool:
    """Whether a source's track can come near that of a template of `space`, during a span of GPS time."""
    times = np.linspace(*span, 16)
    own = Space(np.column_stack([source.spins] * 2), source.ref_time).frequency_range(times)[0]
    low, high = space.frequency_range(times)
    margin = 2 * MAX_DOPPLER * source.freq + 0.01
    return bool(own.max() > low.min() - margin and own.min() < high.max() + margin)


def _digest(*parts: object) -> str:
    return hashlib.sha256(b"".join(p if isinstance(p, bytes) else repr(p).encode() for p in parts)).hexdigest()[:16]


def _sweep(block: Block, selection: Selection, unit: SweepUnit) -> Outcome:
    return engine.sweep(block.band, block.grids.stages[0], selection, unit)


def _refine(block: Block, step: int, selection: Selection, batch: Candidates) -> Outcome:
    return engine.refine(block.band, block.grids.stages[step], block.grids.regions[step - 1], selection, batch)
