"""Track sums: shifted rows of 2F added in registers, with the threshold test fused in.

There are three ways to the same result. Very short tracks are simply added. Longer ones are first screened as bytes
(`screen`), and only the stretches that might cross are added exactly. Many long tracks also share partial sums of those
bytes (`partials`). `counts` are the rows as bytes, and `gate` is that of `gate_of`.
"""

import numpy as np

from cwslide.compiling import helper, kernel
from cwslide.simd import LANES, any_above, load, maximum, scratch, splat, store
from cwslide.stackslide.bank.coarse import Batch
from cwslide.stackslide.summing.collector import Collector, gate_of, offer
from cwslide.stackslide.summing.partials import BLOCK, SEGMENTS, SLOT, Patterns, find_patterns, make_patterns
from cwslide.stackslide.summing.screen import (
    GROUP,
    WIDTH,
    add_high_bytes,
    add_low_bytes,
    any_byte_reaches,
    any_word_reaches,
    max_bytes,
    max_words,
    most_in_a_byte,
    rounding_slack,
    sum_as_bytes,
    sum_as_words,
    to_bytes,
)

SPARE = 4 * WIDTH  # bins screened at once
_BLOCK_BYTES = 12_000  # of the rows, used for all the tracks before moving on: well within a level-1 cache
PATTERN_COST = 6.0  # of making one bin of a pattern, in additions: four loads, a store, and its bookkeeping
# The bins of a track and the tracks of a batch, below which finding patterns was measured to cost more than they save.
_LEAST_BINS = 1000
_LEAST_TRACKS = (2000, 100)  # with two or three groups of segments, and with more
_TILE = _BLOCK_BYTES // WIDTH  # short tracks that are summed together, at one vector each
PATTERN_GROUP = most_in_a_byte(SEGMENTS, 1e-6)  # patterns that are added as bytes, before they are widened


def is_screened(bins: float) -> bool:
    """Return whether tracks of that many bins are long enough to repay rounding their rows to bytes."""
    return bins > 2 * WIDTH


def may_share_patterns(bins: float, tracks: float, segments: int) -> bool:
    """Return whether a batch is large enough to repay looking for partial sums that its tracks share."""
    if bins < _LEAST_BINS or segments < 2 * SEGMENTS:
        return False
    with_few_groups, with_many = _LEAST_TRACKS
    return tracks >= (with_few_groups if segments < 4 * SEGMENTS else with_many)


def shared_patterns(starts: np.ndarray, n_bins: np.ndarray) -> tuple[Patterns | None, int]:
    """Return a batch's patterns if they save work, and the additions of bytes that its sums then take."""
    n_segments, n_tracks = starts.shape
    longest = int(n_bins.max())
    templates = int(n_bins.sum())
    if may_share_patterns(longest, n_tracks, n_segments):
        patterns = find_patterns(starts)
        n_groups = patterns.slot_starts.shape[1]
        additions = templates * n_groups + int(len(patterns.sources) * longest * PATTERN_COST)
        if additions < templates * n_segments:
            return patterns, additions
    return None, templates * n_segments


def byte_scale(finest: float, level: float, segments: int) -> float:
    """Return the counts of the screen for each unit of 2F, for plain sums that must reach `level`.

    If that level fits in a byte, the sums never need widening. But coarser counts let more sums through the screen,
    which allows half a count for each row's rounding. So they are made coarser than the `finest` only while that slack
    is under the noise's sigma, sqrt(8 segments).
    """
    in_one_byte = 255 / max(level, 1.0)
    sigma_in_counts = np.sqrt(8 * segments) * in_one_byte
    if in_one_byte < finest and segments / 2 < sigma_in_counts:
        return in_one_byte
    return finest


