"""Finds a sigmoid network's largest output in 16-bit integers, wherever that is sure to be right.

Most CPUs multiply twice as many int16 as float32 at a time. Rounding moves a layer's sums by
W (x' - x) + (W' - W) x', whose length is at most |W| |x' - x| + |W' - W| |x'| in spectral norms,
and a sigmoid passes on at most a quarter of that. So each row has a bound on the error of its
logits. Only a lead beyond that bound counts, and the other rows are left to float32.
"""

from collections.abc import Sequence
from functools import cache, partial
from itertools import pairwise
from timeit import timeit

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.kernels.simd import vectors
from palmap.kernels.simd.dense import SigmoidNetwork, checked, sizes_of
from palmap.kernels.simd.panels import BLOCK, ROWS, lay_out, summing
from palmap.kernels.simd.vectors import (
    LANES,
    clip,
    load,
    multiply_add,
    prefetch,
    sigmoid,
    spread,
    store,
    store_rounded,
    total,
)
from palmap.kernels.threads import run_in_parallel

UNSURE = -1
# The greatest length of the inputs, and that of a unit's weights. Their product fits an int32.
_INPUTS, _WEIGHTS, _MOST = 65_000, 32_000, 32_767
_FLOAT_ERROR = 1e-3  # a lead that is added for the rounding of float32 itself
_CREDIT = 1000  # rows
_sum = summing(vectors.emit_add_pairs)


