"""The matrix products of small networks on the CPU, with their sums held in registers.

A panel is a few vectors' worth of one layer's units, which are summed together. In memory it is a
(1 + input, vector, LANES) float32 block: the biases, and then the weights for one input after
another, which is the order in which the sum reads them.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from llvmlite import binding
from numba import config, njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from palmap.kernels.simd.instructions import (
    LANES,
    LlvmValue,
    NumbaType,
    emit_broadcast,
    emit_load,
    emit_multiply_add,
    emit_pointer,
    emit_store,
)
from palmap.kernels.simd.vectors import aligned_zeros

_CPU_FEATURES = (config.CPU_FEATURES or binding.get_host_cpu_features().flatten()).split(",")
_HAS_AVX512 = "+avx512f" in _CPU_FEATURES
# The sums of this many rows, times this many vectors of units, fill the registers.
ROWS_AT_ONCE = 5 if _HAS_AVX512 else 6
_MAX_PANEL_VECTORS = 5 if _HAS_AVX512 else 1


def pack_panels(
    weights: Sequence[np.ndarray], biases: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each layer into panels, and copy them all into one array.

    Args:
        weights: (unit, input) float32, for each layer.
        biases: (unit,) or (unit, 1) float32, for each layer.

    Returns:
        The flat float32 panels, and a (panel, 4) int64 table with each one's layer, first unit,
        number of vectors, and position in the panels.
    """
    table = []
    total_size = 0
    for layer, weight in enumerate(weights):
        units, inputs = weight.shape
        layer_vectors = -(-units // LANES)
        panel_count = -(-layer_vectors // _MAX_PANEL_VECTORS)
        bounds = [layer_vectors * panel // panel_count for panel in range(panel_count + 1)]
        for first, last in pairwise(bounds):
            table.append((layer, first * LANES, last - first, total_size))
            total_size += (1 + inputs) * (last - first) * LANES

    panels = aligned_zeros(total_size)
    for layer, first_unit, vector_count, position in table:
        width = vector_count * LANES
        panel_units = slice(first_unit, first_unit + width)
        panel_biases = biases[layer].ravel()[panel_units]
        _pack_panel(weights[layer][panel_units], panel_biases, width, panels[position:])
    return panels, np.array(table)


@njit(cache=True, nogil=True)
def _pack_panel(weights: np.ndarray, biases: np.ndarray, width: int, panel: np.ndarray) -> None:
    """Copy (unit, input) weights and (unit,) biases into a flat (1 + input, width) panel."""
    for unit in range(len(weights)):
        panel[unit] = biases[unit]
        for i in range(weights.shape[1]):
            panel[np.uint64((i + 1) * width + unit)] = weights[unit, i]


@intrinsic
def multiply_panel(
    _: Any,
    inputs: NumbaType,
    row_positions: NumbaType,
    first_row: NumbaType,
    input_count: NumbaType,
    panels: NumbaType,
    panel_position: NumbaType,
    vector_count: NumbaType,
    outputs: NumbaType,
    output_position: NumbaType,
    output_stride: NumbaType,
) -> Any:
    """In a kernel, write biases + weights @ inputs of one panel, for ROWS_AT_ONCE rows.

    Args:
        inputs: Flat float32.
        row_positions: (row,) int64, where each row starts in `inputs`.
        first_row: The first of the rows to multiply.
        input_count: The length of a row.
        panels: Flat float32, from `pack_panels`.
        panel_position: Where the panel starts in them.
        vector_count: The panel's width, in vectors.
        outputs: Flat float32, written.
        output_position: Where the first row's sums go.
        output_stride: The elements from one row's sums to the next row's.
    """
    inputs_type = inputs
    positions_type = row_positions
    panels_type = panels
    outputs_type = outputs

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        inputs, row_positions, first_row, input_count = args[:4]
        panels, panel_position, vector_count = args[4:7]
        outputs, output_position, output_stride = args[7:]
        pointer_to = partial(emit_pointer, context, builder)

        input_rows = []
        output_rows = []
        for row in map(cgutils.intp_t, range(ROWS_AT_ONCE)):
            position_entry = pointer_to(positions_type, row_positions, builder.add(first_row, row))
            input_rows.append(pointer_to(inputs_type, inputs, builder.load(position_entry)))
            sums_position = builder.add(output_position, builder.mul(output_stride, row))
            output_rows.append(pointer_to(outputs_type, outputs, sums_position))

        # Registers cannot be indexed, so each width of panel gets a loop to itself.
        for width in range(1, _MAX_PANEL_VECTORS + 1):
            with builder.if_then(builder.icmp_signed("==", vector_count, cgutils.intp_t(width))):
                panel = pointer_to(panels_type, panels, panel_position)
                _emit_product(builder, input_rows, input_count, panel, output_rows, width)

    intp = types.intp
    signature = types.void(
        inputs, row_positions, intp, intp, panels, intp, intp, outputs, intp, intp
    )
    return signature, emit


def _emit_product(
    builder: Any,
    input_rows: list[LlvmValue],
    input_count: LlvmValue,
    panel: LlvmValue,
    output_rows: list[LlvmValue],
    vector_count: int,
) -> None:
    """Emit the loop over a row's inputs. The rows and the panel are given as pointers."""
    panel_width = cgutils.intp_t(vector_count * LANES)

    def vector_pointers(start: LlvmValue) -> list[LlvmValue]:
        return [builder.gep(start, [cgutils.intp_t(i * LANES)]) for i in range(vector_count)]

    def load_vectors(start: LlvmValue) -> list[LlvmValue]:
        return [emit_load(builder, pointer) for pointer in vector_pointers(start)]

    # A variable for each row and vector, which LLVM keeps in a register.
    biases = load_vectors(panel)
    sums = [[cgutils.alloca_once_value(builder, bias) for bias in biases] for _ in input_rows]

    first_weights = builder.gep(panel, [panel_width])
    with cgutils.for_range(builder, input_count) as loop:
        weights = load_vectors(builder.gep(first_weights, [builder.mul(loop.index, panel_width)]))
        for input_row, row_sums in zip(input_rows, sums, strict=True):
            x = emit_broadcast(builder, builder.load(builder.gep(input_row, [loop.index])))
            for total, weight in zip(row_sums, weights, strict=True):
                new_total = emit_multiply_add(builder, x, weight, builder.load(total))
                builder.store(new_total, total)

    for output_row, row_sums in zip(output_rows, sums, strict=True):
        for pointer, total in zip(vector_pointers(output_row), row_sums, strict=True):
            emit_store(builder, pointer, builder.load(total))
