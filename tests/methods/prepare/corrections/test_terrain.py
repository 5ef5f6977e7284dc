import math

import numpy as np
import pytest
from scipy import ndimage

from palmap.methods.prepare.corrections import terrain
from palmap.methods.prepare.inputs.raw_scene import SunPosition

PIXEL_STEPS_M = -30.0, 30.0


def test_illumination_follows_slope_and_aspect():
    slope = math.radians(25)
    aspect = math.radians(200)
    south_m, east_m = np.indices((5, 5)) * 30
    heights_m = -math.tan(slope) * (east_m * math.sin(aspect) - south_m * math.cos(aspect))
    zenith = math.radians(55)
    expected = math.cos(zenith) * math.cos(slope)
    expected += math.sin(zenith) * math.sin(slope) * math.cos(math.radians(140) - aspect)
    cos_incidence = terrain.illumination(heights_m, PIXEL_STEPS_M, SunPosition(35, 140))
    assert cos_incidence[2, 2] == pytest.approx(expected)


@pytest.mark.parametrize("azimuth", [0, 30, 75, 140, 200, 270, 320])
def test_true_shadow_is_that_of_a_march_along_each_ray(azimuth):
    heights_m = 3000 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(70, 80)), 5)
    rows, cols = np.indices(heights_m.shape)
    angle = math.radians(azimuth)
    expected = np.zeros(heights_m.shape, bool)
    for step in np.arange(1, 100):
        sunward = rows - step * math.cos(angle), cols + step * math.sin(angle)
        ground_m = ndimage.map_coordinates(heights_m, sunward, order=1, cval=-1e9)
        expected |= ground_m > heights_m + 30 * step * math.tan(math.radians(20))
    shadow = terrain.true_shadow(heights_m, PIXEL_STEPS_M, SunPosition(20, azimuth))
    assert expected.mean() > 0.2
    assert (shadow != expected)[3:-3, 3:-3].mean() < 0.015


def test_c_is_estimated_or_else_the_usual():
    cos_i = np.random.default_rng(0).uniform(0.2, 1, 1000)
    fitted = terrain.fit_coefficient("nir", 0.3 * (cos_i + 0.7), cos_i)
    assert fitted == (pytest.approx(0.7), "estimated")
    assert terrain.fit_coefficient("nir", 1 - cos_i, cos_i) == (0.5, "default")
    assert terrain.fit_coefficient("red", cos_i[:50], cos_i[:50]) == (1.0, "default")
