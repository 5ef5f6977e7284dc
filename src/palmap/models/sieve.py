"""Removes small patches (PALM, section 3.1.5)."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from palmap.kernels.components import label_components, patch_sizes

# A patch of exactly the threshold's area must pass, whatever the rounding of its sum.
_ROUNDING = 1 - 1e-9


def small_patches(
    mask: Tensor,
    threshold: float,
    connectivity: int = 8,
    row_area: Tensor | None = None,
    spared: Tensor | None = None,
) -> Tensor:
    """Mark the patches of a (y, x) mask that are under the threshold and touch nothing `spared`.

    The threshold is in pixels, or in the units of `row_area`, the area of a pixel in each row.
    """
    labels = label_components(mask, connectivity)
    sizes = patch_sizes(labels, row_area)
    small = sizes < (int(threshold) if row_area is None else threshold * _ROUNDING)
    small[0] = False
    if spared is not None:
        small[labels[spared]] = False
    return small.index_select(0, labels.view(-1)).view_as(mask)


def sieve_years(
    classes: Tensor,
    sieved: Sequence[int],
    threshold: float,
    connectivity: int,
    row_area: Tensor | None,
    keep_growing: bool,
) -> Iterator[tuple[int, Tensor]]:
    """Yield each year's index and the pixels to remove from (year, y, x) classes, last year first.

    With `keep_growing`, a small patch stays if it overlaps one that is kept the year after, so an
    estate is dated from its first clearing and not from the year in which it grew large.
    """
    kept: dict[int, Tensor] = {}
    for year in reversed(range(len(classes))):
        removed = torch.zeros_like(classes[year], dtype=torch.bool)
        for index in sieved:
            mask = classes[year] == index
            small = small_patches(mask, threshold, connectivity, row_area, kept.get(index))
            removed |= small
            if keep_growing:
                kept[index] = mask & ~small
        yield year, removed


def likeliest_other(
    probabilities: np.ndarray, own: np.ndarray, sieved: Sequence[int]
) -> np.ndarray:
    """Return each removed pixel's likeliest other class, from (class, pixel) probabilities.

    Classes that are not sieved come first, or the sieve would leave new small patches behind.
    """
    scores = probabilities.astype(float)
    scores[list(sieved)] -= 2
    scores[own, np.arange(len(own))] = -np.inf
    return np.asarray(scores.argmax(axis=0))


def error_counts(
    mapped: Tensor,
    confident: Tensor,
    possible: Tensor,
    thresholds: Sequence[int],
    connectivity: int,
) -> pd.DataFrame:
    """Count, for each threshold in pixels, the errors by which the paper chooses one.

    Args:
        mapped: (y, x) plantations before the sieve.
        confident: Plantations in both reference maps. To miss one is an omission.
        possible: Plantations in the high-recall map. To map one outside is a commission.
    """
    labels = label_components(mapped, connectivity)
    size = patch_sizes(labels)[labels]
    sizes = {"mapped": size[mapped], "found": size[confident], "committed": size[~possible]}
    counts = pd.DataFrame(
        {name: [int((of >= max(t, 1)).sum()) for t in thresholds] for name, of in sizes.items()},
        index=pd.Index(thresholds, name="min_pixels"),
    )
    return counts.assign(omitted=int(confident.sum()) - counts["found"])
