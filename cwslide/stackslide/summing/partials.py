"""Partial sums that neighbouring tracks share.

Over a few consecutive segments, many tracks take the same rows with the same relative shifts. Each such pattern is
added once, as in fast dedispersion, and a track is then a sum of patterns. A pattern is made when its first track
needs it, in a slot that is given to another after its last, so that those in use stay in cache.

A track's "turn" is its position in the order in which the tracks are summed. A "group" is SEGMENTS segments.
"""

from typing import NamedTuple

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.simd import load, splat, store
from cwslide.stackslide.summing.screen import WIDTH, mean_bytes

SEGMENTS = 4  # in a pattern, whose bytes are the mean of theirs
# The bins of every track that are screened before the next. Tracks share a pattern only if they also start within one
# window of this size, so a slot holds a block, a window, and one vector that makes it an odd number of cache lines.
BLOCK = 32 * WIDTH
SLOT = BLOCK + BLOCK + WIDTH
# The columns of a pattern's `uses`: its tracks' first and last turns, their lowest and highest starts, and its group.
_FIRST, _LAST, _LOW, _HIGH, _GROUP = range(5)


class Patterns(NamedTuple):
    """The schedule by which a batch's patterns are made and added."""

    order: np.ndarray  # [track], in which they are summed
    slot_starts: np.ndarray  # int32 [track in that order, group of segments]: where it starts among the slots
    due: np.ndarray  # int32 [track in that order + 1]: the patterns that are made before it
    sources: np.ndarray  # int32 [pattern, (its slot's start, its length beyond a block, each row's start or -1)]
    n_slots: int

    @staticmethod
    def none(starts: np.ndarray) -> "Patterns":
        """Return the schedule that makes no patterns, so that tracks read their own `starts` [track, segment]."""
        due = np.zeros(len(starts) + 1, np.int32)
        return Patterns(np.arange(len(starts)), starts, due, np.zeros((0, 2 + SEGMENTS), np.int32), 0)


def find_patterns(starts: np.ndarray) -> Patterns:
    """Return the schedule of patterns for tracks that start in the rows at `starts` [segment, track]."""
    # By their rows, and then by their bins, so that neighbours are alike.
    order = np.argsort(starts.sum(axis=0))
    turn = np.empty(len(order), np.int32)
    turn[order] = np.arange(len(order))
    which, uses = _identify(starts, turn)
    return Patterns(order, *_schedule(starts, order, which, uses))


