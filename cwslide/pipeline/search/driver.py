"""Handing out a search's tasks: scout each block, search its units, settle its sources. Saved work is not redone."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from cwslide.followup.frame import template_of
from cwslide.pipeline.execution.progress import Progress
from cwslide.pipeline.execution.tasks import Shared, Workers
from cwslide.pipeline.search import old_runs, tasks
from cwslide.pipeline.search.block import Search
from cwslide.pipeline.search.books import Books
from cwslide.pipeline.search.tally import Tally
from cwslide.signals.geometry import MAX_DOPPLER
from cwslide.stackslide.candidates import Candidates, loudest

_LIST_PART = 500  # entries of a top list in one task
_MOST_NEARBY = 20  # peaks of each neighbouring block


@dataclass
class Driver:
    search: Search
    workers: Workers
    books: Books
    progress: Progress
    units_folder: Path

    @cached_property
    def shared(self) -> Shared[Search]:
        return self.workers.share(self.search)

    @property
    def blocks(self) -> range:
        return range(len(self.search.problem.blocks))

    def run(self) -> None:
        self.scout(self.blocks)
        self.search_units(self.blocks, self.books.missing)
        self.refine_lists()
        self.settle(self.blocks)

    def scout(self, blocks: Iterable[int]) -> None:
        todo = [block for block in blocks if block not in self.books.scouted]
        advance = self.progress.bar("Scouting", len(todo))
        for _, found in self.workers.run((block, self.shared.task(tasks.scout_block, block)) for block in todo):
            self.books.save_scouting(found)
            advance(1)

    def search_units(self, blocks: Sequence[int], numbers: Callable[[int], np.ndarray]) -> None:
        """Those `numbers` of each of the scouted blocks."""
        advance = self.progress.bar("Searching", sum(len(numbers(block)) for block in blocks))

        def todo() -> Iterator[tuple[tuple[tasks.Recipe, int], Callable[[], Tally]]]:
            for block in blocks:
                recipe = self.books.scouted[block].recipe
                for number in numbers(block).tolist():
                    saved = old_runs.saved_sweep(self.units_folder, block, number) if self.search.is_old else None
                    floor = max(0.99999 * self.books.totals[0].steps[0].kept.floor, -1.0)  # which ties stay over
                    yield (recipe, number), self.shared.task(tasks.run_unit, recipe, number, saved, floor)

        for key, tally in self.workers.run(todo()):
            self.books.save_unit(*key, tally)
            advance(1)

    def refine_lists(self) -> None:
        """A top list is of the whole search, so each of its later steps waits for all of the one before."""
        search = self.search.settings
        for step in range(1, len(self.search.plan_of(0).setups) - search.followup) if search.toplist else ():
            todo = []
            for block, entries in self._listed(step - 1).items():
                recipe = self.books.scouted[block].recipe
                for part, first in enumerate(range(0, len(entries), _LIST_PART)):
                    if not self.books.has_list(block, step, part):
                        some = entries[first : first + _LIST_PART]
                        todo.append(((recipe, step, part), self.shared.task(tasks.refine_list, recipe, step, some)))
            advance = self.progress.bar(f"Stage {step + 1}", len(todo))
            for key, tally in self.workers.run(todo):
                self.books.save_list(*key, tally)
                advance(1)

    def _listed(self, step: int) -> dict[int, Candidates]:
        """A step's top list by block, in order of frequency."""
        entries = self.books.totals[0].steps[step].kept.sorted()
        entries = entries[np.argsort(entries.spins[:, 0], kind="stable")]
        edges = np.searchsorted(entries.spins[:, 0], self._edges)
        return dict(enumerate(map(Candidates, np.split(entries.rows, edges))))

    def settle(self, blocks: Iterable[int]) -> None:
        """Blocks that are searched, as are those round them."""
        search, todo = self.search.settings, [block for block in blocks if block not in self.books.settled]
        listed = self._listed(-2) if search.toplist and search.followup and todo else {}

        def task(block: int) -> Callable[[], tuple[tasks.Settled, Tally]]:
            left = self.books.left(block).still_open()
            if listed:
                left.steps[-2].waiting.add(listed[block])
            nearby = [self._peaks(other) for other in self.neighbours(block) if other != block]
            return self.shared.task(tasks.settle_block, self.books.scouted[block], left, nearby)

        advance = self.progress.bar("Sources", len(todo))
        for block, (found, tally) in self.workers.run((block, task(block)) for block in todo):
            self.books.save_settled(self.books.scouted[block].recipe, found, tally)
            advance(1)

    def _peaks(self, block: int) -> Candidates:
        """A block's sources, as far as they are known before it is settled."""
        peaks = self.books.left(block).steps[-1].waiting.sorted()
        scouted = (template_of(found.source, found.two_f) for found in self.books.scouted[block].findings)
        return loudest(
            [peaks[peaks.value > self.search.plan_of(block).forecast[-1].threshold][:_MOST_NEARBY], *scouted]
        )

    def neighbours(self, block: int) -> range:
        """The blocks, itself included, whose sources can cross the tracks of its templates."""
        problem = self.search.problem
        low, high = problem.blocks[block].spins[0]
        elapsed = np.abs(np.array(problem.catalog.span) - problem.space.ref_time).max()
        reach = 2 * (MAX_DOPPLER + problem.space.speed) * high + problem.space.widths[1:] @ [
            elapsed,
            elapsed**2 / 2,
            elapsed**3 / 6,
        ]
        first, last = np.searchsorted(self._edges, [low - reach, high + reach])
        return range(first, last + 1)

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.array([space.spins[0, 0] for space in self.search.problem.blocks[1:]])
