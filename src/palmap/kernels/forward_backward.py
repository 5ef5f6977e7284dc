"""Posterior class probabilities across the years, by the forward-backward algorithm.

With e the evidence and T the transition matrix, the forward pass filters, and normalises each year:

    filtered_t  ~  e_t * (filtered_{t-1} T)

The backward pass smooths. The terms of its sum are also the expected transitions from i to j:

    smoothed_t(i)  =  sum_j  filtered_t(i) * T_ij * smoothed_{t+1}(j) / (filtered_t T)_j

Both run in float64 on probabilities, which needs one exponential for each class where log space
needs one for each pair of classes. A class that falls more than about 690 nats behind the leader
counts as impossible.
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

_CHUNK_PIXELS = 256
_TINY = 1e-300  # a probability up to this counts as impossible
_SAFE_PRODUCT = 1e-200  # a product between this and its inverse is far from under- or overflow

_LOG2_E = 1.4426950408889634
_LN_2 = 0.6931471805599453
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the last bits
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_EXP_UNDERFLOW = -708  # the least argument whose exponential is a normal float64
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52


class Posterior(NamedTuple):
    """What the evidence of all years says of each pixel.

    Attributes:
        marginals: (year, class, pixel) float32; zeros for a pixel with no possible path.
        log_likelihood: (pixel,) float64; minus infinity for such a pixel.
        transitions: (from class, to class) float64 expected counts, or None without `weights`.
    """

    marginals: Tensor
    log_likelihood: Tensor
    transitions: Tensor | None


def forward_backward(
    log_evidence: Tensor, chain: Chain, weights: Tensor | None = None
) -> Posterior:
    """Return each year's class probabilities, given the evidence of all years.

    Args:
        log_evidence: (year, class, pixel); zeros where a year is unobserved.
        chain: Initial and transition log-probabilities.
        weights: (pixel,) how often each pixel counts in the expected transitions. Without them,
            transitions are not counted.
    """
    log_evidence, log_initial, log_transition = kernel_inputs(log_evidence, chain)
    years, classes, pixels = log_evidence.shape
    if weights is not None and weights.shape != (pixels,):
        raise ValueError(f"{tuple(weights.shape)} weights for {pixels} pixels")
    initial = log_initial.double().exp()
    transition = log_transition.double().exp()
    counts_transitions = weights is not None
    weights = initial.new_empty(0) if weights is None else weights.to(initial).contiguous()

    on_gpu = cuda.on_gpu(log_evidence)
    marginals = torch.empty_like(log_evidence)
    log_likelihood = initial.new_empty(pixels)
    # Each chunk of pixels sums its transitions apart, so that threads seldom contend.
    chunks = cuda.block_count(len(weights)) if on_gpu else -(-len(weights) // _CHUNK_PIXELS)
    chunk_counts = initial.new_zeros(chunks, classes, classes)

    tensors = (log_evidence, initial, transition, weights, marginals, log_likelihood, chunk_counts)
    if on_gpu:
        filtered = torch.empty_like(log_evidence, dtype=torch.float64)
        arguments = (*tensors, filtered, years, pixels, int(counts_transitions))
        cuda.launch("forward_backward", "forward_backward", pixels, *arguments, classes=classes)
    else:
        arrays = [tensor.numpy() for tensor in tensors]
        run_in_parallel(_smooth_pixels, pixels, _CHUNK_PIXELS, *arrays)
    transitions = chunk_counts.sum(dim=0) if counts_transitions else None
    return Posterior(marginals, log_likelihood, transitions)


@njit(cache=True, nogil=True)
def _smooth_pixels(
    first: int,
    last: int,
    log_evidence: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    weights: np.ndarray,
    marginals: np.ndarray,
    log_likelihood: np.ndarray,
    chunk_counts: np.ndarray,
) -> None:
    """Run both passes on one chunk of pixels after another.

    Args:
        first, last: The range of pixels.
        log_evidence: (year, class, pixel) float32.
        initial: (class,) float64 probabilities.
        transition: (year - 1, from class, to class) float64 probabilities.
        weights: (pixel,) float64, or empty if transitions are not counted.
        marginals: (year, class, pixel) float32, written.
        log_likelihood: (pixel,) float64, written.
        chunk_counts: (chunk, from class, to class) float64 expected transitions, written.
    """
    for start in range(first, last, _CHUNK_PIXELS):
        stop = min(start + _CHUNK_PIXELS, last)
        chunk_likelihood = log_likelihood[start:stop]
        filtered = _forward_pass(log_evidence, initial, transition, chunk_likelihood, start, stop)
        counts = _backward_pass(filtered, transition, weights[start:stop], marginals, start, stop)
        if len(weights):
            for i, j in np.ndindex(counts.shape):
                chunk_counts[start // _CHUNK_PIXELS, i, j] = counts[i, j]


@njit(cache=True, error_model="numpy")
def _forward_pass(
    log_evidence: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    log_likelihood: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray:
    """Return a chunk's (year, class, chunk pixel) float64 probabilities given the years so far.

    Args:
        log_evidence, initial, transition: As in `_smooth_pixels`.
        log_likelihood: (chunk pixel,) float64, written.
        start, stop: The chunk's range of pixels.
    """
    years, classes, _ = log_evidence.shape
    pixels = stop - start
    filtered = np.empty((years, classes, pixels))
    peak = np.empty(pixels)
    total = np.empty(pixels)
    product_of_totals = np.ones(pixels)
    log_likelihood[:] = 0
    for year in range(years):
        beliefs = filtered[year]
        if year == 0:
            for k in range(classes):
                beliefs[k, :] = initial[k]
        else:
            _predict(filtered[year - 1], transition[year - 1], beliefs)

        # Scale by the best evidence among reachable classes, so that the total cannot vanish.
        peak[:] = -np.inf
        total[:] = 0
        for k in range(classes):
            belief = beliefs[k]
            evidence = log_evidence[year, k, start:stop]
            for p in range(pixels):
                peak[p] = max(peak[p], evidence[p] if belief[p] > _TINY else -np.inf)
        for k in range(classes):
            belief = beliefs[k]
            evidence = log_evidence[year, k, start:stop]
            for p in range(pixels):
                possible = (belief[p] > _TINY) & (evidence[p] > -np.inf)
                updated = belief[p] * _exp(evidence[p] - peak[p] if evidence[p] < peak[p] else 0.0)
                belief[p] = updated if possible else 0.0
                total[p] += belief[p]

        for p in range(pixels):
            log_likelihood[p] += peak[p]
            # A logarithm costs more than all the rest, so one serves the years whose product fits.
            if _SAFE_PRODUCT < product_of_totals[p] * total[p] < 1 / _SAFE_PRODUCT:
                product_of_totals[p] *= total[p]
            else:
                log_likelihood[p] += np.log(total[p])

        # Normalise, by the inverse of the total.
        for p in range(pixels):
            total[p] = 1 / total[p] if total[p] > 0 else 0.0
        for k in range(classes):
            belief = beliefs[k]
            for p in range(pixels):
                belief[p] *= total[p]
    log_likelihood += np.log(product_of_totals)
    return filtered


@njit(cache=True, error_model="numpy")
def _backward_pass(
    filtered: np.ndarray,
    transition: np.ndarray,
    weights: np.ndarray,
    marginals: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray:
    """Write a chunk's marginals, and return its (from class, to class) expected transitions.

    Args:
        filtered: (year, class, chunk pixel) float64, from `_forward_pass`.
        transition, marginals: As in `_smooth_pixels`.
        weights: (chunk pixel,) float64, or empty.
        start, stop: The chunk's range of pixels.
    """
    years, classes, pixels = filtered.shape
    counts = np.zeros((classes, classes))
    smoothed = filtered[years - 1].copy()
    ratios = np.empty((classes, pixels))  # of the next year's smoothed to its predicted
    for year in range(years - 1, -1, -1):
        if year < years - 1:
            beliefs = filtered[year]
            step = transition[year]
            _predict(beliefs, step, ratios)
            for j in range(classes):
                ratio = ratios[j]
                next_marginal = smoothed[j]
                for p in range(pixels):
                    ratio[p] = next_marginal[p] / ratio[p] if ratio[p] > _TINY else 0.0
            for i in range(classes):
                marginal = smoothed[i]
                belief = beliefs[i]
                marginal[:] = 0
                for j in range(classes):
                    ratio = ratios[j]
                    probability = step[i, j]
                    if probability == 0:
                        continue
                    count = 0.0
                    for p in range(pixels):
                        marginal[p] += belief[p] * probability * ratio[p]
                    for p in range(len(weights)):
                        count += belief[p] * probability * ratio[p] * weights[p]
                    counts[i, j] += count
        for k in range(classes):
            out = marginals[year, k, start:stop]
            marginal = smoothed[k]
            for p in range(pixels):
                out[p] = marginal[p]
    return counts


@njit(cache=True, inline="always")
def _predict(beliefs: np.ndarray, step: np.ndarray, predicted: np.ndarray) -> None:
    """Move class probabilities one year on.

    Args:
        beliefs: (class, pixel) float64.
        step: (from class, to class) float64 transition probabilities.
        predicted: (class, pixel) float64, written.
    """
    for j in range(len(step)):
        out = predicted[j]
        out[:] = 0
        for i in range(len(step)):
            belief = beliefs[i]
            probability = step[i, j]
            if probability == 0:
                continue
            for p in range(len(out)):
                out[p] += belief[p] * probability


@njit(cache=True, inline="always")
def _exp(x: float) -> float:
    """Return exp(x) for x up to zero, as 2**n * exp(remainder) with a whole n.

    A call to the C library would keep the loop around it from vectorising.
    """
    n_in_last_bits = np.float64(x * _LOG2_E + _ROUNDER)
    remainder = x - (n_in_last_bits - _ROUNDER) * _LN_2
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * remainder + coefficient
    exponent_bits = (n_in_last_bits.view(np.int64) + _EXPONENT_BIAS) << _MANTISSA_BITS
    power_of_two = np.int64(exponent_bits).view(np.float64)
    return float(series * power_of_two) if x > _EXP_UNDERFLOW else 0.0
