import numpy as np

from benchmarks import simulated_stands
from palmap.methods.age.growth_curves import fit_curves, published_starts
from palmap.methods.age.settings import GrowthSettings

RUBBER = GrowthSettings().ranges("")


def test_the_published_rule_is_that_of_a_polyfit_loop():
    ndvi = simulated_stands.landscape(40, 1)[0].reshape(15, -1).T[::4]
    starts = published_starts(ndvi, np.array([0.4, *RUBBER.a, *RUBBER.b, 0.03]))
    curves = fit_curves(ndvi, starts, robust=False)
    expected = np.array([simulated_stands.published_rule_by_polyfit(series) for series in ndvi])
    np.testing.assert_array_equal(starts, expected[:, 0])
    np.testing.assert_allclose(np.c_[curves.a, curves.b], expected[:, 1:], atol=1e-6)
    assert 0.1 < (starts >= 0).mean() < 0.6
