import pytest
import torch

from palmap.core.calendar import Calendar
from palmap.models.augmentation import Augmentation
from palmap.models.series import Series
from palmap.models.settings import ModelSettings


def test_augmentation_moves_dates_within_a_series_and_spares_sparse_calendars():
    # Each value tells where it came from: 1000 times its sample, 100 times its band, and its slot.
    values = 1000 * torch.arange(3)[:, None, None] + torch.tensor([0.0, 100])
    values = values + torch.arange(10.0)[:, None]
    series = Series(values, valid=(torch.arange(10) != 4).repeat(3, 1))
    rows = torch.randint(3, (2, 100))

    def augment(step_days, noise=0):
        calendar = Calendar(1, tuple(range(0, 10 * step_days, step_days)))
        return Augmentation(ModelSettings(noise=noise), calendar, 2, 150)(series[rows])

    augmented = augment(step_days=8)
    source_samples = augmented.values[..., 0] // 1000
    source_slots = augmented.values[..., 0] % 1000
    assert (augmented.values != values[rows]).any()
    assert (source_slots.diff(dim=2) >= 0).all()
    assert (augmented.values.diff(dim=3) == 100).all()
    assert (source_samples == rows[..., None]).all()
    assert not augmented.valid[source_slots == 4].any()
    assert augmented.valid.float().mean() == pytest.approx(0.45, abs=0.05)

    assert torch.equal(augment(step_days=36).values, values[rows])
    added_noise = augment(step_days=36, noise=0.4).values - values[rows]
    assert added_noise.std() == pytest.approx(0.4, abs=0.02)
