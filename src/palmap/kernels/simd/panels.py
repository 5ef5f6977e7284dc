"""The matrix products of small networks on the CPU, with their sums held in registers.

A panel is the units of a layer that are summed together. Weights, inputs and sums are cells of 32
bits in float32 arrays, and what a cell means is up to the function that adds a product to a sum.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from palmap.kernels.simd import vectors
from palmap.kernels.simd.vectors import LANES, Value

# The rows, and the vectors of units, whose sums fill the registers.
ROWS, _VECTORS = (5, 5) if "avx512f" in vectors.FEATURES else (6, 1)
BLOCK = 30  # rows whose inputs and units stay in the cache


def lay_out(
    weights: Sequence[np.ndarray], biases: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Copy each layer's (unit, input) weights, in the order in which they are summed.

    Returns:
        The panels, and for each its layer, its first unit, its number of vectors and its start.
    """
    plan, start = [], 0
    for layer, (size, depth) in enumerate(w.shape for w in weights):
        needed = -(-size // LANES)
        count = -(-needed // _VECTORS)
        for first, last in pairwise(needed * panel // count for panel in range(count + 1)):
            plan.append((layer, first * LANES, last - first, start))
            start += (1 + depth) * (last - first) * LANES
    panels = vectors.aligned(start)
    for layer, unit, count, start in plan:
        own = slice(unit, unit + count * LANES)
        _pack(weights[layer][own], biases[layer].ravel()[own], count * LANES, panels[start:])
    return panels, np.array(plan)


@njit(cache=True, nogil=True)
def _pack(weights: np.ndarray, biases: np.ndarray, width: int, panel: np.ndarray) -> None:
    """Lay out the biases, and then the weights for one input after another."""
    for unit in range(len(weights)):
        panel[unit] = biases[unit]
        for k in range(weights.shape[1]):
            panel[np.uint64((k + 1) * width + unit)] = weights[unit, k]


def _emit_sums(
    builder: Any,
    add: Callable[..., Value],
    rows: list[Value],
    depth: Value,
    panel: Value,
    targets: list[Value],
    count: int,
) -> None:
    number = cgutils.intp_t

    def places(start: Value) -> list[Value]:
        return [builder.gep(start, [number(v * LANES)]) for v in range(count)]

    biases = [vectors.emit_load(builder, place) for place in places(panel)]
    sums = [[cgutils.alloca_once_value(builder, bias) for bias in biases] for _ in rows]
    panel = builder.gep(panel, [number(count * LANES)])
    with cgutils.for_range(builder, depth) as loop:
        own = builder.gep(panel, [builder.mul(loop.index, number(count * LANES))])
        weights = [vectors.emit_load(builder, place) for place in places(own)]
        for row, totals in zip(rows, sums, strict=True):
            value = vectors.emit_spread(builder, builder.load(builder.gep(row, [loop.index])))
            for total, weight in zip(totals, weights, strict=True):
                builder.store(add(builder, value, weight, builder.load(total)), total)
    for target, totals in zip(targets, sums, strict=True):
        for place, total in zip(places(target), totals, strict=True):
            vectors.emit_store(builder, place, builder.load(total))


def summing(add: Callable[..., Value]) -> Any:
    """Make the product for kernels. `add(builder, input, weights, sums)` emits one step."""

    @intrinsic
    def sum_rows(
        _: Any,
        x: Value,
        starts: Value,
        first: Value,
        depth: Value,
        panels: Value,
        at: Value,
        count: Value,
        y: Value,
        to: Value,
        pitch: Value,
    ) -> Any:
        """For a few rows of `x`, sum `depth` inputs into `count` vectors of `y`."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            start = partial(vectors.emit_start, context, builder)
            xs, offsets, first, depth, weights, at, count, ys, to, pitch = args
            rows, targets = [], []
            for row in map(cgutils.intp_t, range(ROWS)):
                offset = builder.load(start(starts, offsets, builder.add(first, row)))
                rows.append(start(x, xs, offset))
                targets.append(start(y, ys, builder.add(to, builder.mul(pitch, row))))
            for case in range(1, _VECTORS + 1):
                with builder.if_then(builder.icmp_signed("==", count, cgutils.intp_t(case))):
                    _emit_sums(builder, add, rows, depth, start(panels, weights, at), targets, case)

        whole = types.intp
        return types.void(x, starts, whole, whole, panels, whole, whole, y, whole, whole), emit

    return sum_rows
