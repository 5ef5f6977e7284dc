"""The LLVM instructions from which the intrinsics of `vectors` and `panels` are built.

Each `emit_*` function runs while a kernel compiles. It appends instructions to the kernel through
`builder`, which is llvmlite's IRBuilder, and returns the LLVM value of their result.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

LANES = 16  # floats in a vector

NumbaType = Any  # of an intrinsic's argument, while a kernel compiles
LlvmValue = Any

FLOAT_VECTOR = ir.VectorType(ir.FloatType(), LANES)
INT_VECTOR = ir.VectorType(ir.IntType(32), LANES)

_LOG2_E = 1.4426950408889634
_LN_2 = 0.6931471805599453
_MANTISSA_BITS = 23
_ROUNDER = 1.5 * 2**_MANTISSA_BITS  # adding it leaves the nearest whole number in the last bits
_SIGMOID_LIMIT = 80.0  # up to here, the exponential fits a float32


def emit_pointer(
    context: Any, builder: Any, array_type: NumbaType, array: LlvmValue, position: LlvmValue
) -> LlvmValue:
    """Emit the address of an array's element.

    Args:
        context: Numba's target context.
        builder: The kernel's IRBuilder.
        array_type: Numba's type of the array.
        array: The array itself.
        position: The element, counted from the start.
    """
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [position])


def emit_load(builder: Any, pointer: LlvmValue, *, count: int = LANES) -> LlvmValue:
    """Emit the reading of `count` elements as one vector of their type, at any alignment."""
    vector_type = ir.VectorType(pointer.type.pointee, count)
    return builder.load(builder.bitcast(pointer, vector_type.as_pointer()), align=1)


def emit_store(builder: Any, pointer: LlvmValue, vector: LlvmValue) -> None:
    """Emit the writing of a vector, at any alignment."""
    builder.store(vector, builder.bitcast(pointer, vector.type.as_pointer()), align=1)


def emit_broadcast(builder: Any, number: LlvmValue) -> LlvmValue:
    """Emit a vector with one float in every lane."""
    in_lane_0 = builder.insert_element(ir.Constant(FLOAT_VECTOR, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(in_lane_0, in_lane_0, _constant(0, INT_VECTOR))


def emit_multiply_add(builder: Any, a: LlvmValue, b: LlvmValue, c: LlvmValue) -> LlvmValue:
    """Emit a * b + c for three vectors."""
    function_type = ir.FunctionType(FLOAT_VECTOR, [FLOAT_VECTOR] * 3)
    name = f"llvm.fmuladd.v{LANES}f32"
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, [a, b, c])


def emit_clip(builder: Any, x: LlvmValue, lower: LlvmValue, upper: LlvmValue) -> LlvmValue:
    """Emit the limiting of a vector `x` to the range between two others."""
    x = builder.select(builder.fcmp_ordered(">", lower, x), lower, x)
    return builder.select(builder.fcmp_ordered("<", upper, x), upper, x)


def emit_sigmoid(builder: Any, x: LlvmValue) -> LlvmValue:
    """Emit 1 / (1 + exp(-x)) for a vector.

    exp(-x) is 2**n * exp(remainder), with n whole and the remainder small enough for a series.
    """
    x = emit_clip(builder, x, _constant(-_SIGMOID_LIMIT), _constant(_SIGMOID_LIMIT))
    rounder = _constant(_ROUNDER)
    n_in_last_bits = emit_multiply_add(builder, x, _constant(-_LOG2_E), rounder)
    whole_n = builder.fsub(n_in_last_bits, rounder)
    remainder = emit_multiply_add(builder, whole_n, _constant(-_LN_2), builder.fneg(x))
    series = _constant(1 / 720)
    for factorial in (120, 24, 6, 2, 1, 1):
        series = emit_multiply_add(builder, series, remainder, _constant(1 / factorial))
    # Adding n to a float's exponent multiplies it by 2**n.
    n_bits = builder.bitcast(n_in_last_bits, INT_VECTOR)
    exponent = builder.shl(n_bits, _constant(_MANTISSA_BITS, INT_VECTOR))
    exponential_bits = builder.add(builder.bitcast(series, INT_VECTOR), exponent)
    exponential = builder.bitcast(exponential_bits, FLOAT_VECTOR)
    return builder.fdiv(_constant(1.0), builder.fadd(exponential, _constant(1.0)))


def emit_transpose(builder: Any, source: LlvmValue, target: LlvmValue, stride: LlvmValue) -> None:
    """Emit the writing of sixteen consecutive vectors as the columns of a square.

    Squares of four by four are put in place as they are loaded, and turned within their quarter of
    a vector. Shuffles across quarters would take three times as long without AVX-512.

    Args:
        builder: The kernel's IRBuilder.
        source: A pointer to the first vector.
        target: A pointer to the square's first row.
        stride: The elements from one row of the square to the next.
    """

    def shuffle(a: LlvmValue, b: LlvmValue, lanes: Sequence[int]) -> LlvmValue:
        """Pick lanes of a and b, where those of b are numbered after those of a."""
        index_type = ir.VectorType(ir.IntType(32), len(lanes))
        return builder.shuffle_vector(a, b, ir.Constant(index_type, list(lanes)))

    def gather_quarters(position: int, count: int) -> LlvmValue:
        """Load `count` floats: four from this position, and four from every fourth vector on."""
        if count == 4:
            return emit_load(builder, builder.gep(source, [cgutils.intp_t(position)]), count=4)
        low_half = gather_quarters(position, count // 2)
        high_half = gather_quarters(position + count // 2 * LANES, count // 2)
        return shuffle(low_half, high_half, range(count))

    def interleave(a: LlvmValue, b: LlvmValue, pattern: Sequence[int]) -> list[LlvmValue]:
        """Apply a pattern to the low half of every quarter, and then to the high half."""
        lanes = [quarter + lane for quarter in range(0, LANES, 4) for lane in pattern]
        return [shuffle(a, b, [half + lane for lane in lanes]) for half in (0, 2)]

    by_singles = (0, LANES, 1, LANES + 1)
    by_pairs = (0, 1, LANES, LANES + 1)
    for column in range(0, LANES, 4):
        rows = [gather_quarters(row * LANES + column, LANES) for row in range(4)]
        upper_pairs = interleave(rows[0], rows[1], by_singles)
        lower_pairs = interleave(rows[2], rows[3], by_singles)
        for upper, lower in zip(upper_pairs, lower_pairs, strict=True):
            for target_row in interleave(upper, lower, by_pairs):
                emit_store(builder, target, target_row)
                target = builder.gep(target, [stride])


def _constant(number: float, vector_type: ir.VectorType = FLOAT_VECTOR) -> LlvmValue:
    return ir.Constant(vector_type, [number] * LANES)
