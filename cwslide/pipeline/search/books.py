"""The state of a run: everything that its journals hold, added up as it is read or written."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from cwslide.pipeline.execution.journal import Reader
from cwslide.pipeline.search.block import Search
from cwslide.pipeline.search.disturbances import Disturbance
from cwslide.pipeline.search.tally import Tally
from cwslide.pipeline.search.tasks import SCOUTING, SETTLED, Recipe, Scouting, Settled
from cwslide.pipeline.settings.display import Record


class Books:
    """Each record bears the digest of the run's settings and plan, and a stamp of its block's data and units."""

    def __init__(self, search: Search, digest: str, append: Callable[[Record], None]) -> None:
        self.digest, self.append, self._search = digest, append, search
        self.totals = [Tally.empty(len(plan.setups), search.record_limit) for plan in search.survey.plans]  # by tier
        self.seconds = np.zeros(len(search.tiers))  # of CPU, by block
        self.fates: list[np.ndarray] = []  # of listed candidates
        self._left: dict[int, Tally] = {}
        self.scouted, self.settled = dict[int, Scouting](), dict[int, Settled]()
        self.disturbances: dict[int, list[Disturbance]] = {}  # that settling each block left
        self.foreign = 0  # records of another plan or other data
        self._late: list[Record] = []
        self._done: dict[int, np.ndarray] = {}  # bool [unit], by block
        self._lists, self._stamps, self._reader = set[tuple[int, int, int]](), dict[int, list](), Reader()

    def read(self, paths: Iterable[Path], only: str = "run") -> None:
        """`only` the records that have that key."""
        for path in sorted(paths):
            for record in self._reader.records(path):
                if only in record:
                    self._enter(record)

    def left(self, block: int) -> Tally:
        """What a block's units leave to be settled."""
        if block not in self._left:
            self._left[block] = Tally.empty(len(self._search.plan_of(block).setups), self._search.record_limit)
        return self._left[block]

    def _add(self, record: Record) -> None:
        block = record["block"]
        self.fates += [record["fates"]] if "fates" in record else []
        self.seconds[block] += self.totals[self._search.tiers[block]].add_totals(record)

    def missing(self, block: int) -> np.ndarray:
        """The numbers of a scouted block's units that are not yet done."""
        return np.flatnonzero(~self._done[block])

    def is_searched(self, block: int) -> bool:
        return block in self.scouted and bool(self._done[block].all())

    def has_list(self, block: int, step: int, part: int) -> bool:
        return (block, step, part) in self._lists

    def save_scouting(self, found: Scouting) -> None:
        self._save(found.recipe, {"scouting": SCOUTING.dump_python(found, mode="json")})

    def save_unit(self, recipe: Recipe, number: int, tally: Tally) -> None:
        self._save(recipe, {"unit": number}, tally)

    def save_list(self, recipe: Recipe, step: int, part: int, tally: Tally) -> None:
        self._save(recipe, {"list": [step, part]}, tally)

    def save_settled(self, recipe: Recipe, found: Settled, tally: Tally) -> None:
        self._save(recipe, {"settled": SETTLED.dump_python(found, mode="json")}, tally)

    def _save(self, recipe: Recipe, entries: Record, tally: Tally | None = None) -> None:
        record = {"run": self.digest, "block": recipe.index, "stamp": [recipe.digest, recipe.units], **entries}
        if tally:
            record |= tally.to_record(step.kept.floor for step in self.totals[self._search.tiers[recipe.index]].steps)
        self.append(record)
        self._enter(record)

    def _enter(self, record: Record) -> None:
        """A record that is there twice counts once."""
        block = record["block"]
        if record["run"] != self.digest or self._stamps.setdefault(block, record["stamp"]) != record["stamp"]:
            self.foreign += 1
            return
        if block not in self._done:
            self._done[block] = np.zeros(record["stamp"][1], bool)
        if "scouting" in record:
            self.scouted.setdefault(block, SCOUTING.validate_python(record["scouting"]))
        elif "unit" in record and not self._done[block][record["unit"]]:
            self._done[block][record["unit"]] = True
            self._add(record)
            self.left(block).add_open(record)
        elif "list" in record and not self.has_list(block, *record["list"]):
            self._lists.add((block, *record["list"]))
            self._add(record)
            self.left(block).add_open(record)
        elif "settled" in record and block not in self.settled:
            self.settled[block] = SETTLED.validate_python(record["settled"])
            self.disturbances[block] = list(map(Disturbance.of_record, record["disturbances"]))
            # A top list must not depend on the work of settling, so that waits.
            self._late.append(record) if self._search.settings.toplist else self._add(record)

    def closed(self) -> list[Tally]:
        """The totals of a finished run."""
        while self._late:
            self._add(self._late.pop())
        return self.totals
