"""The likeliest path through the years."""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.kernels import cuda
from palmap.kernels.chain import Chain, kernel_inputs
from palmap.kernels.threads import run_in_parallel

_CHUNK = 512


def viterbi(log_evidence: Tensor, chain: Chain) -> Tensor:
    """Decode the best sequence of classes for every pixel.

    Args:
        log_evidence: (year, class, pixel). A year without evidence is all zeros.

    Returns:
        (year, pixel) uint8 indices. Among equal scores the lowest index wins.
    """
    evidence, initial, transition = kernel_inputs(log_evidence, chain)
    years, classes, count = evidence.shape
    path = evidence.new_empty((years, count), dtype=torch.uint8)
    if cuda.on_gpu(evidence):
        came_from = torch.empty_like(evidence, dtype=torch.uint8)
        args = evidence, initial, transition, came_from, path, years, count
        cuda.launch("viterbi", "viterbi", count, *args, classes=classes)
    else:
        arrays = (tensor.numpy() for tensor in (evidence, initial, transition, path))
        run_in_parallel(_decode, count, _CHUNK, *arrays)
    return path


@njit(cache=True, nogil=True)
def _decode(
    first: int,
    last: int,
    evidence: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    path: np.ndarray,
) -> None:
    for start in range(first, last, _CHUNK):
        _decode_chunk(evidence, initial, transition, path, start, min(start + _CHUNK, last))


@njit(cache=True, inline="always")
def _best_origin(score: np.ndarray, step: np.ndarray, best: np.ndarray, origin: np.ndarray) -> None:
    """For each pixel, maximise score[i] + step[i] over i. Pixels are innermost, to vectorise."""
    first, cost = score[0], step[0]
    for p in range(len(best)):
        best[p], origin[p] = first[p] + cost, 0
    for i in range(1, len(step)):
        row, cost, index = score[i], step[i], np.uint8(i)
        for p in range(len(best)):
            candidate, held, was = row[p] + cost, best[p], origin[p]
            best[p] = candidate if candidate > held else held
            origin[p] = index if candidate > held else was


@njit(cache=True)
def _decode_chunk(
    evidence: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    path: np.ndarray,
    start: int,
    stop: int,
) -> None:
    years, classes, size = evidence.shape[0], evidence.shape[1], stop - start
    score = np.empty((classes, size), np.float32)
    following = np.empty((classes, size), np.float32)
    came_from = np.empty((years, classes, size), np.uint8)

    for k in range(classes):
        best, seen = score[k], evidence[0, k, start:stop]
        for p in range(size):
            best[p] = initial[k] + seen[p]
    for year in range(1, years):
        for k in range(classes):
            best, seen = following[k], evidence[year, k, start:stop]
            _best_origin(score, transition[year - 1, :, k], best, came_from[year, k])
            for p in range(size):
                best[p] += seen[p]
        score, following = following, score

    _best_origin(score, np.zeros(classes, np.float32), following[0], path[years - 1, start:stop])
    for year in range(years - 1, 0, -1):
        later, earlier, origins = (
            path[year, start:stop],
            path[year - 1, start:stop],
            came_from[year],
        )
        for k in range(classes):
            row, index = origins[k], np.uint8(k)
            for p in range(size):
                origin, was = row[p], earlier[p]
                earlier[p] = origin if later[p] == index else was
