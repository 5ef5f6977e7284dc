"""Sixteen floats as one value in Numba, for the kernels that take most of a job's time.

Numba vectorises loops over arrays, but keeps nothing in vector registers from one loop to the next,
and leaves the widest registers unused. LLVM maps these values to whatever registers a CPU has.
Nothing here checks bounds: positions count elements from the start of a contiguous array.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_LISTED = (config.CPU_FEATURES or binding.get_host_cpu_features().flatten()).split(",")
FEATURES = frozenset(name[1:] for name in _LISTED if name.startswith("+"))  # of the CPU
FLOATS, _INTS = (ir.VectorType(kind, LANES) for kind in (ir.FloatType(), ir.IntType(32)))
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in the last bits
Value = Any  # of LLVM while compiling, and a vector, array or number in a kernel


class _Vector(types.Type):
    pass


_VECTOR = _Vector("float32x16")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, FLOATS)


def _constant(value: float, kind: ir.VectorType = FLOATS) -> Value:
    return ir.Constant(kind, [value] * LANES)


def emit_start(context: Any, builder: Any, kind: Any, array: Value, at: Value) -> Value:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def emit_load(builder: Any, pointer: Value, count: int = LANES) -> Value:
    vector = ir.VectorType(pointer.type.pointee, count)
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1)


def emit_store(builder: Any, pointer: Value, vector: Value) -> None:
    builder.store(vector, builder.bitcast(pointer, vector.type.as_pointer()), align=1)


def emit_spread(builder: Any, number: Value) -> Value:
    first = builder.insert_element(ir.Constant(FLOATS, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _constant(0, _INTS))


def emit_multiply_add(builder: Any, a: Value, b: Value, c: Value) -> Value:
    kind = ir.FunctionType(FLOATS, [FLOATS] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32")
    return builder.call(function, [a, b, c])


def emit_add_pairs(builder: Any, a: Value, b: Value, c: Value) -> Value:
    """Take each lane of a and b as two int16, and add their two products to an int32 of c."""
    shorts, ints = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
    products = builder.mul(*(builder.sext(builder.bitcast(x, shorts), ints) for x in (a, b)))
    even, odd = (
        builder.shuffle_vector(products, products, ir.Constant(_INTS, [*range(k, 2 * LANES, 2)]))
        for k in (0, 1)
    )
    return builder.bitcast(builder.add(builder.add(even, odd), builder.bitcast(c, _INTS)), FLOATS)


def _emit_clip(builder: Any, x: Value, least: Value, most: Value) -> Value:
    x = builder.select(builder.fcmp_ordered(">", least, x), least, x)
    return builder.select(builder.fcmp_ordered("<", most, x), most, x)


def _emit_sigmoid(builder: Any, x: Value) -> Value:
    """exp(-x) is 2**n exp(r), with n whole and r small enough for six terms of its series."""
    x = _emit_clip(builder, x, _constant(-80.0), _constant(80.0))
    rounder = _constant(_ROUNDER)
    marked = emit_multiply_add(builder, x, _constant(-1.4426950408889634), rounder)
    n = builder.fsub(marked, rounder)
    r = emit_multiply_add(builder, n, _constant(-0.6931471805599453), builder.fneg(x))
    series = _constant(1 / 720)
    for factorial in (120, 24, 6, 2, 1, 1):
        series = emit_multiply_add(builder, series, r, _constant(1 / factorial))
    exponent = builder.shl(builder.bitcast(marked, _INTS), _constant(23, _INTS))
    power = builder.bitcast(builder.add(builder.bitcast(series, _INTS), exponent), FLOATS)
    return builder.fdiv(_constant(1.0), builder.fadd(power, _constant(1.0)))


@intrinsic
def load(_: Any, array: Value, at: Value) -> Any:
    """Read sixteen elements, as floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Value:
        vector = emit_load(builder, emit_start(context, builder, array, *args))
        if array.dtype == types.float32:
            return vector
        widen = builder.sext if array.dtype.signed else builder.zext
        return builder.sitofp(widen(vector, _INTS), FLOATS)

    return _VECTOR(array, types.intp), emit


@intrinsic
def store(_: Any, array: Value, at: Value, vector: Value) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_store(builder, emit_start(context, builder, array, *args[:2]), args[2])

    return types.void(array, types.intp, vector), emit


