"""A stage as work units: running them, and saving each so that none is ever done twice."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from cwslide.data.output import atomic
from cwslide.pipeline.block import Block
from cwslide.pipeline.progress import Advance, Progress
from cwslide.pipeline.workers import Workers
from cwslide.signals.geometry import MAX_DOPPLER
from cwslide.signals.source import Source
from cwslide.stackslide import engine
from cwslide.stackslide.candidates import Candidates
from cwslide.stackslide.engine import Outcome, Selection, SweepUnit
from cwslide.stackslide.space import Space

VERSION = 1
Task = Callable[[], Outcome]


@dataclass(frozen=True)
class Store:
    """Finished units by name. With no folder it forgets them."""

    folder: Path | None = None

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def get(self, name: str) -> Outcome | None:
        if self.folder is None:
            return None
        try:
            with np.load(self.folder / f"{name}.npz") as unit:
                if unit["format_version"] != VERSION:
                    return None
                found = Candidates(unit["kept"]), Candidates(unit["loudest"])
                return Outcome(*found, int(unit["templates"]), int(unit["crossings"]), unit["work"], unit["seconds"])
        except (OSError, ValueError, KeyError, EOFError, BadZipFile):  # missing or damaged: do it again
            return None

    def put(self, name: str, outcome: Outcome) -> None:
        if self.folder is not None:
            fields: dict[str, Any] = vars(outcome) | {"kept": outcome.kept.rows, "loudest": outcome.loudest.rows}
            with atomic(self.folder / f"{name}.npz") as partial_path, partial_path.open("wb") as file:
                np.savez(file, format_version=VERSION, **fields)


@dataclass
class Runner:
    workers: Workers
    store: Store = field(default_factory=Store)
    progress: Progress = field(default_factory=Progress)
    spent: dict[str, tuple[int, Outcome]] = field(default_factory=dict)  # each unit's step, and its work

    def sweep(
        self, block: Block, selection: Selection, advance: Advance, chosen: Callable[[str], bool] = lambda name: True
    ) -> Outcome:
        """The first stage over a block, or over the units with the `chosen` names."""
        units = ((name, partial(_sweep, block, selection, unit)) for name, unit in sweep_units(block) if chosen(name))
        return self._run(0, units, selection.limit, lambda outcome: advance(outcome.templates))

    def refine(self, block: Block, step: int, selection: Selection, candidates: Candidates, label: str) -> Outcome:
        """A later step round candidates of the one before."""
        batches = engine.refine_units(block.grids.stages[step], block.grids.regions[step - 1], candidates)
        units = (
            (
                f"block{block.index}-step{step + 1}-{_digest(block.removed, selection, batch.rows.tobytes())}",
                partial(_refine, block, step, selection, batch),
            )
            for batch in batches
        )
        advance = self.progress.bar(label, len(batches))
        return self._run(step, units, selection.limit, lambda outcome: advance(1))

    def _run(
        self, step: int, units: Iterable[tuple[str, Task]], limit: int, report: Callable[[Outcome], None]
    ) -> Outcome:
        gathered: list[Outcome] = []

        def gather(name: str, outcome: Outcome) -> None:
            self.spent[name] = step, Outcome(work=outcome.work, seconds=outcome.seconds)
            gathered.append(outcome)
            if len(gathered) > 200 or sum(len(part.kept) for part in gathered) > 1.5 * limit:
                gathered[:] = [engine.merge(gathered, limit)]
            report(outcome)

        def unfinished() -> Iterator[tuple[str, Task]]:
            for name, task in units:
                if (saved := self.store.get(name)) is not None:
                    gather(name, saved)
                else:
                    yield name, task

        for name, outcome in self.workers.run(unfinished()):
            self.store.put(name, outcome)
            gather(name, outcome)
        return engine.merge(gathered, limit)


def sweep_units(block: Block) -> Iterator[tuple[str, SweepUnit]]:
    """The units with their names. A unit keeps its name while no source within its reach is removed."""
    space = block.grids.stages[0].space
    for number, unit in enumerate(engine.sweep_units(block.grids.stages[0])):
        part = Space(unit.box, space.ref_time)
        touched = any(within_reach(source, part, block.problem.catalog.span) for source in block.removed)
        yield f"block{block.index}-sweep{number}" + (f"-{_digest(block.removed)}" if touched else ""), unit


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
    block = block.load()
    return engine.sweep(block.band, block.grids.stages[0], selection, unit)


def _refine(block: Block, step: int, selection: Selection, batch: Candidates) -> Outcome:
    block = block.load()
    return engine.refine(block.band, block.grids.stages[step], block.grids.regions[step - 1], selection, batch)
