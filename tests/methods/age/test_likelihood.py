import numpy as np
import pytest

from palmap.methods.age.likelihood import learn_parameters
from palmap.methods.age.settings import GrowthSettings


@pytest.mark.parametrize("noise", [0.04, 0.08])
def test_the_noise_and_the_cloud_are_learnt(noise):
    rng = np.random.default_rng(0)
    ndvi = rng.uniform(0.6, 0.8, (150, 1)) + rng.normal(0, noise, (150, 15))
    ndvi = np.where(rng.random(ndvi.shape) < 0.12, rng.uniform(-0.1, 0.6, ndvi.shape), ndvi)
    parameters = learn_parameters(ndvi, GrowthSettings().ranges(""))
    assert parameters.noise == pytest.approx(noise, rel=0.35)
    assert 0.08 < parameters.outliers < 0.18
