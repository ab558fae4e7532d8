"""Keeping the loudest of a stage's track sums, from within its kernels."""

from typing import NamedTuple

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.stackslide.candidates import Candidates, loudest
from cwslide.stackslide.summing.screen import COUNTS, GROUP

_HELD, _CROSSINGS = range(2)  # the entries of `Collector.totals`
_EQUAL = np.ones(1)


class Collector(NamedTuple):
    """The count of the sums above a threshold, and a heap of the loudest of them, as arrays that kernels update."""

    threshold: float
    counted: bool  # False for a top list, where sums that do not make the list are of no interest
    entries: np.ndarray  # [slot, column], as `Candidates.rows`
    heap: np.ndarray  # [slot]: slots, the quietest first
    totals: np.ndarray  # int64: entries held, and crossings
    best: np.ndarray  # [column], the loudest sum even if it does not cross
    per_unit: float  # counts of the screen's bytes for each unit of the rows

    @staticmethod
    def empty(
        threshold: float | None, limit: int, floor: float = -1.0, weights: np.ndarray = _EQUAL, place_size: int = 3
    ) -> "Collector":
        """Return a collector of the loudest `limit` sums above the threshold, or with none, of those above `floor`.

        `weights` are the segments'. Where a group of consecutive ones is heavy, the screen's bytes are made coarser, so
        that they do not overflow.
        """
        heaviest = np.convolve(weights, np.full(GROUP, 1 / GROUP)).max()
        columns = 1 + place_size + 4
        return Collector(
            threshold=float(floor if threshold is None else threshold),
            counted=threshold is not None,
            entries=np.empty((limit, columns)),
            heap=np.empty(limit, np.int64),
            totals=np.zeros(2, np.int64),
            best=np.full(columns, -1.0),
            per_unit=COUNTS / max(float(heaviest), 1.0),
        )

    @property
    def crossings(self) -> int:
        """The number of sums that were offered and were above the threshold, whether or not they are held."""
        return int(self.totals[_CROSSINGS])

    @property
    def level(self) -> float:
        """The sum that a template must now exceed to be counted or held."""
        is_full = 0 < len(self.heap) == self.totals[_HELD]
        return float(self.entries[self.heap[0], 0]) if is_full and not self.counted else self.threshold

    @property
    def candidates(self) -> Candidates:
        """The templates that are held, with the loudest first."""
        return loudest([Candidates(self.entries[: self.totals[_HELD]])])

    @property
    def loudest(self) -> Candidates:
        """The loudest template of all, or none if no sum was offered."""
        best = Candidates(self.best[None].copy())
        return best[best.value >= 0]


@helper
def gate_of(into: Collector) -> float:
    """Return the "gate", below which no sum would change the collector. It allows for rounding to float32."""
    full = into.totals[_HELD] == len(into.heap)
    floor = into.entries[into.heap[0], 0] if full and not into.counted else into.threshold
    return min(floor, into.best[0]) * (1 - 1e-6)


@kernel
def offer(
    into: Collector, sums: np.ndarray, count: int, place: np.ndarray, spins: np.ndarray, first_bin: int, df: float
) -> float:
    """Offer the collector `count` sums of one track, from its bin `first_bin`, and return the new gate."""
    entries = into.entries
    heap = into.heap
    totals = into.totals
    best = into.best
    for i in range(count):
        value = sums[i]
        if value > best[0]:
            _record(best, value, place, spins, (first_bin + i) * df)
        if value <= into.threshold:
            continue
        totals[_CROSSINGS] += 1
        held = totals[_HELD]
        if held < len(heap):  # there is room: take a new slot, and sift it up
            slot = at = held
            totals[_HELD] += 1
            while at and entries[heap[(at - 1) // 2], 0] > value:
                heap[at] = heap[(at - 1) // 2]
                at = (at - 1) // 2
        elif value > entries[heap[0], 0]:  # take the quietest one's slot, and sift it down
            slot = heap[0]
            at = 0
            while 2 * at + 1 < held:
                child = 2 * at + 1
                if child + 1 < held and entries[heap[child + 1], 0] < entries[heap[child], 0]:
                    child += 1
                if entries[heap[child], 0] >= value:
                    break
                heap[at] = heap[child]
                at = child
        else:
            continue
        heap[at] = slot
        _record(entries[slot], value, place, spins, (first_bin + i) * df)
    return gate_of(into)


@kernel
def offer_crossings(
    into: Collector,
    crossings: np.ndarray,
    sums: np.ndarray,
    passes: np.ndarray,
    place: np.ndarray,
    spins: np.ndarray,
    df: float,
) -> None:
    """Offer the collector each of the crossings [crossing, (track, bin)] that passes. Any can be the loudest of all."""
    for i in range(len(crossings)):
        track = crossings[i, 0]
        first_bin = np.int64(crossings[i, 1])
        if passes[i]:
            offer(into, sums[i:], np.int64(1), place[track], spins[track], first_bin, df)
        elif sums[i] > into.best[0]:
            _record(into.best, sums[i], place[track], spins[track], first_bin * df)


@helper
def _record(entry: np.ndarray, value: float, place: np.ndarray, spins: np.ndarray, rise: float) -> None:
    """Write a row of `Candidates` for the template that is `rise` Hz above a track's first."""
    entry[0] = value
    at = len(place) + 1
    for k in range(len(place)):
        entry[k + 1] = place[k]
    entry[at] = spins[0] + rise
    entry[at + 1] = spins[1]
    entry[at + 2] = spins[2]
    entry[at + 3] = spins[3]
