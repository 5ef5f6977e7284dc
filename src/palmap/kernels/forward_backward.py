"""Posterior class probabilities across the years.

The forward pass filters: a_t is proportional to e_t * (a_{t-1} T), and is normalised each year.
The backward pass smooths: g_t(i) = a_t(i) * sum_j T_ij * g_{t+1}(j) / (a_t T)_j, whose terms are
also the expected transitions. Both run in float64 on probabilities, which needs one exponential
a class where log space needs one a pair of classes. A class that falls more than about 690 nats
behind the leader counts as impossible.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.kernels import cuda
from palmap.kernels.chain import Chain, kernel_inputs
from palmap.kernels.threads import run_in_parallel

_CHUNK = 256
_TINY, _SAFE = 1e-300, 1e-200
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the last bits
_SERIES = tuple(1 / math.factorial(k) for k in range(11, -1, -1))


class Posterior(NamedTuple):
    """The result of `forward_backward`.

    Attributes:
        marginals: (year, class, pixel) float32; zeros for a pixel with no possible path.
        log_likelihood: (pixel,) float64; minus infinity for such a pixel.
        transitions: (class, class) float64 expected counts, or None without `weights`.
    """

    marginals: Tensor
    log_likelihood: Tensor
    transitions: Tensor | None


def forward_backward(
    log_evidence: Tensor, chain: Chain, weights: Tensor | None = None
) -> Posterior:
    """Return each year's class probabilities given all years.

    Args:
        log_evidence: (year, class, pixel). A year without evidence is all zeros.
        weights: (pixel,) how often each pixel counts in the expected transitions.
    """
    evidence, initial, transition = kernel_inputs(log_evidence, chain)
    years, classes, count = evidence.shape
    if weights is not None and weights.shape != (count,):
        raise ValueError(f"{tuple(weights.shape)} weights for {count} pixels")
    initial, transition = initial.double().exp(), transition.double().exp()
    weight = initial.new_empty(0) if weights is None else weights.to(initial).contiguous()
    marginals, log_likelihood = torch.empty_like(evidence), initial.new_empty(count)
    gpu = cuda.on_gpu(evidence)
    # Each block of pixels sums its transitions apart, so that threads seldom contend.
    parts = cuda.block_count(len(weight)) if gpu else -(-len(weight) // _CHUNK)
    counts = initial.new_zeros(parts, classes, classes)
    args = evidence, initial, transition, weight, marginals, log_likelihood, counts
    if gpu:
        filtered = torch.empty_like(evidence, dtype=torch.float64)
        more = filtered, years, count, int(weights is not None)
        cuda.launch("forward_backward", "forward_backward", count, *args, *more, classes=classes)
    else:
        run_in_parallel(_smooth, count, _CHUNK, *(tensor.numpy() for tensor in args))
    return Posterior(marginals, log_likelihood, None if weights is None else counts.sum(dim=0))


@njit(cache=True, nogil=True)
def _smooth(
    first: int,
    last: int,
    evidence: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    weight: np.ndarray,
    marginals: np.ndarray,
    log_likelihood: np.ndarray,
    counts: np.ndarray,
) -> None:
    for start in range(first, last, _CHUNK):
        stop = min(start + _CHUNK, last)
        filtered = _forward(evidence, initial, transition, log_likelihood[start:stop], start, stop)
        expected = _backward(filtered, transition, weight[start:stop], marginals, start, stop)
        if len(weight):
            for i, j in np.ndindex(expected.shape):
                counts[start // _CHUNK, i, j] = expected[i, j]


@njit(cache=True, inline="always")
def _predict(belief: np.ndarray, step: np.ndarray, predicted: np.ndarray) -> None:
    for j in range(len(step)):
        out = predicted[j]
        out[:] = 0
        for i in range(len(step)):
            row, chance = belief[i], step[i, j]
            for p in range(len(out)):
                out[p] += row[p] * chance


@njit(cache=True, inline="always")
def _exp(x: float) -> float:
    """For x up to zero, as 2**n exp(r). A call to the C library would keep its loop scalar."""
    marked = np.float64(x * 1.4426950408889634 + _ROUNDER)
    r = x - (marked - _ROUNDER) * 0.6931471805599453
    series = 0.0
    for term in _SERIES:
        series = series * r + term
    power = np.int64((marked.view(np.int64) + 1023) << 52).view(np.float64)
    return float(series * power) if x > -708 else 0.0


@njit(cache=True, error_model="numpy")
def _forward(
    evidence: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    log_likelihood: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray:
    years, classes, size = evidence.shape[0], evidence.shape[1], stop - start
    filtered = np.empty((years, classes, size))
    peak, total, product = np.empty(size), np.empty(size), np.ones(size)
    log_likelihood[:] = 0
    for year in range(years):
        belief = filtered[year]
        if year == 0:
            for k in range(classes):
                belief[k, :] = initial[k]
        else:
            _predict(filtered[year - 1], transition[year - 1], belief)
        # Scale by the best evidence among reachable classes, so that the total cannot vanish.
        peak[:], total[:] = -np.inf, 0
        for k in range(classes):
            row, seen = belief[k], evidence[year, k, start:stop]
            for p in range(size):
                peak[p] = max(peak[p], seen[p] if row[p] > _TINY else -np.inf)
        for k in range(classes):
            row, seen = belief[k], evidence[year, k, start:stop]
            for p in range(size):
                possible = (row[p] > _TINY) & (seen[p] > -np.inf)
                weighed = row[p] * _exp(seen[p] - peak[p] if seen[p] < peak[p] else 0.0)
                row[p] = weighed if possible else 0.0
                total[p] += row[p]
        for p in range(size):
            log_likelihood[p] += peak[p]
            # A logarithm costs more than all the rest, so one serves the years whose product fits.
            if _SAFE < product[p] * total[p] < 1 / _SAFE:
                product[p] *= total[p]
            else:
                log_likelihood[p] += np.log(total[p])
        for p in range(size):
            total[p] = 1 / total[p] if total[p] > 0 else 0.0
        for k in range(classes):
            row = belief[k]
            for p in range(size):
                row[p] *= total[p]
    log_likelihood += np.log(product)
    return filtered


@njit(cache=True, error_model="numpy")
def _backward(
    filtered: np.ndarray,
    transition: np.ndarray,
    weight: np.ndarray,
    marginals: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray:
    years, classes, size = filtered.shape
    expected = np.zeros((classes, classes))
    smoothed, ratio = filtered[years - 1].copy(), np.empty((classes, size))
    for year in range(years - 1, -1, -1):
        if year < years - 1:
            belief, step = filtered[year], transition[year]
            _predict(belief, step, ratio)
            for j in range(classes):
                row, later = ratio[j], smoothed[j]
                for p in range(size):
                    row[p] = later[p] / row[p] if row[p] > _TINY else 0.0
            for i in range(classes):
                out, row = smoothed[i], belief[i]
                out[:] = 0
                for j in range(classes):
                    later, chance, flow = ratio[j], step[i, j], 0.0
                    for p in range(size):
                        out[p] += row[p] * chance * later[p]
                    for p in range(len(weight)):
                        flow += row[p] * chance * later[p] * weight[p]
                    expected[i, j] += flow
        for k in range(classes):
            result, row = marginals[year, k, start:stop], smoothed[k]
            for p in range(size):
                result[p] = row[p]
    return expected
