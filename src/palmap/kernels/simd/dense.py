"""A network of sigmoid layers on the CPU, for prediction.

BLAS would need the chosen rows copied together, and each layer's output written to memory. Here a
block of rows passes through all layers while it is in the cache. Every sum runs in one order, so
a row's result depends on no other row.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.kernels.simd import vectors
from palmap.kernels.simd.panels import BLOCK, ROWS, lay_out, summing
from palmap.kernels.simd.vectors import LANES, load, sigmoid, store
from palmap.kernels.threads import run_in_parallel

_sum = summing(vectors.emit_multiply_add)


class SigmoidNetwork:
    """Holds a copy of the weights, in the order in which they are summed.

    Args:
        weights: (unit, input) for each layer. The last has no sigmoid.
    """

    def __init__(self, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> None:
        sizes = sizes_of(weights)
        panels = lay_out([w.numpy() for w in weights], [b.numpy() for b in biases])
        self._sizes, self._arrays = sizes, (*panels, np.array(sizes))

    def __call__(self, inputs: Tensor, rows: Tensor) -> Tensor:
        """Return the (output, row) logits for some `rows` of (sample, input) values."""
        values, chosen = checked(inputs, rows, self._sizes[0])
        logits = np.empty((self._sizes[-1], len(chosen)), np.float32)
        run_in_parallel(_forward, len(chosen), BLOCK, values, chosen, *self._arrays, logits)
        return torch.from_numpy(logits)


def sizes_of(weights: Sequence[Tensor]) -> list[int]:
    """Return the number of inputs, and of each layer's units."""
    sizes = [weights[0].shape[1], *map(len, weights)]
    if [w.shape[1] for w in weights] != sizes[:-1]:
        raise ValueError("the layers do not fit each other")
    return sizes


def checked(inputs: Tensor, rows: Tensor, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat inputs and the rows for a kernel, which checks no bounds."""
    values, chosen = inputs.contiguous().numpy(), rows.contiguous().numpy()
    if values.shape[1] != width or values.dtype != np.float32:
        raise ValueError(f"the layers do not fit {values.shape[1]} inputs of {values.dtype}")
    if len(chosen) and not 0 <= chosen.min() <= chosen.max() < len(values):
        raise IndexError("a row lies outside the inputs")
    return values.ravel(), chosen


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
    half = BLOCK * pitch  # the layers write in the two halves of `units` by turns
    units, starts = vectors.aligned(2 * half), np.empty(BLOCK, np.int64)
    for start in range(first, last, BLOCK):
        size = min(BLOCK, last - start)
        for panel in range(len(plan)):
            layer, unit, count, at = plan[panel, 0], plan[panel, 1], plan[panel, 2], plan[panel, 3]
            to, source, depth = (layer & 1) * half + unit, units if layer else inputs, sizes[layer]
            for row in range(BLOCK):
                own = rows[np.uint64(min(start + row, last - 1))] * width
                starts[row] = (~layer & 1) * half + row * pitch if layer else own
            for row in range(0, size, ROWS):
                first_sum = to + row * pitch
                _sum(source, starts, row, depth, panels, at, count, units, first_sum, pitch)
            for row in range(size if layer < top else 0):
                for k in range(to + row * pitch, to + row * pitch + count * LANES, LANES):
                    store(units, k, sigmoid(load(units, k)))
        for unit in range(len(logits)):
            for row in range(size):
                logits[unit, start + row] = units[(top & 1) * half + row * pitch + unit]
