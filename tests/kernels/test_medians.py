import numpy as np
import pytest

from palmap.kernels.medians import NO_BAND, IndexBands, median_index, median_of_valid


@pytest.mark.filterwarnings("ignore:All-NaN slice")
def test_medians_are_numpys_for_any_number_of_dates():
    rng = np.random.default_rng(0)
    for dates in [*range(1, 50), 73, 365]:
        values = rng.normal(size=(dates, 300)).astype("float32")
        values[rng.random(values.shape) < rng.random(300)] = np.nan
        np.testing.assert_array_equal(median_of_valid(values), np.nanmedian(values, axis=0))
    assert np.isnan(median_of_valid(np.empty((0, 3)))).all()


@pytest.mark.filterwarnings("ignore:All-NaN slice")
@pytest.mark.parametrize("dtype", ["int16", "uint16"])
def test_stored_numbers_give_the_median_of_their_normalised_difference(dtype):
    rng = np.random.default_rng(1)
    stored = rng.integers(1000, 6000, (23, 2, 200)).astype(dtype)
    stored[rng.random(stored.shape) < 0.4] = 7
    coding = np.broadcast_to([1e-4, -0.05, 7], (23, 2, 3))
    first, second = np.where(stored == 7, np.nan, stored * 1e-4 - 0.05).swapaxes(0, 1)
    medians = median_index(stored, coding, IndexBands(0, 1, NO_BAND, NO_BAND))
    np.testing.assert_allclose(
        medians, np.nanmedian((first - second) / (first + second), 0), atol=1e-6
    )


def test_hazy_dates_and_cloud_are_left_out():
    clear, hazy, cloud = (0.8, 0.02, 0.02), (0.5, 0.12, 0.08), (0.1, 0.5, 0.5)
    pixels = [[clear, clear, hazy, hazy, clear], [clear, cloud, cloud, cloud, cloud], [cloud] * 5]
    values = np.array(pixels, "float32").transpose(1, 2, 0)
    values[:2, 0, 0] = 0.9  # so that the median would move if the hazy dates counted
    medians = median_index(values, None, IndexBands(0, NO_BAND, blue=1, red=2))
    np.testing.assert_allclose(medians, [0.9, 0.8, np.nan])
