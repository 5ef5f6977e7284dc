import numpy as np
import pytest
import torch
from scipy import ndimage

from palmap.core.blocks import cut_into_blocks
from palmap.core.maps import MISSING as M
from palmap.methods.landcover.sieve.patches import (
    Patches,
    error_counts,
    likeliest_other,
    whole_sizes,
)


def scipy_small(mask, threshold, connectivity, weights=1):
    labels, count = ndimage.label(mask, np.ones((3, 3)) if connectivity == 8 else None)
    return mask & (ndimage.sum_labels(mask * weights, labels, range(count + 1)) < threshold)[labels]


def small_by_blocks(mask, threshold, connectivity, edge, area=None):
    windows, found = cut_into_blocks(mask.shape, edge**2), np.zeros_like(mask)
    blocks = [
        Patches.of(
            torch.tensor(mask[rows, cols]),
            connectivity,
            None if area is None else torch.tensor(area[rows]),
        )
        for rows, cols in (window.toslices() for window in windows)
    ]
    sizes = whole_sizes(windows, [block.rim() for block in blocks], connectivity)
    for window, block, own in zip(windows, blocks, sizes, strict=True):
        found[window.toslices()] = block.with_rim_sizes(own).under(threshold)
    return found


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("edge", [1, 2, 7, 19, 99])
def test_equals_scipy_in_pixels_and_in_area_whatever_the_block(edge, connectivity):
    rng = np.random.default_rng(edge)
    mask, area = rng.random((30, 41)) < (0.35 if connectivity == 8 else 0.5), rng.uniform(1, 3, 30)
    found = small_by_blocks(mask, 11, connectivity, edge)
    np.testing.assert_array_equal(found, scipy_small(mask, 11, connectivity))
    found = small_by_blocks(mask, 19.5, connectivity, edge, area)
    np.testing.assert_array_equal(found, scipy_small(mask, 19.5, connectivity, area[:, None]))


def test_a_patch_of_exactly_the_threshold_stays():
    assert not small_by_blocks(np.ones((30, 1), bool), 2.7, 8, 2, np.full(30, 0.09)).any()


def test_a_removed_pixel_takes_its_likeliest_class_that_is_not_sieved():
    chances, own = (
        np.array([[[0.6, 0.6, 0], [0.3, 0.1, 0.1], [0.1, 0.3, 0.9]]]),
        np.array([[0, 0, 2]]),
    )
    assert likeliest_other(chances, own, [0]).tolist() == [[1, 2, M]]
    assert likeliest_other(chances, own, [0, 1]).tolist() == [[2, 2, M]]
    assert likeliest_other(chances, own, [0, 1, 2]).tolist() == [[1, 2, 1]]


def test_the_curve_equals_sieving_at_each_threshold():
    mapped, possible, sure = np.random.default_rng(0).random((3, 50, 50)) < 0.35
    confident, patches = possible & sure, Patches.of(torch.tensor(mapped))
    counts = error_counts(patches, torch.tensor(confident), torch.tensor(possible), [0, 3, 20])
    for threshold, row in counts.iterrows():
        kept = mapped & ~scipy_small(mapped, threshold, 8)
        expected = kept.sum(), (confident & ~kept).sum(), (kept & ~possible).sum()
        assert (row["mapped"], row["omitted"], row["committed"]) == expected
