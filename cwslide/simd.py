"""Vectors of 16 float32 for numba kernels.

numba's own vectoriser gives up on short loops, and keeps running sums in memory. These are plain LLVM vectors, which
become whatever registers the CPU has. Each of a vector's 16 elements is a "lane". In a kernel, `load` reads a vector
from an array, `splat` makes one from a scalar, +, - and * act lane by lane, and `store` writes one back.

Loads and stores are not bounds-checked, so an array that they touch ends with `LANES` spare elements.

The kernels often cast an index to uint64, which spares numba's test for a negative index. They also write the ceiling
of a / b as -(-a // b), and n rounded up to whole vectors as n + -n % LANES.
"""

import operator
import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from cwslide.compiling import INNER, helper

LANES = 16  # float32 in a vector: one cache line, and one AVX-512 register
RAMP = np.arange(LANES, dtype=np.float32)  # each lane's number
_local = threading.local()

Vector = Any  # exists only inside compiled code

_FLOAT = ir.FloatType()
_INDEX = ir.IntType(32)
_LLVM_VECTOR = ir.VectorType(_FLOAT, LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


def _shuffle(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, LANES), list(lanes)))


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _vector:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    single = builder.insert_element(ir.Constant(_LLVM_VECTOR, ir.Undefined), scalar, _INDEX(0))
    return _shuffle(builder, single, single, [0] * LANES)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), _LLVM_VECTOR.as_pointer())


def _is_loadable(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype in (types.float32, types.uint8) and array.layout == "C"


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return array.flat[index : index + LANES], or as many bits of an array of bytes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=1)

    return (_vector(array, index), emit) if _is_loadable(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Set array.flat[index : index + LANES] to the vector `value`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=1)

    return (types.void(array, index, _vector), emit) if _is_loadable(array) else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring array.flat[index] into cache. An index outside the array is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # to read, to keep, as data

    return (types.void(array, index), emit) if _is_loadable(array) else None


def lanewise(build: Callable[[Any, Any, Any], Any], result: Any = _vector) -> Any:
    """Return an intrinsic of two vectors, either of which may be a scalar. `build` emits its LLVM code."""

    @intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return build(builder, *map(_as_vector, [context] * 2, [builder] * 2, args, signature.args))

        return result(left, right), emit

    return operation


def call_llvm(builder: Any, name: str, result: Any, *args: Any, **options: Any) -> Any:
    """Call an LLVM intrinsic that is overloaded on the vector type of its last argument."""
    signature = ir.FunctionType(result, [arg.type for arg in args])
    kind = args[-1].type
    suffix = f"v{kind.count}{kind.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, args, **options)


