import numpy as np

from palmap.methods.prepare.corrections.registration import fit_shift


def test_the_model_has_a_height_term_and_drops_false_matches():
    rng = np.random.default_rng(0)
    rows, cols, heights_m = rng.uniform(0, 1000, (3, 80))
    down = 1 + 0.002 * cols
    across = -2 + 0.001 * heights_m
    points = np.c_[rows - down, cols - across, down, across, heights_m]
    points[:12, 2:4] += rng.uniform(2, 8, (12, 2))

    model, inliers = fit_shift(points, (1000, 1000))
    assert inliers.tolist() == [False] * 12 + [True] * 68
    np.testing.assert_allclose(model.predict(rows, cols, heights_m), [down, across], atol=1e-4)
