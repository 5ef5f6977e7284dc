import numpy as np
import pytest

from palmap.methods.forest_change.single_date.matching import match_limits, rescale_indices
from palmap.methods.forest_change.single_date.thresholds import forest_probability


@pytest.mark.parametrize("cleared_share", [0, 0.6])
def test_matching_finds_a_gain_and_an_offset_whatever_is_cleared(cleared_share):
    rng = np.random.default_rng(0)
    limits = np.array([[0.4, 0.6, 0.9, 1.0]])
    reference = np.r_[rng.normal(0.72, 0.08, 7000), rng.normal(0.3, 0.1, 3000)][None]
    later = reference + rng.normal(0, 0.005, reference.shape)
    cleared_count = int(7000 * cleared_share)
    later[0, :cleared_count] = rng.normal(0.4, 0.08, cleared_count)
    match = match_limits(1.3 * later - 0.2, reference, limits, seed=0)
    np.testing.assert_allclose(match.limits, 1.3 * limits - 0.2, atol=0.015)
    rescaled = rescale_indices(later, match.limits, limits)
    np.testing.assert_allclose(
        forest_probability(rescaled, limits), forest_probability(later, match.limits), atol=1e-6
    )
