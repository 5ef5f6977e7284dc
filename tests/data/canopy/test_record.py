import numpy as np
import pytest

from palmap.data.canopy.record import CanopyRecord, measure_ordinary_step

NAN = np.nan


def test_each_year_is_compared_with_the_last_values_before_it():
    record = CanopyRecord.from_values(np.array([[NAN, 1, 5, NAN, 3, 9, 8, 7]]).T, 0.1)
    np.testing.assert_array_equal(record.previous[:, 0], [NAN, NAN, 1, 5, 5, 3, 9, 8])
    np.testing.assert_array_equal(record.recent[:, 0], [NAN, NAN, 1, 5, 5, 3, 5, 8])
    assert np.flatnonzero(record.follows_gap).tolist() == [0, 1, 4]


def test_the_noise_is_that_of_a_long_record_and_not_the_clearing_of_a_short_one():
    values = np.random.default_rng(0).normal(0, 0.05, (120, 300))
    step = measure_ordinary_step(values)
    assert CanopyRecord.from_values(values, step).noise.mean() == pytest.approx(0.05, rel=0.06)
    assert CanopyRecord.from_values(np.array([[0], [-0.5]]), 0.02).noise < 0.03
