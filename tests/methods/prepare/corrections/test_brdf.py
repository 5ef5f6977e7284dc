import numpy as np
import pytest
from rasterio.windows import Window
from scipy import ndimage

from palmap.methods.prepare.corrections import brdf
from palmap.methods.prepare.corrections.view_geometry import Angles


def test_the_kernels_have_their_closed_forms():
    zenith = np.radians([0, 20, 45])
    geometric, volumetric = brdf.kernels(zenith, zenith, np.zeros(3))  # the hot spot
    np.testing.assert_allclose(volumetric, np.pi / 4 * (1 / np.cos(zenith) - 1), atol=1e-7)
    np.testing.assert_allclose(geometric, 1 / np.cos(zenith) ** 2 - 1 / np.cos(zenith), atol=1e-7)
    # MODIS's values for a sun at 45 degrees, seen from above.
    assert brdf.kernels(np.radians(45), 0, 0) == pytest.approx((-1.1068, -0.0459), abs=1e-4)


def test_the_side_that_faces_the_sun_is_dimmed():
    angles = Angles(30, 90, view_zenith=np.array([7, 0, 7]), view_azimuth=np.array([90, 0, 270]))
    backward, nadir, forward = brdf.c_factor(brdf.KERNEL_WEIGHTS["nir"], angles, 30)
    assert backward < 0.98
    assert nadir == pytest.approx(1)
    assert forward > 1.02


def test_factors_are_interpolated_linearly():
    coarse = np.random.default_rng(0).random((4, 5), "float32")
    factors = brdf.BrdfFactors({"red": coarse}, (40, 35), sun_zenith=0, angle_source="")
    expected = ndimage.zoom(coarse, (10, 7), order=1, grid_mode=True, mode="nearest")
    interpolated = factors.interpolate("red", Window(3, 2, 32, 30))
    np.testing.assert_allclose(interpolated, expected[2:32, 3:], atol=1e-6)
