"""Finds small patches (PALM, section 3.1.5), also where a map is cut into blocks."""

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
_ROUNDING = 1 - 1e-9
_LARGEST = 2**31 - 1  # no threshold removes a patch of this size


class Rim(NamedTuple):
    """The patches that reach a block's border.

    Attributes:
        sides: The top, bottom, left and right pixels, as positions in `sizes`; 0 for no patch.
        sizes: Within the block.
    """

    sides: list[np.ndarray]
    sizes: np.ndarray


class Patches(NamedTuple):
    """A block's (y, x) labels, and the size of each label: whole pixels, or an area."""

    labels: Tensor
    sizes: Tensor

    @classmethod
    def of(
        cls,
        mask: Tensor,
        connectivity: int = 8,
        row_area: Tensor | None = None,
        spared: Tensor | None = None,
    ) -> "Patches":
        """Label a (y, x) mask. A patch that touches anything `spared` counts as large.

        Args:
            row_area: The area of a pixel in each row.
        """
        labels = label_components(mask, connectivity)
        sizes = patch_sizes(labels, row_area)
        if spared is not None:
            sizes[labels[spared & mask]] = _LARGEST
        return cls(labels, sizes)

    def rim(self) -> Rim:
        labels, positions = self._on_rim()
        height, width = self.labels.shape
        sides = np.split(positions.int().cpu().numpy()[1:], np.cumsum([width, width, height]))
        return Rim(sides, self.sizes[labels].cpu().numpy())

    def with_rim_sizes(self, sizes: np.ndarray) -> "Patches":
        """Replace the sizes in `rim` with those of the whole patches."""
        self.sizes[self._on_rim()[0]] = torch.as_tensor(sizes.clip(max=_LARGEST)).to(self.sizes)
        return self

    def under(self, threshold: float) -> Tensor:
        """Mark the pixels of the patches that are smaller than a threshold."""
        least = min(threshold, _LARGEST)
        small = self.sizes < (least * _ROUNDING if self.sizes.is_floating_point() else int(least))
        small[0] = False
        return small.index_select(0, self.labels.view(-1)).view_as(self.labels)

    def _on_rim(self) -> tuple[Tensor, Tensor]:
        labels = self.labels
        sides = labels.new_zeros(1), labels[0], labels[-1], labels[:, 0], labels[:, -1]
        return tuple(torch.cat(sides).unique(return_inverse=True))


def whole_sizes(
    windows: Sequence[Window], rims: Sequence[Rim], connectivity: int
) -> list[np.ndarray]:
    """Join the rims of blocks that do not overlap, and return their `sizes` over all blocks."""
    starts = np.cumsum([0, *(len(rim.sizes) for rim in rims)])
    pairs = [np.empty((2, 0), dtype=np.int64)]
    for before, after in _seams(windows, rims, starts):
        for shift in (-1, 0, 1) if connectivity == 8 else (0,):
            facing = np.stack([before, np.roll(after, shift)])
            pairs.append(np.unique(facing[:, facing.all(axis=0)], axis=1))
    first, second = np.concatenate(pairs, axis=1)
    graph = coo_array((np.ones(len(first), bool), (first, second)), (starts[-1], starts[-1]))
    patch = connected_components(graph, directed=False)[1]
    totals = np.bincount(patch, np.concatenate([rim.sizes for rim in rims]))
    return np.split(totals[patch], starts[1:-1])


def _seams(
    windows: Sequence[Window], rims: Sequence[Rim], starts: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the (2, pixel) patches on both sides of each line between blocks; 0 for none."""
    lines = defaultdict(list)
    for window, rim, start in zip(windows, rims, starts[:-1], strict=True):
        spans = window.toranges()
        for number, side in enumerate(rim.sides):
            axis, far = divmod(number, 2)
            lines[axis, spans[axis][far]].append((far, spans[1 - axis][0], side, start))
    for parts in lines.values():
        # A spare pixel at the end keeps a shifted line from wrapping round.
        seam = np.zeros((2, 1 + max(at + len(side) for _, at, side, _ in parts)), dtype=np.int64)
        for far, at, side, start in parts:
            seam[far, at : at + len(side)] = np.where(side, side + start, 0)
        yield seam


def likeliest_other(
    probabilities: np.ndarray, own: np.ndarray, sieved: Sequence[int]
) -> np.ndarray:
    """Return the class that each pixel of a sieved class would take; MISSING for the others.

    Classes that are not sieved come first, or the sieve would leave new small patches behind.

    Args:
        probabilities: (year, class, ...) for the (year, ...) classes `own`.
    """
    classes, other = probabilities.shape[1], np.full(own.shape, MISSING, dtype=np.uint8)
    for index in sieved:
        choices = [k for k in range(classes) if k not in sieved] or [
            k for k in range(classes) if k != index
        ]
        where = own == index
        scores = np.stack([probabilities[:, k][where] for k in choices], axis=1)
        other[where] = np.array(choices, dtype=np.uint8)[scores.argmax(axis=1)]
    return other


def error_counts(
    mapped: Patches, confident: Tensor, possible: Tensor, thresholds: Sequence[int]
) -> pd.DataFrame:
    """Count, for each threshold in pixels, the errors by which the paper chooses one.

    Args:
        mapped: Plantations before the sieve.
        confident: (y, x) plantations in both reference maps. To miss one is an omission.
        possible: Plantations in the high-recall map. To map one outside is a commission.
    """
    size = mapped.sizes[mapped.labels]
    sizes = {"mapped": size, "found": size[confident], "committed": size[~possible]}
    counts = pd.DataFrame(
        {name: [int((of >= max(t, 1)).sum()) for t in thresholds] for name, of in sizes.items()},
        index=pd.Index(thresholds, name="min_pixels"),
    )
    return counts.assign(omitted=int(confident.sum()) - counts["found"])
