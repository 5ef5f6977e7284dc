import numpy as np
import pytest

from palmap.data.imagery.composites import composite


@pytest.mark.filterwarnings("ignore:All-NaN")
def test_a_composite_skips_the_gaps():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((5, 400)) < 0.5, np.nan, rng.random((5, 400)))
    np.testing.assert_allclose(composite(values, "median"), np.nanmedian(values, axis=0))
    np.testing.assert_allclose(composite(values, "max"), np.nanmax(values, axis=0))