def sum_tracks(rows: np.ndarray, starts: np.ndarray, batch: Batch, df: float, into: Collector) -> tuple[int, int]:
    """Offer `into` the sum over j of rows[starts[j, t] + k], for each track t and each k < batch.n_bins[t].

    `rows` ends with SPARE values that no track uses. Return the additions of bytes that screening the sums took, and
    those of a second look at the stretches that passed.
    """
    n_segments = len(starts)
    longest = int(batch.n_bins.max())
    tracks = (batch.n_bins, batch.place, batch.spins, df)
    if longest <= LANES:
        _sum_short(rows, starts, scratch("tile", _TILE * LANES), *tracks, into)
        return 0, 0
    if not is_screened(longest):
        _sum_tracks(rows, np.zeros(0, np.uint8), np.ascontiguousarray(starts.T), *tracks, into)
        return 0, 0

    counts = scratch("counts", len(rows) // 4 + SLOT).view(np.uint8)[: len(rows) + SLOT]
    patterns, additions = shared_patterns(starts, batch.n_bins)
    if patterns and to_bytes(rows[:-SPARE], into.per_unit, counts):
        slots = scratch("slots", patterns.n_slots * SLOT // 4 + LANES).view(np.uint8)
        return additions, _sum_patterns(rows, counts, starts, patterns, slots, *tracks, into)

    into = into._replace(per_unit=byte_scale(into.per_unit, into.level, n_segments))  # which shares all its arrays
    to_bytes(rows[:-SPARE], into.per_unit, counts)
    additions = int(batch.n_bins.sum()) * n_segments
    return additions, _sum_tracks(rows, counts, np.ascontiguousarray(starts.T), *tracks, into)


@kernel
def _sum_short(
    rows: np.ndarray,
    starts: np.ndarray,
    sums: np.ndarray,
    n_bins: np.ndarray,
    place: np.ndarray,
    spins: np.ndarray,
    df: float,
    into: Collector,
) -> None:
    """Sum tracks of at most one vector, two segments at a time, since many of them read the same few rows."""
    gate = gate_of(into)
    for first in range(0, len(n_bins), _TILE):
        count = min(_TILE, len(n_bins) - first)
        for i in range(count):
            store(sums, i * LANES, splat(0))
        for j in range(0, len(starts), 2):
            one = starts[j, first:]
            other = starts[min(j + 1, len(starts) - 1), first:]
            for i in range(count):
                added = load(sums, i * LANES) + load(rows, one[i])
                store(sums, i * LANES, added + load(rows, other[i]) if j + 1 < len(starts) else added)
        for t in range(first, first + count):
            at = (t - first) * LANES
            if any_above(load(sums, at), gate):
                gate = offer(into, sums[at:], n_bins[t], place[t], spins[t], np.int64(0), df)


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
) -> int:
    """Sum each track by itself, screening it first unless `counts` is empty, and return the bytes looked at twice.

    Here `starts` is [track, segment].
    """
    rescreened = 0
    sums = np.empty(WIDTH, np.float32)
    n_rows = starts.shape[1]
    slack = rounding_slack(n_rows)
    block = max(_BLOCK_BYTES // n_rows // SPARE, 1) * SPARE
    gate = gate_of(into)
    for first in range(0, n_bins.max(), block):
        for t in range(len(starts)):
            stop = min(first + block, n_bins[t])
            least = gate * into.per_unit - slack  # in counts
            if len(counts) and not _may_reach(counts, starts, t, first, stop, least, GROUP):
                continue
            for k in range(first, stop, WIDTH):
                rescreened += WIDTH * n_rows
                if _crosses(rows, counts, starts, t, k, min(stop - k, WIDTH), gate, into.per_unit, sums):
                    gate = offer(into, sums, min(stop - k, WIDTH), place[t], spins[t], k, df)
    return rescreened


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
) -> int:
    """Screen each track by its patterns, sum exactly the stretches that pass, and return the bytes looked at twice.

    The patterns' means are rounded up, so their sum bounds a track's from above.
    """
    sums = np.empty(WIDTH, np.float32)
    own = np.empty((1, len(starts)), np.int32)
    slack = rounding_slack(len(starts))
    rescreened = 0
    gate = gate_of(into)
    slot_starts = patterns.slot_starts
    due = patterns.due
    sources = patterns.sources
    lengths = n_bins[patterns.order]
    longest = n_bins.max()
    for first in range(0, longest, BLOCK):
        for i in range(len(slot_starts)):
            make_patterns(counts, sources, due[i], due[i + 1], first, min(BLOCK, longest - first), slots)
            stop = min(BLOCK, lengths[i] - first)
            least = (gate * into.per_unit - slack) / SEGMENTS
            if not _may_reach(slots, slot_starts, i, 0, stop, least, PATTERN_GROUP):
                continue
            t = patterns.order[i]
            for j in range(len(starts)):
                own[0, j] = starts[j, t]
            for k in range(first, first + stop, WIDTH):
                count = min(n_bins[t] - k, WIDTH)
                rescreened += WIDTH * slot_starts.shape[1]
                if not _stretch_may_reach(slots, slot_starts, i, k - first, least):
                    continue
                rescreened += WIDTH * len(starts)
                if _crosses(rows, counts, own, 0, k, count, gate, into.per_unit, sums):
                    gate = offer(into, sums, count, place[t], spins[t], k, df)
    return rescreened


@helper
def _may_reach(
    counts: np.ndarray, starts: np.ndarray, t: int, first: int, stop: int, least: float, together: int
) -> bool:
    """Return whether track t's sum of bytes might reach `least` in those bins, or up to SPARE beyond them.

    Unless `least` fits in a byte, that many rows are added `together` as bytes, and then widened. A byte that saturates
    might reach anything.
    """
    n_rows = starts.shape[1]
    peak = splat(0)
    widest = splat(0)
    if least <= 255:
        for k in range(first, stop, SPARE):
            b0, b1, b2, b3 = sum_as_bytes(counts, starts, t, k, 0, n_rows)
            peak = max_bytes(peak, max_bytes(max_bytes(b0, b1), max_bytes(b2, b3)))
        return any_byte_reaches(peak, max(least, 0.0))
    for k in range(first, stop, SPARE):
        lows, highs, peaks = sum_as_words(counts, starts, t, k, together)
        peak = max_bytes(peak, max_bytes(max_bytes(peaks[0], peaks[1]), max_bytes(peaks[2], peaks[3])))
        widest = max_words(widest, max_words(max_words(lows[0], highs[0]), max_words(lows[1], highs[1])))
        widest = max_words(widest, max_words(max_words(lows[2], highs[2]), max_words(lows[3], highs[3])))
    return any_byte_reaches(peak, 255.0) or any_word_reaches(widest, min(max(least, 0.0), 65535.0))


@helper
def _stretch_may_reach(counts: np.ndarray, starts: np.ndarray, t: int, k: int, least: float) -> bool:
    """Return the same as `_may_reach` for the WIDTH bins from bin k, with each row widened before it is added."""
    low = high = peak = splat(0)
    for j in range(starts.shape[1]):
        row = load(counts, starts[np.uint64(t), np.uint64(j)] + k)
        low = add_low_bytes(low, row)
        high = add_high_bytes(high, row)
        peak = max_bytes(peak, row)
    return any_byte_reaches(peak, 255.0) or any_word_reaches(max_words(low, high), min(max(least, 0.0), 65535.0))


@helper
def _crosses(
    rows: np.ndarray,
    counts: np.ndarray,
    starts: np.ndarray,
    t: int,
    k: int,
    count: int,
    gate: float,
    per_unit: float,
    sums: np.ndarray,
) -> bool:
    """Return whether any of `count` sums from bin k may exceed the gate. If so, `sums` holds them exactly."""
    if len(counts) and not _stretch_may_reach(counts, starts, t, k, gate * per_unit - rounding_slack(starts.shape[1])):
        return False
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
