"""Track sums: shifted rows of 2F added in registers, with the threshold test fused in."""

from typing import NamedTuple

import numpy as np

from cwslide.demod.simd import LANES, any_above, helper, kernel, load, maximum, splat, store
from cwslide.stackslide.candidates import COLUMNS, Candidates, loudest

WIDE = 8 * LANES  # bins summed at once; the rows' buffer needs this much to spare
_BLOCK_VALUES = 4096  # of the rows, used for all the tracks before moving on: half of a level-1 cache
_HELD, _CROSSINGS = range(2)


class Collector(NamedTuple):
    """Counts the sums above a threshold, and holds the loudest of them in a heap."""

    threshold: float
    counted: bool  # False for a top list, where sums that do not make the list are of no interest
    entries: np.ndarray  # [slot, COLUMNS]
    heap: np.ndarray  # [slot]: slots, the quietest first
    totals: np.ndarray  # int64: entries held, and crossings
    best: np.ndarray  # [COLUMNS], the loudest sum even if it does not cross

    @staticmethod
    def empty(threshold: float | None, limit: int) -> "Collector":
        """With no threshold, a top list."""
        return Collector(
            -1.0 if threshold is None else float(threshold),
            threshold is not None,
            np.empty((limit, COLUMNS)),
            np.empty(limit, np.int64),
            np.zeros(2, np.int64),
            np.full(COLUMNS, -1.0),
        )

    @property
    def crossings(self) -> int:
        return int(self.totals[_CROSSINGS])

    @property
    def candidates(self) -> Candidates:
        return loudest([Candidates(self.entries[: self.totals[_HELD]])])

    @property
    def loudest(self) -> Candidates:
        return Candidates(self.best[None].copy())[: int(self.best[0] >= 0)]


@kernel
def sum_tracks(
    rows: np.ndarray,
    starts: np.ndarray,
    n_bins: np.ndarray,
    sky: np.ndarray,
    spins: np.ndarray,
    df: float,
    into: Collector,
) -> None:
    """Offer `into` the sum over j of rows[starts[t, j] + k], for each track t and each k < n_bins[t]."""
    sums = np.empty(WIDE, np.float32)
    n_rows = starts.shape[1]
    block = max(_BLOCK_VALUES // n_rows // WIDE, 1) * WIDE
    longest = 0
    for length in n_bins:
        longest = max(longest, length)
    gate = _gate(into)
    for first in range(0, longest, block):
        for t in range(len(starts)):
            for k in range(first, min(first + block, n_bins[t]), WIDE):
                count = min(n_bins[t] - k, WIDE)
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0)
                if count <= 2 * LANES:
                    for j in range(n_rows):
                        at = starts[t, j] + k
                        s0 += load(rows, at)
                        s1 += load(rows, at + LANES)
                else:
                    for j in range(n_rows):
                        at = starts[t, j] + k
                        s0 += load(rows, at)
                        s1 += load(rows, at + LANES)
                        s2 += load(rows, at + 2 * LANES)
                        s3 += load(rows, at + 3 * LANES)
                        s4 += load(rows, at + 4 * LANES)
                        s5 += load(rows, at + 5 * LANES)
                        s6 += load(rows, at + 6 * LANES)
                        s7 += load(rows, at + 7 * LANES)
                low, high = (
                    maximum(maximum(s0, s1), maximum(s2, s3)),
                    maximum(maximum(s4, s5), maximum(s6, s7)),
                )
                if any_above(maximum(low, high), gate):
                    for i, vector in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                        store(sums, i * LANES, vector)
                    gate = _offer(into, sums, count, sky[t], spins[t], k, df)


@helper
def _gate(into: Collector) -> float:
    """No sum below this changes the collector. The margin allows for its rounding to float32."""
    full = into.totals[_HELD] == len(into.heap)
    floor = into.entries[into.heap[0], 0] if full and not into.counted else into.threshold
    return min(floor, into.best[0]) * (1 - 1e-6)


@kernel
def _offer(
    into: Collector,
    sums: np.ndarray,
    count: int,
    sky: np.ndarray,
    spins: np.ndarray,
    first_bin: int,
    df: float,
) -> float:
    entries, heap, totals, best = into.entries, into.heap, into.totals, into.best
    for i in range(count):
        value = sums[i]
        if value > best[0]:
            _record(best, value, sky, spins, (first_bin + i) * df)
        if value <= into.threshold:
            continue
        totals[_CROSSINGS] += 1
        held = totals[_HELD]
        if held < len(heap):
            slot = at = held
            totals[_HELD] += 1
            while at and entries[heap[(at - 1) // 2], 0] > value:
                heap[at] = heap[(at - 1) // 2]
                at = (at - 1) // 2
        elif value > entries[heap[0], 0]:
            slot, at = heap[0], 0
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
        _record(entries[slot], value, sky, spins, (first_bin + i) * df)
    return _gate(into)


@helper
def _record(entry: np.ndarray, value: float, sky: np.ndarray, spins: np.ndarray, rise: float) -> None:
    entry[0], entry[1], entry[2], entry[3] = value, sky[0], sky[1], sky[2]
    entry[4], entry[5], entry[6], entry[7] = spins[0] + rise, spins[1], spins[2], spins[3]
