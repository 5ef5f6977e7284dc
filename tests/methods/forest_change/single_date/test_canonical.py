import numpy as np
import pytest
from scipy.linalg import subspace_angles
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from palmap.methods.forest_change.single_date.canonical import (
    canonical_vectors,
    directed_scatter,
    smooth_to_integers,
)


@pytest.mark.parametrize("site_count", [2, 3])
def test_the_canonical_vectors_span_the_linear_discriminants(site_count):
    rng = np.random.default_rng(0)
    site = np.arange(900) % site_count
    noise = rng.normal(size=(900, 5)) @ rng.normal(size=(5, 5))
    spectra = noise + 3 * rng.normal(size=(3, 5))[site]
    scatter = directed_scatter(spectra, site == 0, site)
    vectors = canonical_vectors([scatter])
    discriminants = LinearDiscriminantAnalysis().fit(spectra, site).scalings_
    assert subspace_angles(vectors[: site_count - 1].T, discriminants).max() < 1e-3
    integers = smooth_to_integers(vectors[0], [scatter])
    assert integers.dtype.kind == "i"
    assert 0.98 <= scatter.separation_share(integers) <= scatter.separation_share(vectors[0])
