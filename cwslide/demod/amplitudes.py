"""The complex amplitudes behind each 2F, which a demodulator keeps for rescoring.

With x the SFTs less a template's phase, and FIRST and SECOND the antenna weights of `projection`,

    X1 = sum FIRST x,    X2 = sum SECOND x,    2F = |X1|^2 + |X2|^2.

Their four real parts are rounded to a byte each, and so take the room of one float of 2F.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from cwslide.compiling import helper
from cwslide.simd import LANES, Vector, cos_sin, lanewise, maximum, minimum, multiply, nearest, store, unary

COUNTS_PER_SIGMA = 10.0  # of a byte, for each standard deviation of the noise. Rounding then adds 0.08% to its power.
MOST_COUNTS = np.iinfo(np.int8).max  # at which a part is clipped
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)

Parts = tuple[Vector, Vector, Vector, Vector]  # the real and the imaginary part of X1, and then of X2


class Amplitudes(NamedTuple):
    """Where a demodulator writes the amplitudes. If the arrays are empty, it writes none."""

    packed: np.ndarray  # float32, laid out as the 2F is. Each element is the bare bits of four bytes.
    axes: np.ndarray  # [request, 4]: the matrix that gives (Fa, Fb) from (X1, X2), row by row


UNWANTED = Amplitudes(np.zeros(0, np.float32), np.zeros((0, 4)))


def _each(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _to_low_byte(builder: Any, whole: Any) -> Any:
    return builder.bitcast(builder.and_(builder.fptosi(whole, _INTEGERS), _each(255)), whole.type)


def _from_low_byte(builder: Any, bits: Any) -> Any:
    at_top = builder.shl(builder.bitcast(bits, _INTEGERS), _each(24))
    return builder.sitofp(builder.ashr(at_top, _each(24)), bits.type)


def _push(builder: Any, byte: Any, bits: Any) -> Any:
    moved = builder.shl(builder.bitcast(bits, _INTEGERS), _each(8))
    return builder.bitcast(builder.or_(moved, builder.bitcast(byte, _INTEGERS)), bits.type)


def _pop(builder: Any, bits: Any) -> Any:
    return builder.bitcast(builder.lshr(builder.bitcast(bits, _INTEGERS), _each(8)), bits.type)


_as_byte = unary(_to_low_byte)
_low_byte = unary(_from_low_byte)
_pushed = lanewise(_push)  # the second vector's bytes moved up, to make room for the first's
_popped = unary(_pop)
first_lane = unary(lambda b, x: b.extract_element(x, ir.IntType(32)(0)), types.float32)


@helper
def _rounded(part: Vector) -> Vector:
    return _as_byte(nearest(minimum(maximum(part * COUNTS_PER_SIGMA, -MOST_COUNTS), MOST_COUNTS)))


@helper
def pack(parts: Parts) -> Vector:
    """Return the parts rounded to bytes, with the four of each lane in its bits."""
    a, b, c, d = parts
    return _pushed(_rounded(a), _pushed(_rounded(b), _pushed(_rounded(c), _rounded(d))))


@helper
def unpack(bits: Vector) -> Parts:
    """Return the parts that `pack` was given, in counts."""
    from_second = _popped(bits)
    from_third = _popped(from_second)
    return _low_byte(bits), _low_byte(from_second), _low_byte(from_third), _low_byte(_popped(from_third))


@helper
def two_f(parts: Parts) -> Vector:
    """Return |X1|^2 + |X2|^2."""
    a, b, c, d = parts
    return (a * a + b * b) + (c * c + d * d)


@helper
def write_bins(out: np.ndarray, packed: np.ndarray, at: int, parts: Parts, cycles: Vector) -> None:
    """Write a vector of 2F to out[at], and if they are wanted, its amplitudes times exp(2 pi i cycles) to `packed`."""
    store(out, at, two_f(parts))
    if len(packed):
        cos, sin = cos_sin(cycles)
        store(packed, at, pack(multiply(parts[0], parts[1], cos, sin) + multiply(parts[2], parts[3], cos, sin)))


@helper
def note_axes(amplitudes: Amplitudes, request: int, axes: tuple[float, float, float, float]) -> None:
    """Keep what `project` returned for a request, if amplitudes are wanted."""
    if len(amplitudes.axes):
        for k in range(4):
            amplitudes.axes[request, k] = axes[k]
