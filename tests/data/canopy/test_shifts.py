import numpy as np
import pytest

from palmap.data.canopy.shifts import regional_shifts


@pytest.fixture
def forest():
    """Ten years of 600 pixels, each at its own level, with a third of the values missing."""
    rng = np.random.default_rng(0)
    canopy = rng.normal(0, 0.03, 600) + rng.normal(0, 0.01, (10, 600))
    return np.where(rng.random(canopy.shape) < 0.3, np.nan, canopy).astype("float32")


@pytest.mark.parametrize(
    "shifts",
    [
        [0, 0, 0, -0.1, 0, 0, 0, 0, 0, 0],  # a drought
        [0, 0, 0, -0.19, 0.03, 0, 0, 0, 0, 0],
        [0, 0, 0, -0.35, 0, 0, 0, 0, 0, 0],  # smoke, which is as deep as a clearing
        [0, 0, 0, 0, 0, 0, -0.12, -0.12, -0.12, -0.12],  # a new sensor
        [-0.1, 0, 0, 0, 0, 0, 0, 0, 0, -0.15],  # at the ends
    ],
)
def test_a_shift_is_found_though_a_third_of_the_forest_is_cleared(forest, shifts):
    forest[6:, :200] -= 0.4
    shifted = forest + np.float32(shifts)[:, None]
    np.testing.assert_allclose(regional_shifts(shifted), shifts, atol=0.01)


def test_the_clearing_of_a_whole_small_area_and_its_regrowth_are_no_shift(forest):
    forest[6:] -= np.float32([0.45, 0.35, 0.25, 0.15])[:, None]
    np.testing.assert_allclose(regional_shifts(forest), 0, atol=0.01)


def test_a_few_pixels_show_no_shift(forest):
    forest[3] -= 0.1
    assert not regional_shifts(forest[:, :40]).any()