@intrinsic
def store_rounded(_: Any, array: Value, at: Value, vector: Value) -> Any:
    """Write the nearest integers, which must fit the int16 array, and return them as floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Value:
        marked = builder.fadd(args[2], _constant(_ROUNDER))
        shorts = builder.trunc(builder.bitcast(marked, _INTS), ir.VectorType(ir.IntType(16), LANES))
        emit_store(builder, emit_start(context, builder, array, *args[:2]), shorts)
        return builder.fsub(marked, _constant(_ROUNDER))

    return _VECTOR(array, types.intp, vector), emit


@intrinsic
def total(_: Any, x: Value) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Value:
        sums = args[0]
        while half := sums.type.count // 2:
            kind = ir.VectorType(ir.IntType(32), half)
            orders = (ir.Constant(kind, [*range(k, k + half)]) for k in (0, half))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, order) for order in orders))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(x), emit


@intrinsic
def prefetch(_: Any, array: Value, at: Value) -> Any:
    """Start to bring an element into the cache. A position outside the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = builder.bitcast(emit_start(context, builder, array, *args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, *map(cgutils.int32_t, (0, 2, 1))])

    return types.void(array, types.intp), emit


@intrinsic
def transpose(_: Any, source: Value, start: Value, target: Value, at: Value, stride: Value) -> Any:
    """Write sixteen consecutive vectors as the columns of sixteen rows that lie `stride` apart.

    Squares of four by four are put in place as they are loaded, and turned within their quarter of
    a vector. Shuffles across quarters would take three times as long without AVX-512.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first = emit_start(context, builder, source, *args[:2])
        place = emit_start(context, builder, target, *args[2:4])

        def shuffled(a: Value, b: Value, order: Sequence[int]) -> Value:
            kind = ir.VectorType(ir.IntType(32), len(order))
            return builder.shuffle_vector(a, b, ir.Constant(kind, list(order)))

        def gathered(at: int, count: int) -> Value:
            if count == 4:
                return emit_load(builder, builder.gep(first, [args[1].type(at)]), count)
            halves = gathered(at, count // 2), gathered(at + count // 2 * LANES, count // 2)
            return shuffled(*halves, range(count))

        def mixed(a: Value, b: Value, order: Sequence[int]) -> list[Value]:
            quarters = [start + i for start in range(0, LANES, 4) for i in order]
            return [shuffled(a, b, [side + i for i in quarters]) for side in (0, 2)]

        for column in range(0, LANES, 4):
            a, b, c, d = (gathered(row * LANES + column, LANES) for row in range(4))
            singly = 0, LANES, 1, LANES + 1
            for upper, lower in zip(mixed(a, b, singly), mixed(c, d, singly), strict=True):
                for row in mixed(upper, lower, (0, 1, LANES, LANES + 1)):
                    emit_store(builder, place, row)
                    place = builder.gep(place, [args[4]])

    return types.void(source, types.intp, target, types.intp, types.intp), emit


@intrinsic
def spread(_: Any, number: Value) -> Any:
    return _VECTOR(types.float32), lambda _, builder, __, args: emit_spread(builder, args[0])


@intrinsic
def repeat(_: Any, array: Value, at: Value) -> Any:
    """Read one float into every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Value:
        return emit_spread(builder, builder.load(emit_start(context, builder, array, *args)))

    return _VECTOR(array, types.intp), emit


@intrinsic
def sigmoid(_: Any, x: Value) -> Any:
    return _VECTOR(x), lambda _, builder, __, args: _emit_sigmoid(builder, args[0])


@intrinsic
def all_nan(_: Any, x: Value) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Value:
        numbers = builder.bitcast(builder.fcmp_ordered("ord", args[0], args[0]), ir.IntType(LANES))
        return builder.icmp_unsigned("==", numbers, numbers.type(0))

    return types.boolean(x), emit


def _of_three(emit: Callable[..., Value]) -> Any:
    @intrinsic
    def function(_: Any, a: Value, b: Value, c: Value) -> Any:
        return _VECTOR(a, b, c), lambda _, builder, __, args: emit(builder, *args)

    return function


multiply_add, clip = _of_three(emit_multiply_add), _of_three(_emit_clip)
# if_number(test, a, b) is b where the test is NaN.
if_number = _of_three(lambda to, test, a, b: to.select(to.fcmp_ordered("ord", test, test), a, b))


@intrinsic
def if_equal(_: Any, a: Value, b: Value, then: Value, otherwise: Value) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Value:
        return builder.select(builder.fcmp_ordered("==", *args[:2]), *args[2:])

    return _VECTOR(a, b, then, otherwise), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Value, b: Value) -> Any:
        return _VECTOR(a, b), lambda _, builder, __, args: getattr(builder, instruction)(*args)

    @overload(operation)
    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda's signature
        return (lambda a, b: apply(a, b)) if a == b == _VECTOR else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@njit(cache=True)
def aligned(count: int) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(count + LANES, np.float32)
    start = -(np.int64(spare.ctypes.data) // 4) % LANES
    return spare[start : start + count]
