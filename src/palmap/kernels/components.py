"""Connected components, by union-find.

A pixel's label starts as its own flat index plus one, and points to its parent in the same way.
The lower root always wins a union, so a patch ends up named after its first pixel in row order,
whatever the device or the order of threads.
"""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.core.errors import InputError
from palmap.core.limits import MAX_TILE_PIXELS
from palmap.kernels import cuda
from palmap.kernels.threads import run_in_parallel

_STRIP = 64  # rows that one thread labels before the seams are joined


def label_components(mask: Tensor, connectivity: int = 8) -> Tensor:
    """Name the patches of a (y, x) boolean mask.

    Returns:
        (y, x) int32: 0 outside the mask, else one plus the flat index of the patch's first pixel.
    """
    if connectivity not in (4, 8):
        raise ValueError(f"connectivity is 4 or 8, not {connectivity}")
    height, width = mask.shape
    if height * width > MAX_TILE_PIXELS:
        raise InputError(
            f"A block of {height} by {width} pixels is past the limit of {MAX_TILE_PIXELS} pixels. "
            "Lower block.size."
        )
    mask = mask.to(torch.bool).contiguous()
    if cuda.on_gpu(mask):
        labels, count = torch.empty_like(mask, dtype=torch.int32), height * width
        cuda.launch("components", "start_labels", count, mask, labels, count)
        diagonal = int(connectivity == 8)
        cuda.launch("components", "join_labels", count, mask, labels, width, count, diagonal)
        cuda.launch("components", "flatten_labels", count, labels, count)
    else:
        labels = torch.from_numpy(np.empty((height, width), dtype=np.int32))
        arrays = mask.numpy(), labels.view(-1).numpy(), int(connectivity == 8)
        run_in_parallel(_label, height, _STRIP, *arrays)
        for seam in range(_STRIP, height, _STRIP):
            _join_row(seam, *arrays)
        run_in_parallel(_flatten, height * width, _STRIP * max(1, width), arrays[1])
    return labels


def patch_sizes(labels: Tensor, row_area: Tensor | None = None) -> Tensor:
    """Return the size of each patch, indexed by label: in pixels, or in units of `row_area`."""
    if cuda.on_gpu(labels):
        weights = None
        if row_area is not None:
            weights = row_area.to(labels.device, torch.float64).repeat_interleave(labels.shape[1])
        sizes = torch.bincount(labels.view(-1), weights, minlength=1)
    else:
        area = np.ones(len(labels), np.int32) if row_area is None else row_area.double().numpy()
        sizes = torch.from_numpy(np.zeros(labels.numel() + 1, dtype=area.dtype))
        _add_runs(labels.numpy(), area, sizes.numpy())
    sizes[0] = 0
    return sizes


@njit(cache=True, nogil=True)
def _add_runs(labels: np.ndarray, row_area: np.ndarray, sizes: np.ndarray) -> None:
    for row in range(len(labels)):
        line, current, start = labels[row], 0, 0
        for col in range(len(line)):
            if line[col] != current:
                sizes[current] += (col - start) * row_area[row]
                current, start = line[col], col
        sizes[current] += (len(line) - start) * row_area[row]


@njit(cache=True, inline="always")
def _root(labels: np.ndarray, label: int) -> int:
    while labels[label - 1] != label:
        labels[label - 1] = labels[labels[label - 1] - 1]
        label = labels[label - 1]
    return label


@njit(cache=True)
def _join_row(row: int, mask: np.ndarray, labels: np.ndarray, reach: int) -> None:
    """Unite each run of `row` with the runs above it that it touches."""
    width = mask.shape[1]
    here, above, offset = mask[row], mask[row - 1], row * width
    left = upper_left = False
    for col in range(width):
        # Two runs first touch in a column where one of them starts.
        if here[col] == left and above[col] == upper_left:
            continue
        mine = theirs = -1
        if here[col] and above[col]:
            mine, theirs = col, col
        elif reach and here[col] and upper_left and not left:
            mine, theirs = col, col - 1
        elif reach and above[col] and left and not upper_left:
            mine, theirs = col - 1, col
        left, upper_left = here[col], above[col]
        if mine >= 0:
            a = _root(labels, labels[offset + mine])
            b = _root(labels, labels[offset - width + theirs])
            labels[max(a, b) - 1] = min(a, b)


@njit(cache=True, nogil=True)
def _label(first: int, last: int, mask: np.ndarray, labels: np.ndarray, reach: int) -> None:
    width = mask.shape[1]
    for row in range(first, last):
        inside, line, run = mask[row], labels[row * width : (row + 1) * width], 0
        for col in range(width):
            run = (run if run else row * width + col + 1) * inside[col]
            line[col] = run
        if row % _STRIP:
            _join_row(row, mask, labels, reach)


@njit(cache=True, nogil=True)
def _flatten(first: int, last: int, labels: np.ndarray) -> None:
    # Threads read each other's parts here, but every write only moves a pixel up its own tree.
    part, seen, root = labels[first:last], 0, 0
    for at in range(len(part)):
        if part[at] != seen:
            seen = root = part[at]
            while root and labels[root - 1] != root:
                root = labels[root - 1]
        part[at] = root
