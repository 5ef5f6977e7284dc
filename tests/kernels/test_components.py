import numpy as np
import pytest
from scipy import ndimage

from palmap.kernels.components import label_components, patch_sizes


def expected_labels(mask, connectivity):
    labels, _ = ndimage.label(mask, np.ones((3, 3)) if connectivity == 8 else None)
    scipy_labels, first_pixels = np.unique(labels, return_index=True)
    return np.where(mask, first_pixels[np.searchsorted(scipy_labels, labels)] + 1, 0)


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("seed", range(10))
def test_equals_scipy(put, seed, connectivity):
    rng = np.random.default_rng(seed)
    # Densities near the percolation thresholds give the most tangled patches.
    mask = rng.random(rng.integers(1, 300, 2)) < rng.choice([0.1, 0.41, 0.59, 0.9])
    labels = label_components(put(mask), connectivity).cpu().numpy()
    np.testing.assert_array_equal(labels, expected_labels(mask, connectivity))


def snake(size):
    mask = np.zeros((size, size), bool)
    mask[:, ::2] = mask[0, 1::4] = mask[-1, 3::4] = True
    return mask


SHAPES = {
    "empty": np.zeros((5, 7), bool),
    "full": np.ones((40, 33), bool),
    "row": np.array([[1, 0, 1, 1]], bool),
    "column": np.array([[1], [0], [1], [1]], bool),
    "chessboard": np.indices((31, 30)).sum(axis=0) % 2 == 0,
    "snake": snake(61),
    "strided": snake(61).T,
}


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("shape", SHAPES)
def test_awkward_shapes(put, shape, connectivity):
    labels = label_components(put(SHAPES[shape]), connectivity).cpu().numpy()
    np.testing.assert_array_equal(labels, expected_labels(SHAPES[shape], connectivity))


def test_sizes_count_pixels_or_area(put):
    labels = label_components(put(np.array([[1, 0, 1], [1, 0, 0]], bool)))
    assert patch_sizes(labels)[labels].tolist() == [[2, 0, 1], [2, 0, 0]]
    assert patch_sizes(labels, put([10.0, 1.0]))[labels].tolist() == [[11, 0, 10], [11, 0, 0]]
