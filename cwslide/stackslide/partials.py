"""Partial sums that neighbouring tracks share.

Over a few consecutive segments, many tracks take the same rows with the same relative shifts. Each such pattern is
added once, as in fast dedispersion, and a track is then a sum of patterns. A pattern is made when its first track
needs it, in a slot that is given to another after its last, so that those in use stay in cache.
"""

from typing import NamedTuple

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.simd import load, splat, store
from cwslide.stackslide.screen import WIDTH, mean_bytes

SEGMENTS = 4  # in a pattern, whose bytes are the mean of theirs
BLOCK = 8 * WIDTH  # bins of every track that are screened before the next
_WINDOW = 8  # bits: tracks share a pattern only if they start within one window of this size
SLOT = BLOCK + (1 << _WINDOW) + WIDTH  # an odd number of cache lines


class Patterns(NamedTuple):
    order: np.ndarray  # [track], in which they are summed
    places: np.ndarray  # int32 [track in that order, group of segments]: where it starts among the slots
    due: np.ndarray  # int32 [track in that order + 1]: the patterns that are made before it
    recipes: np.ndarray  # int32 [pattern, (its slot's start, its length beyond a block, each row's start or -1)]
    n_slots: int


def find_patterns(starts: np.ndarray) -> Patterns:
    """For tracks that start at `starts` [segment, track]."""
    order = np.argsort(starts.sum(axis=0))  # by their rows, and then by their bins, so that neighbours are alike
    return Patterns(order, *_find(starts.take(order, axis=1)))


@kernel
def _find(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    n_rows, n_tracks = starts.shape
    n_groups = -(-n_rows // SEGMENTS)
    places = np.empty((n_tracks, n_groups), np.int32)  # each one's pattern, until the slots are known
    first, last, low, high = np.empty(
        (4, n_tracks * n_groups), np.int32
    )  # of each pattern: its tracks and their starts
    bits = int(np.log2(n_tracks)) + 2
    table, keys, count = np.empty(1 << bits, np.int32), np.empty(n_tracks, np.uint64), 0
    for g in range(n_groups):
        rows, table[:] = starts[g * SEGMENTS : (g + 1) * SEGMENTS], -1
        _hash(rows, keys)
        for t in range(n_tracks):
            at = keys[t] >> np.uint64(64 - bits)
            while table[at] >= 0 and not _is_alike(rows, t, first[np.uint64(table[at])]):
                at = (at + np.uint64(1)) & np.uint64(len(table) - 1)
            if table[at] < 0:
                table[at], first[count], low[count], high[count] = count, t, rows[0, t], rows[0, t]
                count += 1
            p = np.uint64(table[at])
            places[t, g], last[p], low[p], high[p] = p, t, min(low[p], rows[0, t]), max(high[p], rows[0, t])

    recipes, due = np.full((count, 2 + SEGMENTS), -1, np.int32), np.zeros(n_tracks + 1, np.int32)
    slot, free = np.empty(count, np.int32), np.empty(count, np.int32)
    made = n_slots = n_free = 0
    for t in range(n_tracks):
        for g in range(n_groups):
            p = np.uint64(places[t, g])
            if first[p] == t:
                slot[p] = free[n_free - 1] if n_free else n_slots * SLOT
                n_free, n_slots = max(n_free - 1, 0), n_slots + (n_free == 0)
                recipes[made, 0], recipes[made, 1] = slot[p], high[p] - low[p]
                for j in range(g * SEGMENTS, min((g + 1) * SEGMENTS, n_rows)):
                    recipes[made, 2 + j % SEGMENTS] = starts[j, t] - starts[g * SEGMENTS, t] + low[p]
                made += 1
        due[t + 1] = made
        for g in range(n_groups):
            p = np.uint64(places[t, g])
            places[t, g] = slot[p] + starts[g * SEGMENTS, t] - low[p]
            if last[p] == t:
                free[n_free] = slot[p]
                n_free += 1
    return places, due, recipes, n_slots


@helper
def _hash(rows: np.ndarray, keys: np.ndarray) -> None:
    base, mix = rows[0], np.uint64(0x9E3779B97F4A7C15)
    for t in range(len(keys)):
        keys[t] = np.uint64(base[t] >> _WINDOW) * mix
    for j in range(1, len(rows)):
        row = rows[j]
        for t in range(len(keys)):
            keys[t] = ((keys[t] >> np.uint64(29) ^ keys[t]) + np.uint64(row[t] - base[t])) * mix


@helper
def _is_alike(rows: np.ndarray, one: int, other: int) -> bool:
    a, b = np.uint64(one), np.uint64(other)
    shift, differs = rows[0, a] - rows[0, b], (rows[0, a] >> _WINDOW) ^ (rows[0, b] >> _WINDOW)
    for j in range(1, len(rows)):
        differs |= rows[j, a] - rows[j, b] - shift
    return differs == 0


@helper
def make_patterns(counts: np.ndarray, recipes: np.ndarray, first: int, stop: int, k: int, slots: np.ndarray) -> None:
    """Those patterns, for the block from bin k."""
    for p in range(np.uint64(first), np.uint64(stop)):
        to, a, b, c, d = recipes[p, 0], recipes[p, 2], recipes[p, 3], recipes[p, 4], recipes[p, 5]
        for i in range(0, BLOCK + recipes[p, 1], WIDTH):
            if d >= 0:
                left = mean_bytes(load(counts, a + k + i), load(counts, b + k + i))
                right = mean_bytes(load(counts, c + k + i), load(counts, d + k + i))
            else:
                left = mean_bytes(load(counts, a + k + i), load(counts, b + k + i) if b >= 0 else splat(0))
                right = mean_bytes(load(counts, c + k + i) if c >= 0 else splat(0), splat(0))
            store(slots, to + i, mean_bytes(left, right))
