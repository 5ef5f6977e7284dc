"""Finds and measures the connected patches of a class, also where a map is cut into blocks."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from rasterio.windows import Window
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from palmap.core.maps import MISSING
from palmap.kernels.components import label_components, patch_sizes

# A patch of exactly the threshold's area must pass, whatever the rounding of its sum.
_AREA_TOLERANCE = 1 - 1e-9
_LARGEST_SIZE = 2**31 - 1  # no threshold removes a patch of this size


class Rim(NamedTuple):
    """The patches that reach a block's border.

    Attributes:
        sides: The pixels of the top, bottom, left and right side, each as a position in `sizes`;
            0 where there is no patch.
        sizes: The size of each of those patches within the block.
    """

    sides: list[np.ndarray]
    sizes: np.ndarray


class Patches(NamedTuple):
    """The connected components of a mask in one block.

    Attributes:
        labels: (y, x) the patch of each pixel; 0 outside the mask.
        sizes: (label,) the size of each patch: whole pixels, or an area.
    """

    labels: Tensor
    sizes: Tensor

    @classmethod
    def from_mask(
        cls,
        mask: Tensor,
        connectivity: int = 8,
        row_area_ha: Tensor | None = None,
        spared: Tensor | None = None,
    ) -> "Patches":
        """Label and measure the patches of a mask.

        Args:
            mask: (y, x) bool.
            connectivity: 8 if pixels that touch at a corner are of one patch, else 4.
            row_area_ha: (y,) the area of a pixel in each row; None to count pixels.
            spared: (y, x) bool. A patch with any of these pixels counts as too large to remove.
        """
        labels = label_components(mask, connectivity)
        sizes = patch_sizes(labels, row_area_ha)
        if spared is not None:
            sizes[labels[spared & mask]] = _LARGEST_SIZE
        return cls(labels, sizes)

    def rim(self) -> Rim:
        """Return the patches that reach the block's border."""
        rim_labels, positions = self._rim_labels()
        height, width = self.labels.shape
        side_ends = np.cumsum([width, width, height])
        sides = np.split(positions.int().cpu().numpy()[1:], side_ends)
        return Rim(sides, self.sizes[rim_labels].cpu().numpy())

    def set_rim_sizes(self, sizes: np.ndarray) -> None:
        """Give the patches of `rim()` the sizes that they have over all blocks."""
        rim_labels, _ = self._rim_labels()
        self.sizes[rim_labels] = torch.as_tensor(sizes.clip(max=_LARGEST_SIZE)).to(self.sizes)

    def smaller_than(self, threshold: float) -> Tensor:
        """Mark the (y, x) pixels of the patches that are smaller than a threshold."""
        threshold = min(threshold, _LARGEST_SIZE)
        if self.sizes.is_floating_point():
            is_small = self.sizes < threshold * _AREA_TOLERANCE
        else:
            is_small = self.sizes < int(threshold)
        is_small[0] = False  # the background
        return is_small.index_select(0, self.labels.view(-1)).view_as(self.labels)

    def _rim_labels(self) -> tuple[Tensor, Tensor]:
        """Return the distinct labels on the border, and each border pixel's position among them.

        The background is put before the pixels, so that it always has the position 0.
        """
        labels = self.labels
        border = labels.new_zeros(1), labels[0], labels[-1], labels[:, 0], labels[:, -1]
        return tuple(torch.cat(border).unique(return_inverse=True))


def join_rims(
    windows: Sequence[Window], rims: Sequence[Rim], connectivity: int
) -> list[np.ndarray]:
    """Join the patches that meet at the borders of blocks, and measure them whole.

    Args:
        windows: The blocks, which must not overlap.
        rims: The rim of each block.
        connectivity: 8 if pixels that touch at a corner are of one patch, else 4.

    Returns:
        For each rim, its `sizes` summed over all blocks that each patch reaches.
    """
    # The pieces in all rims are numbered in a row, and are the nodes of a graph.
    first_nodes = np.cumsum([0, *(len(rim.sizes) for rim in rims)])
    node_count = first_nodes[-1]
    shifts = (-1, 0, 1) if connectivity == 8 else (0,)
    edges = [np.empty((2, 0), dtype=np.int64)]
    for one_bank, other_bank in _seams(windows, rims, first_nodes[:-1]):
        for shift in shifts:
            facing = np.stack([one_bank, np.roll(other_bank, shift)])
            edges.append(np.unique(facing[:, facing.all(axis=0)], axis=1))
    sources, targets = np.concatenate(edges, axis=1)
    graph = coo_array((np.ones(len(sources), bool), (sources, targets)), (node_count, node_count))
    _, patch_of_node = connected_components(graph, directed=False)
    total_sizes = np.bincount(patch_of_node, np.concatenate([rim.sizes for rim in rims]))
    return np.split(total_sizes[patch_of_node], first_nodes[1:-1])