def _define_operator(plain: Any, in_place: Any, instruction: str) -> None:
    operation = lanewise(lambda b, x, y: getattr(b, instruction)(x, y, flags=["contract"]))

    def choose(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return operation(left, right)

        return apply if _vector in (left, right) else None

    overload(plain, jit_options=INNER)(choose)
    overload(in_place, jit_options=INNER)(choose)


_define_operator(operator.add, operator.iadd, "fadd")
_define_operator(operator.sub, operator.isub, "fsub")
_define_operator(operator.mul, operator.imul, "fmul")

maximum = lanewise(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
minimum = lanewise(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
any_above = lanewise(
    lambda b, x, y: b.icmp_unsigned(
        "!=", b.bitcast(b.fcmp_ordered(">", x, y), ir.IntType(LANES)), ir.IntType(LANES)(0)
    ),
    types.boolean,
)
# These four treat their two vectors as one row: they take every other lane of it, or interleave its halves.
evens = lanewise(lambda b, x, y: _shuffle(b, x, y, range(0, 2 * LANES, 2)))
odds = lanewise(lambda b, x, y: _shuffle(b, x, y, range(1, 2 * LANES, 2)))
_ZIPS = [[half + i // 2 + i % 2 * LANES for i in range(LANES)] for half in (0, LANES // 2)]
zip_low = lanewise(lambda b, x, y: _shuffle(b, x, y, _ZIPS[0]))
zip_high = lanewise(lambda b, x, y: _shuffle(b, x, y, _ZIPS[1]))


def _extreme(name: str) -> Any:
    """Return an intrinsic of two float64, neither of them NaN. Unlike min and max, it lets a loop be vectorised."""

    @intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.f64")
            return builder.call(function, args, fastmath=["nnan", "nsz"])

        return types.float64(types.float64, types.float64), emit

    return operation


lesser = _extreme("minnum")
greater = _extreme("maxnum")


@intrinsic
def where_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return np.where(left < right, then, otherwise) for four vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args[:2]), *args[2:])

    return _vector(_vector, _vector, _vector, _vector), emit


def unary(build: Callable[[Any, Any], Any], result: Any = _vector) -> Any:
    """Return an intrinsic of one vector or scalar. `build` emits its LLVM code."""

    @intrinsic
    def operation(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return build(builder, _as_vector(context, builder, args[0], signature.args[0]))

        return result(value), emit

    return operation


splat = unary(lambda b, x: x)  # a scalar in every lane
nearest = unary(lambda b, x: call_llvm(b, "rint", _LLVM_VECTOR, x))  # each lane rounded to a whole number
# the sum of the lanes
total = unary(
    lambda b, x: call_llvm(b, "vector.reduce.fadd", _FLOAT, _FLOAT(-0.0), x, fastmath=["reassoc"]), types.float32
)
# the greatest of the lanes, none of which is NaN
greatest = unary(lambda b, x: call_llvm(b, "vector.reduce.fmax", _FLOAT, x, fastmath=["nnan"]), types.float32)


@intrinsic
def transpose(typing: Any, array: Any, index: Any, stride: Any) -> Any:
    """Transpose in place the square whose rows are the vectors at index, index + stride, ..."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Load the rows, interleave them until they are the columns, and store them."""
        first = context.cast(builder, args[1], signature.args[1], types.intp)
        step = context.cast(builder, args[2], signature.args[2], types.intp)
        indexing = types.void(signature.args[0], types.intp)
        starts = [builder.add(first, builder.mul(step, step.type(row))) for row in range(LANES)]
        addresses = [_address(context, builder, indexing, [args[0], start]) for start in starts]
        rows = [builder.load(address, align=1) for address in addresses]
        half = LANES // 2
        for _ in range(LANES.bit_length() - 1):  # log2(LANES) rounds of interleaving make a transpose
            rows = [_shuffle(builder, rows[i], rows[i + half], lanes) for i in range(half) for lanes in _ZIPS]
        for row, address in zip(rows, addresses, strict=True):
            builder.store(row, address, align=1)

    return (types.void(array, index, stride), emit) if _is_loadable(array) else None


@helper
def load_complex(pairs: np.ndarray, index: int) -> tuple[Vector, Vector]:
    """Return the real and imaginary parts of LANES complex numbers, from the float32 view of their array."""
    low = load(pairs, 2 * index)
    high = load(pairs, 2 * index + LANES)
    return evens(low, high), odds(low, high)


@helper
def store_complex(pairs: np.ndarray, index: int, real: Vector, imag: Vector) -> None:
    """Write LANES complex numbers to the float32 view of their array."""
    store(pairs, 2 * index, zip_low(real, imag))
    store(pairs, 2 * index + LANES, zip_high(real, imag))


@helper
def cos_sin(cycles: Vector) -> tuple[Vector, Vector]:
    """Return the cosine and sine of 2 pi cycles, to 1e-5, from Taylor series at half the angle."""
    x = (cycles - nearest(cycles)) * np.pi
    xx = x * x
    sin = x * (1 + xx * (-1 / 6 + xx * (1 / 120 + xx * (-1 / 5040 + xx * (1 / 362880)))))
    cos = 1 + xx * (-1 / 2 + xx * (1 / 24 + xx * (-1 / 720 + xx * (1 / 40320 - xx * (1 / 3628800)))))
    return cos * cos - sin * sin, (sin + sin) * cos


@helper
def multiply(real: Vector, imag: Vector, cos: Vector, sin: Vector) -> tuple[Vector, Vector]:
    """Return the real and imaginary parts of (real + i imag) (cos + i sin)."""
    return real * cos - imag * sin, real * sin + imag * cos


@register_jitable
def aligned(count: int) -> np.ndarray:
    """Return `count` float32 zeros that start on a cache line. Kernels can call it too."""
    raw = np.zeros(count + LANES, np.float32)
    skip = -np.int64(raw.ctypes.data) % (4 * LANES) // 4
    return raw[skip : skip + count]


def as_aligned(values: np.ndarray) -> np.ndarray:
    """Return a float32 copy of an array that starts on a cache line."""
    copy = aligned(values.size).reshape(values.shape)
    copy[:] = values
    return copy


def scratch(name: str, count: int) -> np.ndarray:
    """Return the calling thread's float32 buffer of that name, with arbitrary contents.

    Buffers are reused because mapping fresh pages would stall the other threads. One that must grow gets a quarter
    to spare, which takes no memory until it is used.
    """
    if len(getattr(_local, name, ())) < count:
        setattr(_local, name, aligned(count + count // 4))
    return getattr(_local, name)[:count]
