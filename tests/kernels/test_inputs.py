import numpy as np
import pytest
import torch

from palmap.kernels.inputs import Preprocessing, preprocess


@pytest.mark.parametrize(("seed", "dtype"), list(enumerate(["int16", "uint16", "float32"] * 2)))
def test_equals_the_steps_in_numpy(put, seed, dtype):
    rng = np.random.default_rng(seed)
    times, bands, count = rng.integers(1, 30), rng.integers(1, 10), rng.integers(20, 400)
    days, slots = np.sort(rng.choice(366, times, replace=False)), np.arange(0, 365, 16)
    stored = rng.integers(1, 9000, (times, bands, count)).astype(dtype)
    missing = np.nan if dtype == "float32" else 0
    stored[rng.random(stored.shape) < rng.random(count)] = missing
    stored[:, -1, 100:300] = missing
    coding = np.stack(np.broadcast_arrays(rng.uniform(1e-3, 2e-3, (times, bands)), -6, missing), 2)
    whitening, offset = rng.normal(size=(bands, bands)), rng.normal(size=bands)
    how = Preprocessing(
        *(put(a.astype("float32")) for a in (days, slots, coding, whitening, offset))
    )

    values, valid = (part.cpu().numpy() for part in preprocess(put(stored), how, slice(7, None)))

    scaled = np.where(stored == 0, np.nan, stored * coding[..., :1] + coding[..., 1:2])[..., 7:]
    nearest = abs(days[:, None] - slots).argmin(axis=1)
    for pixel, series in enumerate(scaled.T):
        seen = ~np.isnan(series)
        filled = [
            np.interp(slots, days[own], band[own]) if own.any() else slots * np.nan
            for band, own in zip(series, seen, strict=True)
        ]
        expected = (whitening @ np.clip(filled, -5, 5)).T + offset
        np.testing.assert_allclose(values[pixel], expected, atol=3e-5)
        assert set(np.flatnonzero(valid[pixel])) == set(nearest[seen.all(axis=0)])


def test_a_year_without_dates_is_missing(put):
    parts = torch.zeros(0), torch.arange(3.0), torch.zeros(0, 2, 3), torch.eye(2), torch.zeros(2)
    values, valid = preprocess(put(torch.zeros(0, 2, 5)), Preprocessing(*map(put, parts)))
    assert values.shape == (5, 3, 2) and values.isnan().all() and not valid.any()


def test_refuses_unsorted_days():
    axes = torch.tensor([3.0, 1.0]), torch.tensor([2.0])
    how = Preprocessing(*axes, torch.ones(2, 1, 3), torch.eye(1), torch.zeros(1))
    with pytest.raises(ValueError, match="ascend"):
        preprocess(torch.zeros(2, 1, 1), how)
