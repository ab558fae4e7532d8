"""Integer operations that screen 64 track sums at once.

Nearly every sum is far below the threshold. 2F rounded to a byte is enough to show that, with a quarter of
the memory traffic; only the few stretches that might cross are then added exactly. The bytes travel in the
vectors of `cwslide.simd`, as bare bits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy import special

from cwslide.compiling import helper, kernel
from cwslide.simd import LANES, Vector, call_llvm, lanewise, load, splat

WIDTH = LANES * np.dtype(np.float32).itemsize  # bytes in a vector
COUNTS = 3.0  # of a byte, for each unit of 2F: one then holds a 2F of up to 85, to within 1/6


def most_in_a_byte(rows_each: int, chance: float) -> int:
    """Return the most terms that can be added in one byte, before noise overflows it with more than that chance.

    Each term is the mean of `rows_each` rows of 2F, so n of them are a chi-squared(4 n rows_each) over `rows_each`.
    An overflow costs only time, since those sums are then added exactly.
    """
    terms = np.arange(1, 256)
    overflows = special.chdtrc(4 * terms * rows_each, 255 / COUNTS * rows_each)
    return int(terms[overflows <= chance].max())


GROUP = most_in_a_byte(1, 1e-8)  # rows that are added as bytes, before they are widened to 16-bit words
_BYTES = ir.VectorType(ir.IntType(8), WIDTH)
_WORDS = ir.VectorType(ir.IntType(16), WIDTH // 2)


def _on(kind: Any, build: Callable[[Any, Any, Any], Any]) -> Any:
    """Return an intrinsic of two vectors, whose bits are read as elements of that `kind`."""
    return lanewise(lambda b, x, y: b.bitcast(build(b, b.bitcast(x, kind), b.bitcast(y, kind)), x.type))


def _words(value: int) -> Any:
    return ir.Constant(_WORDS, [value] * _WORDS.count)


def _reaching(builder: Any, kind: Any, values: Any, limit: Any) -> Any:
    """Return the mask of the elements of that `kind` that reach a number, which must fit in one."""
    index = ir.IntType(32)
    zeros = ir.Constant(kind, [0] * kind.count)
    whole_limit = builder.fptoui(builder.extract_element(limit, index(0)), kind.element)
    whole = builder.insert_element(zeros, whole_limit, index(0))
    spread = builder.shuffle_vector(whole, zeros, ir.Constant(ir.VectorType(index, kind.count), [0] * kind.count))
    return builder.icmp_unsigned(">=", builder.bitcast(values, kind), spread)


def _any_reaches(kind: Any) -> Any:
    """Return the intrinsic that tells whether any element of that `kind` reaches a number."""

    def build(builder: Any, values: Any, limit: Any) -> Any:
        bits = ir.IntType(kind.count)
        return builder.icmp_unsigned("!=", builder.bitcast(_reaching(builder, kind, values, limit), bits), bits(0))

    return lanewise(build, types.boolean)


def _flag_words(flag: int) -> Any:
    """Return the intrinsic that gives `flag` in each word that reaches a number, and zero in the others."""

    def build(builder: Any, values: Any, limit: Any) -> Any:
        flags = builder.select(_reaching(builder, _WORDS, values, limit), _words(flag), _words(0))
        return builder.bitcast(flags, values.type)

    return lanewise(build)


def _mean(builder: Any, x: Any, y: Any) -> Any:
    wide = ir.VectorType(ir.IntType(16), WIDTH)
    one = ir.Constant(wide, [1] * WIDTH)
    total = builder.add(builder.zext(x, wide), builder.zext(y, wide))
    return builder.trunc(builder.lshr(builder.add(total, one), one), _BYTES)


mean_bytes = _on(_BYTES, _mean)  # rounded up
# Additions saturate.
add_bytes = _on(_BYTES, lambda b, x, y: call_llvm(b, "uadd.sat", _BYTES, x, y))
max_bytes = _on(_BYTES, lambda b, x, y: call_llvm(b, "umax", _BYTES, x, y))
max_words = _on(_WORDS, lambda b, x, y: call_llvm(b, "umax", _WORDS, x, y))
add_low_bytes = _on(_WORDS, lambda b, x, y: call_llvm(b, "uadd.sat", _WORDS, x, b.and_(y, _words(255))))
add_high_bytes = _on(_WORDS, lambda b, x, y: call_llvm(b, "uadd.sat", _WORDS, x, b.lshr(y, _words(8))))
any_word_reaches = _any_reaches(_WORDS)
any_byte_reaches = _any_reaches(_BYTES)
# a bit for each byte, which is set if it reaches a number
bytes_reaching = lanewise(lambda b, x, y: b.bitcast(_reaching(b, _BYTES, x, y), ir.IntType(WIDTH)), types.uint64)
_flag_low_bytes = _flag_words(0x00FF)
_flag_high_bytes = _flag_words(0xFF00)


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """Return the number of the lowest bit that is set."""
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.cttz(args[0], cgutils.true_bit)


@helper
def words_as_flags(low: Vector, high: Vector, least: float) -> Vector:
    """Return bytes that are 255 where sums reach `least`, and else 0. The sums are those of the low and high bytes."""
    return max_bytes(_flag_low_bytes(low, least), _flag_high_bytes(high, least))


@helper
def rounding_slack(n_rows: int) -> float:
    """Return the counts by which a sum of that many rows, each rounded to a byte, can be under the true sum.

    Each row is off by half a count at most. Many are never all off one way: their errors add up to sqrt(n / 12), and
    nine times that is passed with a chance under 1e-17.
    """
    return min(n_rows / 2, 9 * np.sqrt(n_rows / 12))


@kernel
def to_bytes(rows: np.ndarray, per_unit: float, out: np.ndarray) -> bool:
    """Write the rows to `out` as bytes of `per_unit` counts for each unit, and return whether they all fit.

    They are rounded to the nearest count, so a sum of rows is within its `rounding_slack` of the truth.
    """
    most = np.int32(0)
    for i in range(len(rows)):
        value = rows[i] * np.float32(per_unit) + np.float32(0.5)
        count = np.int32(value if value < np.float32(255) else np.float32(255))
        out[i] = count
        most = max(most, count)
    return bool(most < 255)


@helper
def sum_as_bytes(counts: np.ndarray, starts: np.ndarray, t: int, k: int, first: int, stop: int) -> tuple[Vector, ...]:
    """Return four vectors of bytes from bin k of track t, summed over the rows from `first` up to `stop`."""
    b0 = b1 = b2 = b3 = splat(0)
    for j in range(first, stop):
        at = starts[np.uint64(t), np.uint64(j)] + k
        b0 = add_bytes(b0, load(counts, at))
        b1 = add_bytes(b1, load(counts, at + WIDTH))
        b2 = add_bytes(b2, load(counts, at + 2 * WIDTH))
        b3 = add_bytes(b3, load(counts, at + 3 * WIDTH))
    return b0, b1, b2, b3


@helper
def sum_as_words(
    counts: np.ndarray, starts: np.ndarray, t: int, k: int, together: int
) -> tuple[tuple[Vector, ...], ...]:
    """Return the same four vectors summed over all the rows, which are added `together` as bytes and then widened.

    The result is the sums of the low bytes, those of the high bytes, and the greatest of the groups' bytes.
    """
    low0 = low1 = low2 = low3 = high0 = high1 = high2 = high3 = peak0 = peak1 = peak2 = peak3 = splat(0)
    for group in range(0, starts.shape[1], together):
        b0, b1, b2, b3 = sum_as_bytes(counts, starts, t, k, group, min(group + together, starts.shape[1]))
        peak0 = max_bytes(peak0, b0)
        peak1 = max_bytes(peak1, b1)
        peak2 = max_bytes(peak2, b2)
        peak3 = max_bytes(peak3, b3)
        low0 = add_low_bytes(low0, b0)
        high0 = add_high_bytes(high0, b0)
        low1 = add_low_bytes(low1, b1)
        high1 = add_high_bytes(high1, b1)
        low2 = add_low_bytes(low2, b2)
        high2 = add_high_bytes(high2, b2)
        low3 = add_low_bytes(low3, b3)
        high3 = add_high_bytes(high3, b3)
    return (low0, low1, low2, low3), (high0, high1, high2, high3), (peak0, peak1, peak2, peak3)
