"""The forward pass of a network of sigmoid layers on the CPU, for prediction.

BLAS would need the chosen rows copied together, and each layer's output written to memory. Here a
batch of rows passes through all layers while it is in the cache. Every sum runs in one order, so
a row's result depends on no other row.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.kernels.simd.instructions import LANES
from palmap.kernels.simd.panels import ROWS_AT_ONCE, multiply_panel, pack_panels
from palmap.kernels.simd.vectors import aligned_zeros, load, sigmoid, store
from palmap.kernels.threads import run_in_parallel

_BATCH_ROWS = 30  # whose inputs and activations stay in the cache; a multiple of ROWS_AT_ONCE


class SigmoidNetwork:
    """A feed-forward network, with a copy of its weights in the order in which they are summed.

    Args:
        weights: (unit, input) float32, for each layer. All but the last are followed by a sigmoid.
        biases: (unit, 1) float32, for each layer.
    """

    def __init__(self, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> None:
        sizes = [weights[0].shape[1], *(len(weight) for weight in weights)]
        if [weight.shape[1] for weight in weights] != sizes[:-1]:
            raise ValueError("the layers do not fit each other")
        self._sizes = np.array(sizes)
        self._panels, self._panel_table = pack_panels(
            [weight.numpy() for weight in weights], [bias.numpy() for bias in biases]
        )

    def __call__(self, inputs: Tensor, rows: Tensor) -> Tensor:
        """Return the (output, row) float32 logits of some rows of the inputs.

        Args:
            inputs: (sample, input) float32.
            rows: (row,) int64 indices of the samples to run.
        """
        samples = inputs.contiguous().numpy()
        row_indices = rows.contiguous().numpy()
        # The kernel checks no bounds.
        if samples.shape[1] != self._sizes[0] or samples.dtype != np.float32:
            raise ValueError(f"the layers do not fit {samples.shape[1]} inputs of {samples.dtype}")
        if len(row_indices) and not 0 <= row_indices.min() <= row_indices.max() < len(samples):
            raise IndexError("a row lies outside the inputs")

        logits = np.empty((self._sizes[-1], len(row_indices)), np.float32)
        run_in_parallel(
            _forward_rows, len(row_indices), _BATCH_ROWS,
            samples.ravel(), row_indices, self._panels, self._panel_table, self._sizes, logits,
        )  # fmt: skip
        return torch.from_numpy(logits)


@njit(cache=True, nogil=True, error_model="numpy")
def _forward_rows(
    first: int,
    last: int,
    inputs: np.ndarray,
    rows: np.ndarray,
    panels: np.ndarray,
    panel_table: np.ndarray,
    sizes: np.ndarray,
    logits: np.ndarray,
) -> None:
    """Pass one batch of rows after another through all layers.

    Args:
        first, last: The range of `rows`.
        inputs: (sample * input,) float32.
        rows: (row,) int64 indices of samples.
        panels, panel_table: From `pack_panels`.
        sizes: (layer + 1,) int64: the number of inputs, and of each layer's units.
        logits: (output, row) float32, written.
    """
    input_count = sizes[0]
    last_layer = len(sizes) - 2
    # The activations are (2, _BATCH_ROWS, row_stride). The layers write to the halves by turns.
    row_stride = -(-sizes[1:].max() // LANES) * LANES
    half_size = _BATCH_ROWS * row_stride
    activations = aligned_zeros(2 * half_size)
    row_positions = np.empty(_BATCH_ROWS, np.int64)

    for start in range(first, last, _BATCH_ROWS):
        batch_rows = min(_BATCH_ROWS, last - start)
        for panel in range(len(panel_table)):
            layer = panel_table[panel, 0]
            first_unit = panel_table[panel, 1]
            vector_count = panel_table[panel, 2]
            panel_position = panel_table[panel, 3]
            layer_inputs = activations if layer else inputs
            layer_input_count = sizes[layer]
            input_half = (~layer & 1) * half_size
            output_start = (layer & 1) * half_size + first_unit

            for row in range(_BATCH_ROWS):
                # A short batch repeats its last row, so that there are always enough to multiply.
                sample_position = rows[np.uint64(min(start + row, last - 1))] * input_count
                row_positions[row] = input_half + row * row_stride if layer else sample_position
            for row in range(0, batch_rows, ROWS_AT_ONCE):
                multiply_panel(
                    layer_inputs, row_positions, row, layer_input_count,
                    panels, panel_position, vector_count,
                    activations, output_start + row * row_stride, row_stride,
                )  # fmt: skip
            if layer < last_layer:
                for row in range(batch_rows):
                    row_start = output_start + row * row_stride
                    for i in range(row_start, row_start + vector_count * LANES, LANES):
                        store(activations, i, sigmoid(load(activations, i)))

        logits_half = (last_layer & 1) * half_size
        for unit in range(len(logits)):
            for row in range(batch_rows):
                logits[unit, start + row] = activations[logits_half + row * row_stride + unit]
