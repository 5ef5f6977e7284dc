import numpy as np
import pytest
import torch

from palmap.kernels.inputs import Preprocessing, preprocess


@pytest.mark.parametrize(("seed", "dtype"), list(enumerate(["int16", "uint16", "float32"] * 2)))
def test_equals_the_steps_in_numpy(put, seed, dtype):
    rng = np.random.default_rng(seed)
    times = rng.integers(1, 30)
    bands = rng.integers(1, 10)
    pixels = rng.integers(20, 400)
    days = np.sort(rng.choice(366, times, replace=False))
    slots = np.arange(0, 365, 16)
    stored = rng.integers(1, 9000, (times, bands, pixels)).astype(dtype)
    missing = np.nan if dtype == "float32" else 0
    stored[rng.random(stored.shape) < rng.random(pixels)] = missing
    stored[:, -1, 100:300] = missing
    coding = np.stack(np.broadcast_arrays(rng.uniform(1e-3, 2e-3, (times, bands)), -6, missing), 2)
    whitening = rng.normal(size=(bands, bands))
    offset = rng.normal(size=bands)
    fields = (days, slots, coding, whitening, offset)
    preprocessing = Preprocessing(*(put(field.astype("float32")) for field in fields))

    outputs = preprocess(put(stored), preprocessing, slice(7, None))

    values, valid = (output.cpu().numpy() for output in outputs)
    scaled = np.where(stored == 0, np.nan, stored * coding[..., :1] + coding[..., 1:2])[..., 7:]
    nearest_slot = abs(days[:, None] - slots).argmin(axis=1)
    for pixel, series in enumerate(scaled.T):
        observed = ~np.isnan(series)
        filled = [
            np.interp(slots, days[mask], band[mask]) if mask.any() else slots * np.nan
            for band, mask in zip(series, observed, strict=True)
        ]
        expected = (whitening @ np.clip(filled, -5, 5)).T + offset
        np.testing.assert_allclose(values[pixel], expected, atol=3e-5)
        assert set(np.flatnonzero(valid[pixel])) == set(nearest_slot[observed.all(axis=0)])


def test_a_year_without_dates_is_missing(put):
    fields = torch.zeros(0), torch.arange(3.0), torch.zeros(0, 2, 3), torch.eye(2), torch.zeros(2)
    values, valid = preprocess(put(torch.zeros(0, 2, 5)), Preprocessing(*map(put, fields)))
    assert values.shape == (5, 3, 2) and values.isnan().all() and not valid.any()


def test_refuses_unsorted_days():
    days = torch.tensor([3.0, 1.0])
    slots = torch.tensor([2.0])
    preprocessing = Preprocessing(days, slots, torch.ones(2, 1, 3), torch.eye(1), torch.zeros(1))
    with pytest.raises(ValueError, match="ascend"):
        preprocess(torch.zeros(2, 1, 1), preprocessing)