class Int16Screen:
    """Takes the arguments of `SigmoidNetwork`, for at least LANES inputs."""

    def __init__(self, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> None:
        sizes = sizes_of(weights)
        if sizes[0] < LANES:
            raise ValueError(f"a screen takes at least {LANES} inputs")
        # For each unit, what its sum is multiplied by, and what is added.
        terms = np.zeros((len(weights), 2, -(-max(sizes[1:]) // LANES) * LANES), np.float32)
        # Sigmoids less a half, times this, each fit an int16, at a length of at most `_INPUTS`.
        gains = [2 * _INPUTS / max(2, size**0.5) for size in sizes[:-1]]
        # The first layer's inputs take this length, at which five standard deviations still fit.
        gains[0] = min(_INPUTS, _MOST * sizes[0] ** 0.5 / 5)
        cells, error = [], np.zeros(3)  # times the input's rounding error, its length, and one
        for layer, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
            exact, (units, depth) = weight.double(), weight.shape
            step = exact.norm(dim=1, keepdim=True).clamp(min=1e-20) / _WEIGHTS
            whole = (exact / step).round()
            norm, lost = _spectral_norm(exact), _spectral_norm(whole * step - exact)
            if layer:
                error = norm * error / 4
                error[2] += depth**0.5 / 2 * (norm / gains[layer] + lost)
                step, bias = step / gains[layer], bias.ravel() + exact.sum(dim=1) / 2
            else:
                error[:2] = norm + lost, lost
            terms[layer, :, :units] = step.ravel().numpy(), bias.ravel().numpy()
            pairs = np.zeros((units, depth + depth % 2), np.int16)
            pairs[:, :depth] = whole.short().numpy()
            cells.append(pairs.view(np.float32))
        panels = lay_out(cells, [np.zeros(size, np.float32) for size in sizes[1:]])
        lead = 2**0.5 * error + [0, 0, _FLOAT_ERROR]
        self._width, self._rows, self._unsure = sizes[0], 0, 0
        self._arrays = *panels, np.array(sizes), terms, np.array(gains, np.float32), lead

    def __call__(self, inputs: Tensor, rows: Tensor) -> Tensor:
        """Return the index of the largest logit, or UNSURE, for some rows of the inputs."""
        values, chosen = checked(inputs, rows, self._width)
        best = np.empty(len(chosen), np.int64)
        run_in_parallel(_screen, len(chosen), BLOCK, values, chosen, *self._arrays, best)
        self._rows += len(best)
        self._unsure += int(np.count_nonzero(best == UNSURE))
        return torch.from_numpy(best)

    def pays(self) -> bool:
        """Whether it has saved more on this CPU than its unsure rows cost. The first get credit."""
        return self._unsure < _saving() * (self._rows + _CREDIT)


@cache
def _saving() -> float:
    """Measure the share of float32's time that integers save. On some CPUs there is none."""
    weights = [torch.ones(after, before) for before, after in pairwise((320, 160, 64, 20, 2))]
    layers, rows = (weights, [w[:, 0] for w in weights]), torch.arange(100 * BLOCK)
    inputs = torch.ones(len(rows), 320)
    both = [partial(kind(*layers), inputs, rows) for kind in (Int16Screen, SigmoidNetwork)]
    rough, exact = np.min([[timeit(run, number=1) for run in both] for _ in range(7)], axis=0)
    return float(1 - rough / exact)


def _spectral_norm(matrix: Tensor) -> float:
    if not matrix.isfinite().all():
        return np.nan
    short = matrix if len(matrix) < matrix.shape[1] else matrix.T
    return float(torch.linalg.eigvalsh(short @ short.T)[-1].clamp(min=0).sqrt())


@njit(cache=True, nogil=True, error_model="numpy")
def _screen(
    first: int,
    last: int,
    inputs: np.ndarray,
    rows: np.ndarray,
    panels: np.ndarray,
    plan: np.ndarray,
    sizes: np.ndarray,
    terms: np.ndarray,
    gains: np.ndarray,
    lead: np.ndarray,
    best: np.ndarray,
) -> None:
    width, pitch, top = sizes[0], terms.shape[2], len(sizes) - 2
    span = -(-sizes[:-1].max() // LANES) * LANES
    cells, sums = vectors.aligned(BLOCK * span // 2), vectors.aligned(BLOCK * pitch)
    shorts, whole = cells.view(np.int16), sums.view(np.int32)
    starts, steps = np.arange(BLOCK) * span // 2, np.empty(BLOCK, np.float32)
    leads = np.empty(BLOCK)
    for start in range(first, last, BLOCK):
        size, panel = min(BLOCK, last - start), 0
        for row in range(size):
            steps[row] = _length(inputs, rows[start + row] * width, width) / gains[0]
        for row in range(size):
            error = _round(inputs, rows[start + row] * width, width, steps[row], shorts, row * span)
            leads[row] = steps[row] * (lead[0] * error + lead[1] * gains[0]) + lead[2]
        for layer in range(top + 1):
            depth = (sizes[layer] + 1) // 2
            while panel < len(plan) and plan[panel, 0] == layer:
                unit, count, at = plan[panel, 1], plan[panel, 2], plan[panel, 3]
                for row in range(0, size, ROWS):
                    to = unit + row * pitch
                    _sum(cells, starts, row, depth, panels, at, count, sums, to, pitch)
                panel += 1
            gain = spread(gains[min(layer + 1, top)])
            for row in range(size):
                step = spread(1 if layer else steps[row])
                following = rows[min(start + BLOCK + row, last - 1)] * width
                for k in range(0, sizes[layer + 1], LANES):
                    if not layer:
                        prefetch(inputs, following + 2 * k)
                        prefetch(inputs, following + 2 * k + LANES)
                    factor = step * load(terms, 2 * layer * pitch + k)
                    bias = load(terms, (2 * layer + 1) * pitch + k)
                    own = multiply_add(load(whole, row * pitch + k), factor, bias)
                    if layer < top:
                        store_rounded(shorts, row * span + k, (sigmoid(own) - spread(0.5)) * gain)
                    else:
                        store(sums, row * pitch + k, own)
        for row in range(size):
            best[start + row] = _leader(sums, row * pitch, sizes[-1], leads[row])


@njit(cache=True, inline="always")
def _length(inputs: np.ndarray, start: int, width: int) -> float:
    """The last vector overlaps the one before. What counts twice only widens the bound."""
    squares = spread(1e-30)
    for k in range(0, width, LANES):
        own = load(inputs, start + min(k, width - LANES))
        squares = multiply_add(own, own, squares)
    return np.sqrt(total(squares))


@njit(cache=True, error_model="numpy", inline="always")
def _round(
    inputs: np.ndarray, start: int, width: int, step: float, shorts: np.ndarray, to: int
) -> float:
    """Write a row as whole steps, and return the length of its error, in steps."""
    gain, squares = spread(np.float32(1) / step), spread(0)
    for k in range(0, width, LANES):
        at = min(k, width - LANES)
        own = load(inputs, start + at) * gain
        error = own - store_rounded(shorts, to + at, clip(own, spread(-_MOST), spread(_MOST)))
        squares = multiply_add(error, error, squares)
    return np.sqrt(total(squares))


@njit(cache=True, inline="always")
def _leader(logits: np.ndarray, start: int, count: int, lead: float) -> int:
    best, first, second = 0, logits[np.uint64(start)], np.float32(-np.inf)
    for unit in range(1, count):
        own = logits[np.uint64(start + unit)]
        best = unit if own > first else best
        first, second = max(first, own), max(second, min(first, own))
    return best if first - second > lead else UNSURE
