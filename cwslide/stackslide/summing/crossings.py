"""Listing the templates that may cross a screen, from their sums as bytes alone.

A screen passes about one template in a thousand. That is far too many to look at again in stretches, as `sums` does. So
here the bytes give each crossing's own bin.
"""

from collections.abc import Iterator

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.simd import LANES, Vector, scratch
from cwslide.stackslide.summing.partials import BLOCK, SEGMENTS, SLOT, Patterns, make_patterns
from cwslide.stackslide.summing.screen import (
    GROUP,
    WIDTH,
    any_byte_reaches,
    bytes_reaching,
    lowest_bit,
    max_bytes,
    sum_as_bytes,
    sum_as_words,
    to_bytes,
    words_as_flags,
)
from cwslide.stackslide.summing.sums import PATTERN_GROUP, SPARE, shared_patterns

_AT_ONCE = 4 * BLOCK  # crossings that are rescored together, while their rows are still in the cache


def least_counts(level: float, n_rows: int, is_by_patterns: bool, sigmas: float = 2.0) -> float:
    """Return the sum of bytes under which a template is taken not to reach `level`, which is in counts too.

    Rounding a row to a byte adds a variance of 1/12. A pattern is the mean of four rows, rounded up in two steps, which
    adds a mean of 1/2 and a variance of 3/32. Allowing that many `sigmas` loses about one crossing in 500.
    """
    if not is_by_patterns:
        return level - sigmas * np.sqrt(n_rows / 12)
    n_groups = -(-n_rows // SEGMENTS)
    variance = n_rows / 12 / SEGMENTS**2 + n_groups * 3 / 32
    return level / SEGMENTS + n_groups / 2 - sigmas * np.sqrt(variance)


class Screen:
    """The screening of one batch. `starts` is [segment, track], and `by_track` is its transpose."""

    def __init__(self, rows: np.ndarray, starts: np.ndarray, by_track: np.ndarray, n_bins: np.ndarray, per_unit: float):
        self.n_bins = n_bins
        self.per_unit = per_unit
        self.n_rows = len(starts)
        self.counts = scratch("counts", len(rows) // 4 + SLOT).view(np.uint8)[: len(rows) + SLOT]
        all_fit = to_bytes(rows[:-SPARE], per_unit, self.counts)
        patterns = None
        self.additions = int(n_bins.sum()) * len(starts)
        if all_fit:
            patterns, self.additions = shared_patterns(starts, n_bins)
        self.is_by_patterns = patterns is not None
        self.patterns = patterns or Patterns.none(by_track)

    def crossings(self, threshold: float) -> Iterator[np.ndarray]:
        """Yield lists [crossing, (track, bin)] of the templates whose sums may exceed the threshold."""
        least = float(np.ceil(max(least_counts(threshold * self.per_unit, self.n_rows, self.is_by_patterns), 0)))
        summed = self.counts
        together = GROUP
        if self.is_by_patterns:
            summed = scratch("slots", self.patterns.n_slots * SLOT // 4 + LANES).view(np.uint8)
            together = PATTERN_GROUP
        found = np.empty((_AT_ONCE + BLOCK, 2), np.int32)
        turns = len(self.n_bins) * -(-int(self.n_bins.max()) // BLOCK)
        turn = 0
        while turn < turns:
            count, turn = _list(self.counts, summed, self.patterns, self.n_bins, least, together, turn, turns, found)
            if count:
                yield found[:count]


@kernel
def _list(
    counts: np.ndarray,
    summed: np.ndarray,
    patterns: Patterns,
    n_bins: np.ndarray,
    least: float,
    together: int,
    turn: int,
    turns: int,
    found: np.ndarray,
) -> tuple[int, int]:
    """Fill `found` with crossings from that turn on, and return their number and the turn at which it became full.

    Every track has a turn for its first BLOCK of bins, then every track for its second, and so on.
    """
    starts = patterns.slot_starts
    due = patterns.due
    sources = patterns.sources
    order = patterns.order
    longest = n_bins.max()
    is_by_patterns = len(sources) > 0
    first = turn // len(order) * BLOCK
    i = turn % len(order)
    least = min(least, 65535.0)
    limit = min(least, 255.0)
    count = 0
    while turn < turns and count <= len(found) - BLOCK:
        make_patterns(counts, sources, due[i], due[i + 1], first, min(BLOCK, longest - first), summed)
        track = order[np.uint64(i)]
        stop = min(first + BLOCK, n_bins[np.uint64(track)])
        for k in range(first, stop, SPARE):
            at = k - first if is_by_patterns else k
            if least <= 255:
                b0, b1, b2, b3 = sum_as_bytes(summed, starts, i, at, 0, starts.shape[1])
            else:
                b0, b1, b2, b3 = _flags(sum_as_words(summed, starts, i, at, together), least)
            if any_byte_reaches(max_bytes(max_bytes(b0, b1), max_bytes(b2, b3)), limit):
                count = _note(bytes_reaching(b0, limit), track, k, stop, found, count)
                count = _note(bytes_reaching(b1, limit), track, k + WIDTH, stop, found, count)
                count = _note(bytes_reaching(b2, limit), track, k + 2 * WIDTH, stop, found, count)
                count = _note(bytes_reaching(b3, limit), track, k + 3 * WIDTH, stop, found, count)
        turn += 1
        i += 1
        if i == len(order):
            i = 0
            first += BLOCK
    return count, turn


@helper
def _flags(sums: tuple[tuple[Vector, ...], ...], least: float) -> tuple[Vector, ...]:
    """Return four vectors of bytes that are 255 where the result of `sum_as_words` reaches `least`, or overflowed."""
    lows, highs, peaks = sums
    return (
        max_bytes(peaks[0], words_as_flags(lows[0], highs[0], least)),
        max_bytes(peaks[1], words_as_flags(lows[1], highs[1], least)),
        max_bytes(peaks[2], words_as_flags(lows[2], highs[2], least)),
        max_bytes(peaks[3], words_as_flags(lows[3], highs[3], least)),
    )


@helper
def _note(bits: np.uint64, track: int, k: int, stop: int, found: np.ndarray, count: int) -> int:
    """Add to `found` the bin k + b for each of the `bits` b that is set, up to `stop`, and return its new length."""
    while bits:
        at = k + lowest_bit(bits)
        found[np.uint64(count), 0] = track
        found[np.uint64(count), 1] = at
        count += at < stop
        bits &= bits - np.uint64(1)
    return count