@kernel
def _identify(starts: np.ndarray, turn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pattern of each [group, track], and the uses [pattern, 5] of each pattern.

    A group's patterns are told apart by their keys, in a hash table with linear probing.
    """
    n_rows, n_tracks = starts.shape
    which = np.empty((-(-n_rows // SEGMENTS), n_tracks), np.int32)
    uses = np.empty((which.size, 5), np.int32)
    shapes = np.empty((n_tracks, 2), np.uint64)
    keys = np.empty((3, n_tracks), np.uint64)
    bits = int(np.log2(n_tracks)) + 2
    count = 0
    table = np.empty(1 << bits, np.int32)
    mask = np.uint64((1 << bits) - 1)
    shift = np.uint64(64 - bits)
    for g in range(len(which)):
        base = starts[g * SEGMENTS]
        known = 0
        table[:] = -1
        _describe(starts[g * SEGMENTS : (g + 1) * SEGMENTS], keys)
        for t in range(n_tracks):
            one = keys[0, t]
            other = keys[1, t]
            at = keys[2, t] >> shift
            while table[at] >= 0:
                entry = np.uint64(table[at])
                differing_bits = (shapes[entry, 0] ^ one) | (shapes[entry, 1] ^ other)
                if not differing_bits:
                    break
                at = (at + np.uint64(1)) & mask
            if table[at] < 0:
                table[at] = known
                shapes[known, 0] = one
                shapes[known, 1] = other
                p = np.uint64(count + known)
                uses[p, _FIRST] = uses[p, _LAST] = turn[t]
                uses[p, _LOW] = uses[p, _HIGH] = base[t]
                uses[p, _GROUP] = g
                known = known + 1
            which[g, t] = p = np.uint64(count + table[at])
            own_turn = turn[t]
            own_start = base[t]
            uses[p, _FIRST] = min(uses[p, _FIRST], own_turn)
            uses[p, _LAST] = max(uses[p, _LAST], own_turn)
            uses[p, _LOW] = min(uses[p, _LOW], own_start)
            uses[p, _HIGH] = max(uses[p, _HIGH], own_start)
        count += known
    return which, uses[:count]


@helper
def _describe(rows: np.ndarray, keys: np.ndarray) -> None:
    """Fill `keys` [3, track] with two words that hold a track's window and its shifts in these rows, and their hash."""
    last = len(rows) - 1
    half = np.uint64(32)
    mix = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, as in Fibonacci hashing
    a = rows[0]
    b = rows[min(1, last)]
    c = rows[min(2, last)]
    d = rows[last]
    for t in range(len(a)):
        window = np.uint64(a[t]) // np.uint64(BLOCK)
        one = window << half | np.uint64(np.uint32(b[t] - a[t]))
        other = np.uint64(c[t] - a[t]) << half | np.uint64(np.uint32(d[t] - a[t]))
        mixed = one * mix
        keys[0, t] = one
        keys[1, t] = other
        keys[2, t] = ((mixed >> np.uint64(29) ^ mixed) + other) * mix


@kernel
def _schedule(
    starts: np.ndarray, order: np.ndarray, which: np.ndarray, uses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Give each pattern a slot from its first turn to its last, and return the fields of `Patterns` after `order`."""
    made, due = _by_turn(uses[:, _FIRST], len(order))
    done, _ = _by_turn(uses[:, _LAST], len(order))
    sources = np.full((len(uses), 2 + SEGMENTS), -1, np.int32)
    slot = np.empty(len(uses), np.int32)
    n_slots = freed = n_free = 0
    free = np.empty(len(uses), np.int32)
    for i, p in enumerate(made):
        while uses[done[freed], _LAST] < uses[p, _FIRST]:
            free[n_free] = slot[done[freed]]
            n_free = n_free + 1
            freed = freed + 1
        if n_free:
            n_free -= 1
            slot[p] = free[n_free]
        else:
            slot[p] = n_slots * SLOT
            n_slots += 1
        t = order[uses[p, _FIRST]]
        row = uses[p, _GROUP] * SEGMENTS
        sources[i, 0] = slot[p]
        sources[i, 1] = uses[p, _HIGH] - uses[p, _LOW]
        for j in range(row, min(row + SEGMENTS, len(starts))):
            sources[i, 2 + j - row] = starts[j, t] - starts[row, t] + uses[p, _LOW]
    slot -= uses[:, _LOW]
    slot_starts = np.empty((len(order), len(which)), np.int32)
    for g in range(len(which)):
        for i in range(len(order)):
            t = np.uint64(order[i])
            slot_starts[i, g] = slot[np.uint64(which[g, t])] + starts[g * SEGMENTS, t]
    return slot_starts, due, sources, n_slots


@helper
def _by_turn(turns: np.ndarray, n_turns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the order that sorts `turns`, and where [turn + 1] each turn begins in it, by a counting sort."""
    order = np.empty(len(turns), np.int32)
    begins = np.zeros(n_turns + 2, np.int32)
    for turn in turns:
        begins[turn + 2] += 1
    for turn in range(n_turns):
        begins[turn + 2] += begins[turn + 1]
    for p, turn in enumerate(turns):
        order[begins[turn + 1]] = p
        begins[turn + 1] += 1
    return order, begins[:-1]


@helper
def make_patterns(
    counts: np.ndarray, sources: np.ndarray, first: int, stop: int, k: int, n_bins: int, slots: np.ndarray
) -> None:
    """Write the patterns from `first` up to `stop` into their slots, for `n_bins` from bin k."""
    for p in range(np.uint64(first), np.uint64(stop)):
        to = sources[p, 0]
        a = sources[p, 2]
        b = sources[p, 3]
        c = sources[p, 4]
        d = sources[p, 5]
        for i in range(0, n_bins + sources[p, 1], WIDTH):
            if d >= 0:
                left = mean_bytes(load(counts, a + k + i), load(counts, b + k + i))
                right = mean_bytes(load(counts, c + k + i), load(counts, d + k + i))
            else:  # the last group may have fewer segments
                left = mean_bytes(load(counts, a + k + i), load(counts, b + k + i) if b >= 0 else splat(0))
                right = mean_bytes(load(counts, c + k + i) if c >= 0 else splat(0), splat(0))
            store(slots, to + i, mean_bytes(left, right))
