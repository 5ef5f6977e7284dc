import numpy as np
import pytest
import torch
from scipy import ndimage

from palmap.models.sieve import error_counts, likeliest_other, sieve_years, small_patches


def scipy_small(mask, threshold, connectivity, weights=1):
    labels, count = ndimage.label(mask, np.ones((3, 3)) if connectivity == 8 else None)
    return mask & (ndimage.sum_labels(mask * weights, labels, range(count + 1)) < threshold)[labels]


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("seed", range(4))
def test_equals_scipy_in_pixels_and_in_area(seed, connectivity):
    rng = np.random.default_rng(seed)
    mask, area = rng.random((60, 70)) < 0.35, rng.uniform(1, 3, 60)
    found = small_patches(torch.tensor(mask), 6, connectivity)
    np.testing.assert_array_equal(found, scipy_small(mask, 6, connectivity))
    found = small_patches(torch.tensor(mask), 9.5, connectivity, torch.tensor(area))
    np.testing.assert_array_equal(found, scipy_small(mask, 9.5, connectivity, area[:, None]))


def test_a_patch_of_exactly_the_threshold_stays():
    mask = torch.ones(30, 1, dtype=torch.bool)
    assert not small_patches(mask, 2.7, row_area=torch.full((30,), 0.09, dtype=torch.float64)).any()


@pytest.mark.parametrize(
    ("keep_growing", "removed"), [(False, [[0, 5], [0, 1, 5], [5]]), (True, [[5]] * 3)]
)
def test_a_growing_estate_can_keep_its_first_years(keep_growing, removed):
    classes = torch.tensor([[[1, 0, 0, 0, 0, 1]], [[1, 1, 0, 0, 0, 1]], [[1, 1, 1, 0, 0, 1]]])
    found = dict(sieve_years(classes, [1], 3, 8, None, keep_growing))
    assert [np.flatnonzero(found[year]).tolist() for year in range(3)] == removed


def test_a_removed_pixel_takes_its_likeliest_class_that_is_not_sieved():
    chances, own = np.array([[0.6, 0.6], [0.3, 0.1], [0.1, 0.3]]), np.array([0, 0])
    assert likeliest_other(chances, own, [0]).tolist() == [1, 2]
    assert likeliest_other(chances, own, [0, 1]).tolist() == [2, 2]
    assert likeliest_other(chances, own, [0, 1, 2]).tolist() == [1, 2]


def test_the_curve_equals_sieving_at_each_threshold():
    mapped, possible, sure = np.random.default_rng(0).random((3, 50, 50)) < 0.35
    confident = possible & sure
    counts = error_counts(*map(torch.tensor, (mapped, confident, possible)), [0, 3, 20], 8)
    for threshold, row in counts.iterrows():
        kept = mapped & ~scipy_small(mapped, threshold, 8)
        expected = kept.sum(), (confident & ~kept).sum(), (kept & ~possible).sum()
        assert (row["mapped"], row["omitted"], row["committed"]) == expected
