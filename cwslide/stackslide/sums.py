"""Track sums: shifted rows of 2F added in registers, with the threshold test fused in."""

from typing import NamedTuple

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.simd import LANES, any_above, load, maximum, splat, store
from cwslide.stackslide.candidates import COLUMNS, Candidates, loudest
from cwslide.stackslide.coarse import Batch
from cwslide.stackslide.screen import (
    COUNTS,
    GROUP,
    WIDTH,
    add_bytes,
    add_high_bytes,
    add_low_bytes,
    any_byte_is_full,
    any_word_reaches,
    max_bytes,
    max_words,
    to_bytes,
)

SPARE = 4 * WIDTH  # bins screened at once
_BLOCK_BYTES = 12_000  # of the rows, used for all the tracks before moving on: well within a level-1 cache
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


def sum_tracks(rows: np.ndarray, starts: np.ndarray, batch: Batch, df: float, into: Collector) -> None:
    """Offer `into` the sum over j of rows[starts[t, j] + k], for each track t and each k < batch.n_bins[t].

    `rows` ends with SPARE values that no track uses.
    """
    counts = np.empty(len(rows) if batch.n_bins.max() > 2 * WIDTH else 0, np.uint8)
    to_bytes(rows[: len(counts)], counts)
    _sum_tracks(rows, counts, starts, batch.n_bins, batch.sky, batch.spins, df, into)


@kernel
def _sum_tracks(
    rows: np.ndarray,
    counts: np.ndarray,
    starts: np.ndarray,
    n_bins: np.ndarray,
    sky: np.ndarray,
    spins: np.ndarray,
    df: float,
    into: Collector,
) -> None:
    sums, n_rows = np.empty(WIDTH, np.float32), starts.shape[1]
    block = max(_BLOCK_BYTES // n_rows // SPARE, 1) * SPARE
    longest = 0
    for length in n_bins:
        longest = max(longest, length)
    gate = _gate(into)
    for first in range(0, longest, block):
        for t in range(len(starts)):
            for wide in range(first, min(first + block, n_bins[t]), SPARE):
                suspects = _screen(counts, starts, t, wide, gate) if len(counts) else 15
                k = wide
                while suspects and k < n_bins[t]:
                    count = min(n_bins[t] - k, WIDTH)
                    if suspects & 1 and _add(rows, starts, t, k, count, gate, sums):
                        gate = _offer(into, sums, count, sky[t], spins[t], k, df)
                    suspects, k = suspects >> 1, k + WIDTH


@helper
def _screen(counts: np.ndarray, starts: np.ndarray, t: int, k: int, gate: float) -> int:
    """A bit for each of the four stretches from bin k in which a sum might exceed the gate."""
    n_rows = starts.shape[1]
    low0 = low1 = low2 = low3 = high0 = high1 = high2 = high3 = peak = splat(0)
    for group in range(0, n_rows, GROUP):
        b0 = b1 = b2 = b3 = splat(0)
        for j in range(group, min(group + GROUP, n_rows)):
            at = starts[np.uint64(t), np.uint64(j)] + k
            b0, b1 = add_bytes(b0, load(counts, at)), add_bytes(b1, load(counts, at + WIDTH))
            b2, b3 = add_bytes(b2, load(counts, at + 2 * WIDTH)), add_bytes(b3, load(counts, at + 3 * WIDTH))
        peak = max_bytes(peak, max_bytes(max_bytes(b0, b1), max_bytes(b2, b3)))
        low0, high0 = add_low_bytes(low0, b0), add_high_bytes(high0, b0)
        low1, high1 = add_low_bytes(low1, b1), add_high_bytes(high1, b1)
        low2, high2 = add_low_bytes(low2, b2), add_high_bytes(high2, b2)
        low3, high3 = add_low_bytes(low3, b3), add_high_bytes(high3, b3)
    if any_byte_is_full(peak):
        return 15
    limit = min(max(gate * COUNTS - n_rows / 2, 0.0), 65535.0)
    w0, w1, w2, w3 = max_words(low0, high0), max_words(low1, high1), max_words(low2, high2), max_words(low3, high3)
    if not any_word_reaches(max_words(max_words(w0, w1), max_words(w2, w3)), limit):
        return 0
    reached = any_word_reaches(w0, limit) + 2 * any_word_reaches(w1, limit)
    return reached + 4 * any_word_reaches(w2, limit) + 8 * any_word_reaches(w3, limit)


@helper
def _add(rows: np.ndarray, starts: np.ndarray, t: int, k: int, count: int, gate: float, sums: np.ndarray) -> bool:
    """The exact sums of one stretch. Returns whether any may exceed the gate."""
    s0 = s1 = s2 = s3 = splat(0)
    for j in range(starts.shape[1]):
        at = starts[np.uint64(t), np.uint64(j)] + k
        s0 += load(rows, at)
        if count > LANES:
            s1 += load(rows, at + LANES)
            s2 += load(rows, at + 2 * LANES)
            s3 += load(rows, at + 3 * LANES)
    store(sums, 0, s0)
    store(sums, LANES, s1)
    store(sums, 2 * LANES, s2)
    store(sums, 3 * LANES, s3)
    return any_above(maximum(maximum(s0, s1), maximum(s2, s3)), gate)


@helper
def _gate(into: Collector) -> float:
    """No sum below this changes the collector. The margin allows for its rounding to float32."""
    full = into.totals[_HELD] == len(into.heap)
    floor = into.entries[into.heap[0], 0] if full and not into.counted else into.threshold
    return min(floor, into.best[0]) * (1 - 1e-6)


@kernel
def _offer(
    into: Collector, sums: np.ndarray, count: int, sky: np.ndarray, spins: np.ndarray, first_bin: int, df: float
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
