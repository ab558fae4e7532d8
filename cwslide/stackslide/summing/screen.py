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
from scipy import special

from cwslide.compiling import helper, kernel
from cwslide.simd import LANES, call_llvm, lanewise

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


def _any(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(mask.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


def _words(value: int) -> Any:
    return ir.Constant(_WORDS, [value] * _WORDS.count)


def _any_reaches(kind: Any) -> Any:
    """Return the intrinsic that tells whether any element of that `kind` reaches a number, which must fit in one."""

    def build(builder: Any, values: Any, limit: Any) -> Any:
        index = ir.IntType(32)
        zeros = ir.Constant(kind, [0] * kind.count)
        whole_limit = builder.fptoui(builder.extract_element(limit, index(0)), kind.element)
        whole = builder.insert_element(zeros, whole_limit, index(0))
        spread = builder.shuffle_vector(whole, zeros, ir.Constant(ir.VectorType(index, kind.count), [0] * kind.count))
        return _any(builder, builder.icmp_unsigned(">=", builder.bitcast(values, kind), spread))

    return lanewise(build, types.boolean)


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
