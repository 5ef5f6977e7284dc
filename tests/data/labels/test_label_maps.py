"""The classes of the years between two label maps."""

import numpy as np

from palmap.data.labels.label_maps import interpolate_classes


def test_conversions_are_spread_evenly_between_maps():
    maps = np.array([["forest"] * 4000, ["plantation"] * 4000], dtype=object)
    history = interpolate_classes(
        maps, [2001, 2005], np.arange(2000, 2007), np.random.default_rng(0)
    )
    shares = (history == "plantation").mean(axis=1)
    np.testing.assert_allclose(shares[1:6], [0, 0.25, 0.5, 0.75, 1], atol=0.03)
    assert set(history[[0, 6]].ravel()) == {""}
    assert (np.diff((history[1:6] == "plantation").astype(int), axis=0) >= 0).all()
