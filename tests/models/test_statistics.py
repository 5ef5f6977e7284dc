import numpy as np
import pytest
import torch

from palmap.models.statistics import with_interval_statistics


def test_the_statistics_are_numpys():
    values = torch.randn(4, 23, 2, generator=torch.Generator().manual_seed(0))
    series = values.numpy()
    expected = [series, series.std(axis=1, keepdims=True)]
    for interval_count, quantile_count in ((1, 9), (2, 5), (4, 3), (8, 3)):
        for interval in np.array_split(series, interval_count, axis=1):
            shares = np.linspace(0, 1, quantile_count)
            expected.append(np.quantile(interval, shares, axis=1, method="nearest").swapaxes(0, 1))
    statistics = with_interval_statistics(values).view(4, -1, 2)
    np.testing.assert_allclose(statistics, np.concatenate(expected, axis=1), atol=1e-6)


@pytest.mark.parametrize("slot_count", [1, 2, 6, 7, 15])
def test_a_short_series_has_finite_statistics(slot_count):
    assert with_interval_statistics(torch.ones(1, slot_count, 1)).isfinite().all()
