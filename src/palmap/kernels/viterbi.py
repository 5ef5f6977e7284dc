"""The likeliest sequence of classes through the years, by the Viterbi algorithm."""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.kernels import cuda
from palmap.kernels.chain import Chain, kernel_inputs
from palmap.kernels.threads import run_in_parallel

_CHUNK_PIXELS = 512


def viterbi(log_evidence: Tensor, chain: Chain) -> Tensor:
    """Return the likeliest sequence of classes of each pixel.

    Args:
        log_evidence: (year, class, pixel); zeros where a year is unobserved.
        chain: Initial and transition log-probabilities.

    Returns:
        (year, pixel) uint8 class indices. Ties go to the lower index.
    """
    log_evidence, initial, transition = kernel_inputs(log_evidence, chain)
    years, classes, pixels = log_evidence.shape
    path = log_evidence.new_empty((years, pixels), dtype=torch.uint8)
    if cuda.on_gpu(log_evidence):
        backpointers = torch.empty_like(log_evidence, dtype=torch.uint8)
        arguments = (log_evidence, initial, transition, backpointers, path, years, pixels)
        cuda.launch("viterbi", "viterbi", pixels, *arguments, classes=classes)
    else:
        arrays = [tensor.numpy() for tensor in (log_evidence, initial, transition, path)]
        run_in_parallel(_decode_pixels, pixels, _CHUNK_PIXELS, *arrays)
    return path


@njit(cache=True, nogil=True)
def _decode_pixels(
    first: int,
    last: int,
    log_evidence: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    path: np.ndarray,
) -> None:
    """Decode one chunk of pixels after another.

    Args:
        first, last: The range of pixels.
        log_evidence: (year, class, pixel) float32.
        initial: (class,) float32 log-probabilities.
        transition: (year - 1, from class, to class) float32 log-probabilities.
        path: (year, pixel) uint8, written.
    """
    for start in range(first, last, _CHUNK_PIXELS):
        stop = min(start + _CHUNK_PIXELS, last)
        _decode_chunk(log_evidence, initial, transition, path, start, stop)


@njit(cache=True)
def _decode_chunk(
    log_evidence: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    path: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Decode the pixels `start:stop`. The arrays are those of `_decode_pixels`."""
    years, classes, _ = log_evidence.shape
    pixels = stop - start
    scores = np.empty((classes, pixels), np.float32)
    next_scores = np.empty((classes, pixels), np.float32)
    backpointers = np.empty((years, classes, pixels), np.uint8)

    # Forward: the score of the best path into each class, and the class that it came from.
    for k in range(classes):
        score = scores[k]
        evidence = log_evidence[0, k, start:stop]
        for p in range(pixels):
            score[p] = initial[k] + evidence[p]
    for year in range(1, years):
        for k in range(classes):
            score = next_scores[k]
            evidence = log_evidence[year, k, start:stop]
            _find_best_origin(scores, transition[year - 1, :, k], score, backpointers[year, k])
            for p in range(pixels):
                score[p] += evidence[p]
        scores, next_scores = next_scores, scores

    # Backward: from the best class of the last year, along the backpointers.
    no_transition = np.zeros(classes, np.float32)
    _find_best_origin(scores, no_transition, next_scores[0], path[years - 1, start:stop])
    for year in range(years - 1, 0, -1):
        later_class = path[year, start:stop]
        earlier_class = path[year - 1, start:stop]
        year_backpointers = backpointers[year]
        for k in range(classes):
            origins = year_backpointers[k]
            class_byte = np.uint8(k)
            for p in range(pixels):
                origin = origins[p]
                unchanged = earlier_class[p]
                earlier_class[p] = origin if later_class[p] == class_byte else unchanged


@njit(cache=True, inline="always")
def _find_best_origin(
    scores: np.ndarray, transition: np.ndarray, best_score: np.ndarray, best_origin: np.ndarray
) -> None:
    """Maximise scores[i] + transition[i] over the classes i. Pixels are innermost, to vectorise.

    Args:
        scores: (class, pixel) float32.
        transition: (class,) float32 log-probabilities of moving from each class into one class.
        best_score: (pixel,) float32, written: the maximum.
        best_origin: (pixel,) uint8, written: the lowest class that reaches it.
    """
    score = scores[0]
    log_probability = transition[0]
    for p in range(len(best_score)):
        best_score[p] = score[p] + log_probability
        best_origin[p] = 0
    for i in range(1, len(transition)):
        score = scores[i]
        log_probability = transition[i]
        if log_probability == -np.inf:
            continue
        class_byte = np.uint8(i)
        for p in range(len(best_score)):
            candidate = score[p] + log_probability
            score_so_far = best_score[p]
            origin_so_far = best_origin[p]
            best_score[p] = candidate if candidate > score_so_far else score_so_far
            best_origin[p] = class_byte if candidate > score_so_far else origin_so_far
