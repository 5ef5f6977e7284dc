import numpy as np

from palmap.methods.prepare.corrections.sinc import resample


def waves(rows, cols):
    return np.sin(0.9 * rows + 0.3 * cols) + np.cos(0.2 * rows - 1.1 * cols) + np.sin(0.4 * cols)


def test_resampling_recovers_a_band_limited_image():
    rows, cols = np.indices((40, 50))
    down = 1.37 + 0.002 * cols
    across = np.full(rows.shape, -2.6)
    resampled = resample(waves(rows, cols)[None], down, across)[0]
    expected = waves(rows + down, cols + across)
    np.testing.assert_allclose(resampled[8:-8, 8:-8], expected[8:-8, 8:-8], atol=0.015)


def test_resampling_moves_a_gap_and_does_not_grow_it():
    image = np.ones((1, 30, 30))
    image[0, 14:16] = np.nan
    resampled = resample(image, np.float32(1.3), np.float32(0.4))[0, 6:-6, 6:-6]
    assert np.isnan(resampled).all(axis=1).nonzero()[0].tolist() == [7, 8]
    np.testing.assert_allclose(np.delete(resampled, [7, 8], 0), 1, atol=1e-6)
