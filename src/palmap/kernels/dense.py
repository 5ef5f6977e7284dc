"""A network of sigmoid layers on the CPU, for prediction.

BLAS would need the chosen rows copied together, and each layer's output written to memory. Here a
block of rows passes through all layers while it is in the cache. Every sum runs in one order, so
a row's result depends on no other row.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from llvmlite import binding
from numba import config, njit, types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from palmap.kernels import vectors
from palmap.kernels.threads import in_parallel
from palmap.kernels.vectors import LANES, Value, load, sigmoid, store

# The rows, and the vectors of units, whose sums fill the registers.
_WIDE = "+avx512f" in (config.CPU_FEATURES or binding.get_host_cpu_features().flatten())
_ROWS, _VECTORS = (5, 5) if _WIDE else (6, 1)
_BLOCK = 30  # rows whose inputs and units stay in the cache


class SigmoidNetwork:
    """Holds a copy of the weights, in the order in which they are summed.

    Args:
        weights: (unit, input) for each layer. The last has no sigmoid.
    """

    def __init__(self, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> None:
        sizes = [weights[0].shape[1], *map(len, weights)]
        if [w.shape[1] for w in weights] != sizes[:-1]:
            raise ValueError("the layers do not fit each other")
        # A panel is the units that are summed together. Its row: layer, first unit, vectors, start.
        plan, start = [], 0
        for layer, size in enumerate(sizes[1:]):
            needed = -(-size // LANES)
            count = -(-needed // _VECTORS)
            for first, last in pairwise(needed * panel // count for panel in range(count + 1)):
                plan.append((layer, first * LANES, last - first, start))
                start += (1 + sizes[layer]) * (last - first) * LANES
        panels = vectors.aligned(start)
        for layer, unit, count, start in plan:
            own = slice(unit, unit + count * LANES)
            numbers = weights[layer].numpy()[own], biases[layer].numpy().ravel()[own]
            _pack(*numbers, count * LANES, panels[start:])
        self._sizes, self._arrays = sizes, (panels, np.array(plan), np.array(sizes))

    def __call__(self, inputs: Tensor, rows: Tensor) -> Tensor:
        """Return the (output, row) logits for some `rows` of (sample, input) values."""
        values, chosen = inputs.contiguous().numpy(), rows.contiguous().numpy()
        if values.shape[1] != self._sizes[0] or values.dtype != np.float32:
            raise ValueError(f"the layers do not fit {values.shape[1]} inputs of {values.dtype}")
        if len(chosen) and not 0 <= chosen.min() <= chosen.max() < len(values):
            raise IndexError("a row lies outside the inputs")
        logits = np.empty((self._sizes[-1], len(chosen)), np.float32)
        in_parallel(_forward, len(chosen), _BLOCK, values.ravel(), chosen, *self._arrays, logits)
        return torch.from_numpy(logits)


@njit(cache=True, nogil=True)
def _pack(weights: np.ndarray, biases: np.ndarray, width: int, panel: np.ndarray) -> None:
    """Lay out the biases, and then the weights for one input after another."""
    for unit in range(len(weights)):
        panel[unit] = biases[unit]
        for k in range(weights.shape[1]):
            panel[np.uint64((k + 1) * width + unit)] = weights[unit, k]


def _emit_sums(
    builder: Any, rows: list[Value], depth: Value, panel: Value, targets: list[Value], count: int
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
                builder.store(
                    vectors.emit_multiply_add(builder, value, weight, builder.load(total)), total
                )
    for target, totals in zip(targets, sums, strict=True):
        for place, total in zip(places(target), totals, strict=True):
            vectors.emit_store(builder, place, builder.load(total))


@intrinsic
def _sum(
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
        for row in map(cgutils.intp_t, range(_ROWS)):
            offset = builder.load(start(starts, offsets, builder.add(first, row)))
            rows.append(start(x, xs, offset))
            targets.append(start(y, ys, builder.add(to, builder.mul(pitch, row))))
        for case in range(1, _VECTORS + 1):
            with builder.if_then(builder.icmp_signed("==", count, cgutils.intp_t(case))):
                _emit_sums(builder, rows, depth, start(panels, weights, at), targets, case)

    whole = types.intp
    return types.void(x, starts, whole, whole, panels, whole, whole, y, whole, whole), emit


@njit(cache=True, nogil=True, error_model="numpy")
def _forward(
    first: int,
    last: int,
    inputs: np.ndarray,
    rows: np.ndarray,
    panels: np.ndarray,
    plan: np.ndarray,
    sizes: np.ndarray,
    logits: np.ndarray,
) -> None:
    width, pitch, top = sizes[0], -(-sizes[1:].max() // LANES) * LANES, len(sizes) - 2
    half = _BLOCK * pitch  # the layers write in the two halves of `units` by turns
    units, starts = vectors.aligned(2 * half), np.empty(_BLOCK, np.int64)
    for start in range(first, last, _BLOCK):
        size = min(_BLOCK, last - start)
        for panel in range(len(plan)):
            layer, unit, count, at = plan[panel, 0], plan[panel, 1], plan[panel, 2], plan[panel, 3]
            to, source, depth = (layer & 1) * half + unit, units if layer else inputs, sizes[layer]
            for row in range(_BLOCK):
                own = rows[np.uint64(min(start + row, last - 1))] * width
                starts[row] = (~layer & 1) * half + row * pitch if layer else own
            for row in range(0, size, _ROWS):
                first_sum = to + row * pitch
                _sum(source, starts, row, depth, panels, at, count, units, first_sum, pitch)
            for row in range(size if layer < top else 0):
                for k in range(to + row * pitch, to + row * pitch + count * LANES, LANES):
                    store(units, k, sigmoid(load(units, k)))
        for unit in range(len(logits)):
            for row in range(size):
                logits[unit, start + row] = units[(top & 1) * half + row * pitch + unit]
