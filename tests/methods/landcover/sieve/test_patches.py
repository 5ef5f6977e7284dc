"""Patches that are measured block by block, against SciPy on the whole map."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from palmap.core.blocks import cut_into_blocks
from palmap.core.maps import MISSING as M
from palmap.methods.landcover.sieve.patches import (
    Patches,
    error_counts,
    join_rims,
    replacement_classes,
)


def small_by_scipy(mask, threshold, connectivity, weights=1):
    labels, count = ndimage.label(mask, np.ones((3, 3)) if connectivity == 8 else None)
    sizes = ndimage.sum_labels(mask * weights, labels, range(count + 1))
    return mask & (sizes < threshold)[labels]


def small_by_blocks(mask, threshold, connectivity, edge, row_area=None):
    windows = cut_into_blocks(mask.shape, edge**2)
    blocks = []
    for window in windows:
        rows, cols = window.toslices()
        block_row_area = None if row_area is None else torch.tensor(row_area[rows])
        blocks.append(
            Patches.from_mask(torch.tensor(mask[rows, cols]), connectivity, block_row_area)
        )
    whole_sizes = join_rims(windows, [patches.rim() for patches in blocks], connectivity)
    is_small = np.zeros_like(mask)
    for window, patches, rim_sizes in zip(windows, blocks, whole_sizes, strict=True):
        patches.set_rim_sizes(rim_sizes)
        is_small[window.toslices()] = patches.smaller_than(threshold)
    return is_small


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("edge", [1, 2, 7, 19, 99])
def test_equals_scipy_in_pixels_and_in_area_whatever_the_block(edge, connectivity):
    rng = np.random.default_rng(edge)
    mask = rng.random((30, 41)) < (0.35 if connectivity == 8 else 0.5)
    row_area = rng.uniform(1, 3, 30)
    np.testing.assert_array_equal(
        small_by_blocks(mask, 11, connectivity, edge), small_by_scipy(mask, 11, connectivity)
    )
    np.testing.assert_array_equal(
        small_by_blocks(mask, 19.5, connectivity, edge, row_area),
        small_by_scipy(mask, 19.5, connectivity, row_area[:, None]),
    )


def test_a_patch_of_exactly_the_threshold_stays():
    assert not small_by_blocks(np.ones((30, 1), bool), 2.7, 8, 2, np.full(30, 0.09)).any()


def test_a_removed_pixel_takes_its_likeliest_class_that_is_not_sieved():
    probabilities = np.array([[[0.6, 0.6, 0], [0.3, 0.1, 0.1], [0.1, 0.3, 0.9]]])
    classes = np.array([[0, 0, 2]])
    assert replacement_classes(probabilities, classes, [0]).tolist() == [[1, 2, M]]
    assert replacement_classes(probabilities, classes, [0, 1]).tolist() == [[2, 2, M]]
    assert replacement_classes(probabilities, classes, [0, 1, 2]).tolist() == [[1, 2, 1]]


def test_the_curve_equals_sieving_at_each_threshold():
    mapped, possible, in_detailed_map = np.random.default_rng(0).random((3, 50, 50)) < 0.35
    confident = possible & in_detailed_map
    patches = Patches.from_mask(torch.tensor(mapped))
    counts = error_counts(patches, torch.tensor(confident), torch.tensor(possible), [0, 3, 20])
    for threshold, row in counts.iterrows():
        remaining = mapped & ~small_by_scipy(mapped, threshold, 8)
        assert row["mapped"] == remaining.sum()
        assert row["omitted"] == (confident & ~remaining).sum()
        assert row["committed"] == (remaining & ~possible).sum()
