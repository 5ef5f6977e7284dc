"""Connected components, by union-find.

A label is one plus a flat pixel index, and 0 is the background. While patches are being joined, a
pixel's label names its parent, and a root names itself. The lower root always wins a union, so a
patch ends up named after its first pixel in row order, whatever the device or the order of threads.
"""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.core.errors import InputError
from palmap.core.limits import MAX_TILE_PIXELS
from palmap.kernels import cuda
from palmap.kernels.threads import run_in_parallel

_STRIP_ROWS = 64  # that one thread labels before the seams between strips are joined


def label_components(mask: Tensor, connectivity: int = 8) -> Tensor:
    """Label the connected patches of a mask.

    Args:
        mask: (y, x) bool.
        connectivity: 4 if only pixels that share a side are neighbours, 8 if corners count too.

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
    diagonal = int(connectivity == 8)
    if cuda.on_gpu(mask):
        return _label_on_gpu(mask, diagonal)
    return torch.from_numpy(_label_on_cpu(mask.numpy(), diagonal))


def patch_sizes(labels: Tensor, row_area: Tensor | None = None) -> Tensor:
    """Return the size of each patch, indexed by its label. The background's size is 0.

    Args:
        labels: (y, x) int32, from `label_components`.
        row_area: (y,) the area of one pixel of each row. Without it, sizes are pixel counts.
    """
    if cuda.on_gpu(labels):
        weights = None
        if row_area is not None:
            weights = row_area.to(labels.device, torch.float64).repeat_interleave(labels.shape[1])
        sizes = torch.bincount(labels.view(-1), weights, minlength=1)
    else:
        area = np.ones(len(labels), np.int32) if row_area is None else row_area.double().numpy()
        sizes = torch.from_numpy(np.zeros(labels.numel() + 1, dtype=area.dtype))
        _add_run_areas(labels.numpy(), area, sizes.numpy())
    sizes[0] = 0
    return sizes


def _label_on_gpu(mask: Tensor, diagonal: int) -> Tensor:
    pixels = mask.numel()
    width = mask.shape[1]
    labels = torch.empty_like(mask, dtype=torch.int32)
    cuda.launch("components", "start_labels", pixels, mask, labels, pixels)
    cuda.launch("components", "join_labels", pixels, mask, labels, width, pixels, diagonal)
    cuda.launch("components", "flatten_labels", pixels, labels, pixels)
    return labels


def _label_on_cpu(mask: np.ndarray, diagonal: int) -> np.ndarray:
    height, width = mask.shape
    labels = np.empty(mask.size, dtype=np.int32)
    run_in_parallel(_label_strips, height, _STRIP_ROWS, mask, labels, diagonal)
    for seam_row in range(_STRIP_ROWS, height, _STRIP_ROWS):
        _join_row(seam_row, mask, labels, diagonal)
    run_in_parallel(_flatten_labels, mask.size, _STRIP_ROWS * max(1, width), labels)
    return labels.reshape(height, width)


@njit(cache=True, nogil=True)
def _label_strips(
    first: int, last: int, mask: np.ndarray, labels: np.ndarray, diagonal: int
) -> None:
    """Label each horizontal run after its first pixel, and unite the runs within each strip.

    Args:
        first, last: The range of rows.
        mask: (y, x) bool.
        labels: (y * x,) int32, written.
        diagonal: 1 if corners connect, else 0.
    """
    width = mask.shape[1]
    for row in range(first, last):
        row_mask = mask[row]
        row_labels = labels[row * width : (row + 1) * width]
        run_label = 0
        for col in range(width):
            # A product in place of a branch: outside the mask, the run ends.
            run_label = (run_label if run_label else row * width + col + 1) * row_mask[col]
            row_labels[col] = run_label
        if row % _STRIP_ROWS:
            _join_row(row, mask, labels, diagonal)


@njit(cache=True)
def _join_row(row: int, mask: np.ndarray, labels: np.ndarray, diagonal: int) -> None:
    """Unite each run of `row` with the runs above that it touches. Arrays as in `_label_strips`."""
    width = mask.shape[1]
    here = mask[row]
    above = mask[row - 1]
    row_start = row * width
    here_left = above_left = False
    for col in range(width):
        # Two runs first touch in a column where one of them starts.
        if here[col] == here_left and above[col] == above_left:
            continue
        col_here = col_above = -1
        if here[col] and above[col]:
            col_here = col_above = col
        elif diagonal and here[col] and above_left and not here_left:
            col_here = col
            col_above = col - 1
        elif diagonal and above[col] and here_left and not above_left:
            col_here = col - 1
            col_above = col
        here_left = here[col]
        above_left = above[col]
        if col_here >= 0:
            root_here = _find_root(labels, labels[row_start + col_here])
            root_above = _find_root(labels, labels[row_start - width + col_above])
            labels[max(root_here, root_above) - 1] = min(root_here, root_above)


@njit(cache=True, inline="always")
def _find_root(labels: np.ndarray, label: int) -> int:
    """Follow a label to its root in (y * x,) int32 labels, and halve the path on the way."""
    while labels[label - 1] != label:
        labels[label - 1] = labels[labels[label - 1] - 1]
        label = labels[label - 1]
    return label


@njit(cache=True, nogil=True)
def _flatten_labels(first: int, last: int, labels: np.ndarray) -> None:
    """Replace the labels of the pixels `first:last` by their roots, in (y * x,) int32 labels."""
    # Threads read each other's spans here, but every write only moves a pixel up its own tree.
    span = labels[first:last]
    previous_label = root = 0
    for p in range(len(span)):
        if span[p] != previous_label:
            previous_label = root = span[p]
            while root and labels[root - 1] != root:
                root = labels[root - 1]
        span[p] = root


@njit(cache=True, nogil=True)
def _add_run_areas(labels: np.ndarray, row_area: np.ndarray, sizes: np.ndarray) -> None:
    """Add the area of each horizontal run of one label to that label's size.

    Args:
        labels: (y, x) int32.
        row_area: (y,) int32 or float64.
        sizes: (y * x + 1,) of the same type, added to.
    """
    for row in range(len(labels)):
        row_labels = labels[row]
        run_label = 0
        run_start = 0
        for col in range(len(row_labels)):
            if row_labels[col] != run_label:
                sizes[run_label] += (col - run_start) * row_area[row]
                run_label = row_labels[col]
                run_start = col
        sizes[run_label] += (len(row_labels) - run_start) * row_area[row]
