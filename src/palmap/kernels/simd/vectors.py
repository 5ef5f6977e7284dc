"""Sixteen floats as one value in Numba, and the operations on it.

Numba vectorises loops over arrays, but keeps nothing in vector registers from one loop to the next,
and leaves the widest registers unused. LLVM maps these values to whatever registers a CPU has.

Kernels call the intrinsics, such as `load` and `multiply_add`, and use + - * / on vectors. An
intrinsic's Python function runs while a kernel compiles: it gets the typing context and the types
of the kernel's arguments, and returns a signature and a function that emits the LLVM instructions.

Nothing here checks bounds. A position counts elements from the start of a contiguous array.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from palmap.kernels.simd.instructions import (
    FLOAT_VECTOR,
    INT_VECTOR,
    LANES,
    LlvmValue,
    NumbaType,
    emit_broadcast,
    emit_clip,
    emit_load,
    emit_multiply_add,
    emit_pointer,
    emit_sigmoid,
    emit_store,
    emit_transpose,
)


class _VectorType(types.Type):
    """Numba's type of a vector."""


_VECTOR = _VectorType("float32x16")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to hold a vector as one LLVM value."""

    def __init__(self, manager: Any, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, FLOAT_VECTOR)


@njit(cache=True)
def aligned_zeros(count: int) -> np.ndarray:
    """Return float32 zeros that start on a cache line, so that no vector straddles two."""
    padded = np.zeros(count + LANES, np.float32)
    start = -(np.int64(padded.ctypes.data) // 4) % LANES
    return padded[start : start + count]


# Memory


@intrinsic
def load(_: Any, array: NumbaType, position: NumbaType) -> Any:
    """Read sixteen elements of a float32 or 16-bit integer array, as floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> LlvmValue:
        vector = emit_load(builder, emit_pointer(context, builder, array, args[0], args[1]))
        if array.dtype == types.float32:
            return vector
        widen = builder.sext if array.dtype.signed else builder.zext
        return builder.sitofp(widen(vector, INT_VECTOR), FLOAT_VECTOR)

    return _VECTOR(array, types.intp), emit


@intrinsic
def load_broadcast(_: Any, array: NumbaType, position: NumbaType) -> Any:
    """Read one element of a float32 array into every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> LlvmValue:
        pointer = emit_pointer(context, builder, array, args[0], args[1])
        return emit_broadcast(builder, builder.load(pointer))

    return _VECTOR(array, types.intp), emit


@intrinsic
def store(_: Any, array: NumbaType, position: NumbaType, vector: NumbaType) -> Any:
    """Write a vector to sixteen elements of a float32 array.

    Args:
        array: The array to write to.
        position: The first of the elements.
        vector: The floats to write.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_store(builder, emit_pointer(context, builder, array, args[0], args[1]), args[2])

    return types.void(array, types.intp, vector), emit


@intrinsic
def prefetch(_: Any, array: NumbaType, position: NumbaType) -> Any:
    """Start to bring an element into the cache. A position outside the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = emit_pointer(context, builder, array, args[0], args[1])
        address = builder.bitcast(pointer, cgutils.voidptr_t)
        int32 = cgutils.int32_t
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        # For reading (0), with a locality of 2 out of 3, into the data cache (1).
        builder.call(function, [address, int32(0), int32(2), int32(1)])

    return types.void(array, types.intp), emit


@intrinsic
def transpose(
    _: Any,
    source: NumbaType,
    source_position: NumbaType,
    target: NumbaType,
    target_position: NumbaType,
    target_stride: NumbaType,
) -> Any:
    """Write sixteen consecutive vectors as the columns of a square.

    Args:
        source: A float32 array.
        source_position: Where the first vector starts in it.
        target: Another float32 array.
        target_position: Where the square's first row starts in it.
        target_stride: The elements from one row of the square to the next.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source_pointer = emit_pointer(context, builder, source, args[0], args[1])
        target_pointer = emit_pointer(context, builder, target, args[2], args[3])
        emit_transpose(builder, source_pointer, target_pointer, stride=args[4])

    return types.void(source, types.intp, target, types.intp, types.intp), emit


# Arithmetic


@intrinsic
def broadcast(_: Any, number: NumbaType) -> Any:
    """Return a vector with this number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> LlvmValue:
        return emit_broadcast(builder, args[0])

    return _VECTOR(types.float32), emit


@intrinsic
def sigmoid(_: Any, x: NumbaType) -> Any:
    """Return 1 / (1 + exp(-x)) in each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> LlvmValue:
        return emit_sigmoid(builder, args[0])

    return _VECTOR(x), emit


@intrinsic
def all_nan(_: Any, x: NumbaType) -> Any:
    """Tell whether every lane is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> LlvmValue:
        is_number = builder.fcmp_ordered("ord", args[0], args[0])
        lane_bits = builder.bitcast(is_number, ir.IntType(LANES))
        return builder.icmp_unsigned("==", lane_bits, lane_bits.type(0))

    return types.boolean(x), emit


@intrinsic
def multiply_add(_: Any, a: NumbaType, b: NumbaType, c: NumbaType) -> Any:
    """Return a * b + c, with one rounding where the CPU can fuse the two."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> LlvmValue:
        return emit_multiply_add(builder, *args)

    return _VECTOR(a, b, c), emit


@intrinsic
def clip(_: Any, x: NumbaType, lower: NumbaType, upper: NumbaType) -> Any:
    """Limit each lane of `x` to the range from `lower` to `upper`. NaN stays NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> LlvmValue:
        return emit_clip(builder, *args)

    return _VECTOR(x, lower, upper), emit


@intrinsic
def if_number(_: Any, x: NumbaType, then: NumbaType, otherwise: NumbaType) -> Any:
    """Take `then` in the lanes where `x` is a number, and `otherwise` where it is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> LlvmValue:
        return builder.select(builder.fcmp_ordered("ord", args[0], args[0]), args[1], args[2])

    return _VECTOR(x, then, otherwise), emit


@intrinsic
def if_equal(_: Any, a: NumbaType, b: NumbaType, then: NumbaType, otherwise: NumbaType) -> Any:
    """Take `then` in the lanes where `a` equals `b`, and `otherwise` in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> LlvmValue:
        return builder.select(builder.fcmp_ordered("==", args[0], args[1]), args[2], args[3])

    return _VECTOR(a, b, then, otherwise), emit


def _overload_operator(operation: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator between two vectors compile to an LLVM instruction."""

    @intrinsic
    def apply(_: Any, a: NumbaType, b: NumbaType) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> LlvmValue:
            return getattr(builder, instruction)(*args)

        return _VECTOR(a, b), emit

    # Without annotations, because Numba compares this signature with the lambda's.
    @overload(operation)
    def implement_for_vectors(a, b):  # type: ignore[no-untyped-def]
        return (lambda a, b: apply(a, b)) if a == b == _VECTOR else None


_overload_operator(operator.add, "fadd")
_overload_operator(operator.sub, "fsub")
_overload_operator(operator.mul, "fmul")
_overload_operator(operator.truediv, "fdiv")
