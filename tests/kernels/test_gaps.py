import numpy as np
import pytest
import torch

from palmap.kernels.gaps import fill_gaps


@pytest.mark.parametrize("seed", range(8))
def test_equals_numpy_interp(put, seed):
    rng = np.random.default_rng(seed)
    times, count = rng.integers(1, 60), rng.integers(1, 1300)
    days = np.sort(rng.choice(366, times, replace=False))
    targets = np.sort(np.concatenate([rng.integers(-20, 390, 12), days[::3]]))
    values = rng.normal(size=(times, count)).astype(np.float32)
    values[rng.random(values.shape) < rng.random(count) * 1.1] = np.nan

    filled = fill_gaps(put(values), put(days), put(targets)).cpu().numpy()

    expected = np.full((len(targets), count), np.nan)
    for p, valid in enumerate(~np.isnan(values.T)):
        if valid.any():
            expected[:, p] = np.interp(targets, days[valid], values[valid, p])
    np.testing.assert_allclose(filled, expected, atol=2e-6)


def test_keeps_the_shape_of_a_strided_patch(put):
    patch = put(np.arange(24.0).reshape(2, 3, 4)).transpose(1, 2)
    filled = fill_gaps(patch, put([0, 10]), put([5]))
    torch.testing.assert_close(filled, patch.mean(dim=0, keepdim=True).float())


def test_a_year_without_dates_is_missing(put):
    filled = fill_gaps(put(np.zeros((0, 5))), put(np.zeros(0)), put([1, 2]))
    assert filled.shape == (2, 5) and filled.isnan().all()


def test_refuses_unsorted_days():
    with pytest.raises(ValueError, match="ascend"):
        fill_gaps(torch.zeros(2, 1), torch.tensor([3, 1]), torch.tensor([2]))