class _BlockSide(NamedTuple):
    """One side of a block, on a line between blocks.

    Attributes:
        bank: 0 for a top or left side, and 1 for a bottom or right one.
        start: The pixel along the line at which it starts.
        positions: As in `Rim.sides`.
        first_node: The number of the first piece in the block's rim.
    """

    bank: int
    start: int
    positions: np.ndarray
    first_node: int


def _seams(
    windows: Sequence[Window], rims: Sequence[Rim], first_nodes: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the (2, pixel) nodes on both banks of each line between blocks; 0 for no patch."""
    sides_by_line: dict[tuple[int, int], list[_BlockSide]] = defaultdict(list)
    for window, rim, first_node in zip(windows, rims, first_nodes, strict=True):
        ranges = window.toranges()
        for side_index, positions in enumerate(rim.sides):
            axis, bank = divmod(side_index, 2)
            line = axis, ranges[axis][bank]
            start = ranges[1 - axis][0]
            sides_by_line[line].append(_BlockSide(bank, start, positions, first_node))
    for sides in sides_by_line.values():
        length = max(side.start + len(side.positions) for side in sides)
        # A spare pixel at the end keeps a shifted line from wrapping round.
        seam = np.zeros((2, length + 1), dtype=np.int64)
        for side in sides:
            nodes = np.where(side.positions, side.positions + side.first_node, 0)
            seam[side.bank, side.start : side.start + len(nodes)] = nodes
        yield seam


def replacement_classes(
    probabilities: np.ndarray, classes: np.ndarray, sieved_classes: Sequence[int]
) -> np.ndarray:
    """Return the class that each pixel takes if the sieve removes it: its likeliest other one.

    Classes that are not sieved come first, or the sieve would leave new small patches behind.

    Args:
        probabilities: (year, class, ...) float.
        classes: (year, ...) class indices before the sieve.
        sieved_classes: The indices of the classes whose small patches are removed.

    Returns:
        (year, ...) uint8 class indices; MISSING where the pixel's class is not sieved.
    """
    all_classes = range(probabilities.shape[1])
    unsieved_classes = [index for index in all_classes if index not in sieved_classes]
    replacements = np.full(classes.shape, MISSING, dtype=np.uint8)
    for sieved_class in sieved_classes:
        candidates = unsieved_classes or [index for index in all_classes if index != sieved_class]
        in_class = classes == sieved_class
        scores = np.stack([probabilities[:, index][in_class] for index in candidates], axis=1)
        replacements[in_class] = np.array(candidates, dtype=np.uint8)[scores.argmax(axis=1)]
    return replacements


def error_counts(
    mapped: Patches, confident: Tensor, possible: Tensor, thresholds: Sequence[int]
) -> pd.DataFrame:
    """Count, for each threshold, the errors by which the paper chooses one (section 3.1.5).

    Args:
        mapped: The plantation before the sieve, measured in pixels.
        confident: (y, x) bool; plantation in both reference maps. To miss it is an omission.
        possible: (y, x) bool; plantation in the high-recall map. To map more is a commission.
        thresholds: The smallest patches that stay, in pixels.

    Returns:
        A row for each threshold, with the pixels that are then "mapped", the confident ones that
        are "detected" and "omitted", and the mapped ones that are "committed".
    """

    def count_remaining(sizes: Tensor) -> list[int]:
        return [int((sizes >= max(threshold, 1)).sum()) for threshold in thresholds]

    patch_size_of_pixel = mapped.sizes[mapped.labels]
    counts = pd.DataFrame(
        {
            "mapped": count_remaining(patch_size_of_pixel),
            "detected": count_remaining(patch_size_of_pixel[confident]),
            "committed": count_remaining(patch_size_of_pixel[~possible]),
        },
        index=pd.Index(thresholds, name="min_pixels"),
    )
    return counts.assign(omitted=int(confident.sum()) - counts["detected"])
