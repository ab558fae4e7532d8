"""Track sums: shifted rows of 2F added in registers, with the threshold test fused in."""

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.simd import LANES, Vector, any_above, load, maximum, scratch, splat, store
from cwslide.stackslide.coarse import Batch
from cwslide.stackslide.collector import Collector, gate_of, offer
from cwslide.stackslide.partials import BLOCK, SEGMENTS, SLOT, Patterns, find_patterns, make_patterns
from cwslide.stackslide.screen import (
    GROUP,
    WIDTH,
    add_bytes,
    add_high_bytes,
    add_low_bytes,
    any_byte_reaches,
    any_word_reaches,
    max_bytes,
    max_words,
    to_bytes,
)

SPARE = 4 * WIDTH  # bins screened at once
_BLOCK_BYTES = 12_000  # of the rows, used for all the tracks before moving on: well within a level-1 cache
SHARED_BINS, SHARED_TRACKS, SHARED_SEGMENTS = 1000, 100, 16  # under which it does not pay to look for patterns
PATTERN_COST = 6.0  # in additions, for each bin
_PATTERN_GROUP = 14  # patterns whose bytes are added before widening: noise then overflows a byte once in 1e6


def sum_tracks(rows: np.ndarray, starts: np.ndarray, batch: Batch, df: float, into: Collector) -> int:
    """Offer `into` the sum over j of rows[starts[j, t] + k], for each track t and each k < batch.n_bins[t].

    `rows` ends with SPARE values that no track uses. Returns the additions of bytes that screening them took.
    """
    longest, templates = int(batch.n_bins.max()), int(batch.n_bins.sum())
    counts = scratch("counts", len(rows) // 4 + SLOT).view(np.uint8)[: (len(rows) + SLOT) * (longest > 2 * WIDTH)]
    all_fit = len(counts) and to_bytes(rows[:-SPARE], into.per_unit, counts)
    added, tracks = templates * len(starts) * bool(len(counts)), (batch.n_bins, batch.place, batch.spins, df, into)
    if all_fit and longest >= SHARED_BINS and len(starts) >= SHARED_SEGMENTS and starts.shape[1] >= SHARED_TRACKS:
        found = find_patterns(starts)
        shared = templates * found.places.shape[1] + int(len(found.recipes) * longest * PATTERN_COST)
        if shared < added:
            slots = scratch("slots", found.n_slots * SLOT // 4 + LANES).view(np.uint8)
            _sum_patterns(rows, counts, starts, found, slots, *tracks)
            return shared
    _sum_tracks(rows, counts, np.ascontiguousarray(starts.T), *tracks)
    return added


@kernel
def _sum_tracks(
    rows: np.ndarray,
    counts: np.ndarray,
    starts: np.ndarray,
    n_bins: np.ndarray,
    place: np.ndarray,
    spins: np.ndarray,
    df: float,
    into: Collector,
) -> None:
    """Here `starts` is [track, segment]."""
    sums, n_rows = np.empty(WIDTH, np.float32), starts.shape[1]
    block, gate = max(_BLOCK_BYTES // n_rows // SPARE, 1) * SPARE, gate_of(into)
    for first in range(0, n_bins.max(), block):
        for t in range(len(starts)):
            for wide in range(first, min(first + block, n_bins[t]), SPARE):
                suspects = (
                    _screen(counts, starts, t, wide, gate * into.per_unit - n_rows / 2, GROUP) if len(counts) else 15
                )
                k = wide
                while suspects and k < n_bins[t]:
                    count = min(n_bins[t] - k, WIDTH)
                    if suspects & 1 and _add(rows, starts, t, k, count, gate, sums):
                        gate = offer(into, sums, count, place[t], spins[t], k, df)
                    suspects, k = suspects >> 1, k + WIDTH


@kernel
def _sum_patterns(
    rows: np.ndarray,
    counts: np.ndarray,
    starts: np.ndarray,
    patterns: Patterns,
    slots: np.ndarray,
    n_bins: np.ndarray,
    place: np.ndarray,
    spins: np.ndarray,
    df: float,
    into: Collector,
) -> None:
    """The patterns' means are rounded up, so their sum bounds a track's from above."""
    sums, own, gate = np.empty(WIDTH, np.float32), np.empty((1, len(starts)), np.int32), gate_of(into)
    places, due, recipes, lengths = patterns.places, patterns.due, patterns.recipes, n_bins[patterns.order]
    for first in range(0, n_bins.max(), BLOCK):
        for i in range(len(places)):
            make_patterns(counts, recipes, due[i], due[i + 1], first, slots)
            limit = (gate * into.per_unit - len(starts) / 2) / SEGMENTS
            for wide in range(0, min(BLOCK, lengths[i] - first), SPARE):
                suspects = _screen(slots, places, i, wide, limit, _PATTERN_GROUP)
                if suspects:
                    t = patterns.order[i]
                    for j in range(len(starts)):
                        own[0, j] = starts[j, t]
                    gate = _check(
                        rows, own, np.int64(0), first + wide, n_bins[t], suspects, place[t], spins[t], df, into, sums
                    )


@kernel
def _check(
    rows: np.ndarray,
    starts: np.ndarray,
    t: int,
    k: int,
    n_bins: int,
    suspects: int,
    place: np.ndarray,
    spins: np.ndarray,
    df: float,
    into: Collector,
    sums: np.ndarray,
) -> float:
    """Add exactly the `suspects` among a track's four stretches from bin k. Returns the new gate."""
    gate = gate_of(into)
    for stretch in range(4):
        first = k + stretch * WIDTH
        count = min(n_bins - first, WIDTH)
        if suspects >> stretch & 1 and count > 0 and _add(rows, starts, t, first, count, gate, sums):
            gate = offer(into, sums, count, place, spins, first, df)
    return gate


@helper
def _screen(counts: np.ndarray, starts: np.ndarray, t: int, k: int, least: float, together: int) -> int:
    """A bit for each of the four stretches from bin k in which a sum of bytes might reach `least`.

    That many rows are added `together` as bytes, before they are widened.
    """
    n_rows = starts.shape[1]
    if n_rows <= together and least <= 255:
        b0, b1, b2, b3 = _add_bytes(counts, starts, t, k, 0, n_rows)
        if not any_byte_reaches(max_bytes(max_bytes(b0, b1), max_bytes(b2, b3)), max(least, 0.0)):
            return 0
    low0 = low1 = low2 = low3 = high0 = high1 = high2 = high3 = peak = splat(0)
    for group in range(0, n_rows, together):
        b0, b1, b2, b3 = _add_bytes(counts, starts, t, k, group, min(group + together, n_rows))
        peak = max_bytes(peak, max_bytes(max_bytes(b0, b1), max_bytes(b2, b3)))
        low0, high0 = add_low_bytes(low0, b0), add_high_bytes(high0, b0)
        low1, high1 = add_low_bytes(low1, b1), add_high_bytes(high1, b1)
        low2, high2 = add_low_bytes(low2, b2), add_high_bytes(high2, b2)
        low3, high3 = add_low_bytes(low3, b3), add_high_bytes(high3, b3)
    if any_byte_reaches(peak, 255.0):
        return 15
    limit = min(max(least, 0.0), 65535.0)
    w0, w1, w2, w3 = max_words(low0, high0), max_words(low1, high1), max_words(low2, high2), max_words(low3, high3)
    if not any_word_reaches(max_words(max_words(w0, w1), max_words(w2, w3)), limit):
        return 0
    reached = any_word_reaches(w0, limit) + 2 * any_word_reaches(w1, limit)
    return reached + 4 * any_word_reaches(w2, limit) + 8 * any_word_reaches(w3, limit)


@helper
def _add_bytes(counts: np.ndarray, starts: np.ndarray, t: int, k: int, first: int, stop: int) -> tuple[Vector, ...]:
    b0 = b1 = b2 = b3 = splat(0)
    for j in range(first, stop):
        at = starts[np.uint64(t), np.uint64(j)] + k
        b0, b1 = add_bytes(b0, load(counts, at)), add_bytes(b1, load(counts, at + WIDTH))
        b2, b3 = add_bytes(b2, load(counts, at + 2 * WIDTH)), add_bytes(b3, load(counts, at + 3 * WIDTH))
    return b0, b1, b2, b3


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
