import math

import numpy as np
import pytest
from rasterio.windows import Window
from scipy import ndimage

from palmap.methods.prepare import priority
from palmap.methods.prepare.corrections import brdf, clouds, terrain
from palmap.methods.prepare.corrections.cloud_shadows import pair
from palmap.methods.prepare.corrections.control_points import RIM, match
from palmap.methods.prepare.corrections.registration import fit_shift
from palmap.methods.prepare.corrections.sinc import resampled
from palmap.methods.prepare.inputs.raw_scene import Sun
from palmap.methods.prepare.settings import RegisterSettings, SelectSettings

METRES = -30.0, 30.0


def waves(rows, cols):
    return np.sin(0.9 * rows + 0.3 * cols) + np.cos(0.2 * rows - 1.1 * cols) + np.sin(0.4 * cols)


def test_resampling_recovers_a_band_limited_image():
    rows, cols = np.indices((40, 50))
    down, across = 1.37 + 0.002 * cols, np.full(rows.shape, -2.6)
    found = resampled(waves(rows, cols)[None], down, across)[0]
    np.testing.assert_allclose(
        found[8:-8, 8:-8], waves(rows + down, cols + across)[8:-8, 8:-8], atol=0.015
    )


def test_resampling_moves_a_gap_and_does_not_grow_it():
    image = np.ones((1, 30, 30))
    image[0, 14:16] = np.nan
    found = resampled(image, np.float32(1.3), np.float32(0.4))[0, 6:-6, 6:-6]
    assert np.isnan(found).all(axis=1).nonzero()[0].tolist() == [7, 8]
    np.testing.assert_allclose(np.delete(found, [7, 8], 0), 1, atol=1e-6)


@pytest.mark.parametrize("stripes", [False, True])
def test_a_chip_is_found_whatever_its_gain_and_its_stripes(stripes):
    settings, rng = RegisterSettings(), np.random.default_rng(0)
    reference, reach = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 2), 10 + RIM
    spectrum = ndimage.fourier_shift(np.fft.fft2(reference), (-3.3, 1.75))
    scene = (3 * np.fft.ifft2(spectrum).real + 7)[reach:-reach, reach:-reach]
    scene[np.arange(len(scene)) % 16 < 5 * stripes] = np.nan
    found = match(scene, reference, settings)
    assert found[2:] == pytest.approx((3.3, -1.75, 1), abs=0.01)
    assert match(rng.normal(size=scene.shape), reference, settings).correlation < 0.5
    assert match(scene, np.ones_like(reference), settings) is None


def test_the_model_has_a_height_term_and_drops_false_matches():
    rng = np.random.default_rng(0)
    rows, cols, heights = rng.uniform(0, 1000, (3, 80))
    down, across = 1 + 0.002 * cols, -2 + 0.001 * heights
    points = np.c_[rows - down, cols - across, down, across, heights]
    points[:12, 2:4] += rng.uniform(2, 8, (12, 2))
    shift, kept = fit_shift(points, (1000, 1000))
    assert kept.tolist() == [False] * 12 + [True] * 68
    np.testing.assert_allclose(shift.at(rows, cols, heights), [down, across], atol=1e-4)


def test_the_kernels_have_their_closed_forms():
    zenith, zero = np.radians([0, 20, 45]), np.zeros(3)
    geometric, volume = brdf.kernels(zenith, zenith, zero)  # the hot spot
    np.testing.assert_allclose(volume, np.pi / 4 * (1 / np.cos(zenith) - 1), atol=1e-7)
    np.testing.assert_allclose(geometric, 1 / np.cos(zenith) ** 2 - 1 / np.cos(zenith), atol=1e-7)
    # MODIS's values for a sun at 45 degrees, seen from above.
    assert brdf.kernels(*np.radians([45, 0, 0])) == pytest.approx((-1.1068, -0.0459), abs=1e-4)


def test_the_side_that_faces_the_sun_is_dimmed():
    angles = brdf.Angles(30, 90, np.array([7, 0, 7]), np.array([90, 0, 270]))
    backward, nadir, forward = brdf.c_factor(brdf.WEIGHTS["nir"], angles, 30)
    assert backward < 0.98 and nadir == pytest.approx(1) and forward > 1.02


def test_factors_are_interpolated_linearly():
    image = np.random.default_rng(0).random((4, 5), "float32")
    found = brdf.Factors({"red": image}, (40, 35), 0, "").at("red", Window(3, 2, 32, 30))
    expected = ndimage.zoom(image, (10, 7), order=1, grid_mode=True, mode="nearest")
    np.testing.assert_allclose(found, expected[2:32, 3:], atol=1e-6)


def test_illumination_follows_slope_and_aspect():
    slope, aspect, sun = math.radians(25), math.radians(200), Sun(35, 140)
    rows, cols = np.indices((5, 5)) * 30
    heights = -math.tan(slope) * (cols * math.sin(aspect) - rows * math.cos(aspect))
    zenith, between = math.radians(55), math.radians(140) - aspect
    expected = math.cos(zenith) * math.cos(slope)
    expected += math.sin(zenith) * math.sin(slope) * math.cos(between)
    assert terrain.illumination(heights, METRES, sun)[2, 2] == pytest.approx(expected)


@pytest.mark.parametrize("azimuth", [0, 30, 75, 140, 200, 270, 320])
def test_true_shadow_is_that_of_a_march_along_each_ray(azimuth):
    heights = 3000 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(70, 80)), 5)
    (rows, cols), angle = np.indices(heights.shape), math.radians(azimuth)
    expected = np.zeros(heights.shape, bool)
    for step in np.arange(1, 100):
        there = rows - step * math.cos(angle), cols + step * math.sin(angle)
        ground = ndimage.map_coordinates(heights, there, order=1, cval=-1e9)
        expected |= ground > heights + 30 * step * math.tan(math.radians(20))
    found = terrain.true_shadow(heights, METRES, Sun(20, azimuth))
    assert expected.mean() > 0.2 and (found != expected)[3:-3, 3:-3].mean() < 0.015


def test_c_is_estimated_or_else_the_usual():
    light = np.random.default_rng(0).uniform(0.2, 1, 1000)
    assert terrain.coefficient("nir", 0.3 * (light + 0.7), light) == (
        pytest.approx(0.7),
        "estimated",
    )
    assert terrain.coefficient("nir", 1 - light, light) == (0.5, "default")
    assert terrain.coefficient("red", light[:50], light[:50]) == (1.0, "default")


def test_cloud_and_shadow_count_only_as_pairs():
    flags = np.full((200, 200), clouds.OBSERVED, np.uint8)
    # The sun stands in the east at 45 degrees, so a cloud at 900 m casts its shadow 30 pixels west.
    flags[20:30, 120:130] |= clouds.CERTAIN
    flags[60:68, 120:128] |= clouds.POSSIBLE
    flags[100:108, 120:128] |= clouds.POSSIBLE
    for dark in (np.s_[20:30, 90:100], np.s_[60:68, 88:96], np.s_[150:160, 90:100]):
        flags[dark] |= clouds.DARK
    found = pair(flags, METRES, Sun(45, 90), (200, 8000))
    assert found.cloud[[25, 64, 104], 124].tolist() == [True, True, False]
    assert found.shadow[[25, 64, 155], 92].tolist() == [True, True, False]
    assert found.heights == pytest.approx([900, 960], abs=30)
    assert not pair(flags, METRES, Sun(45, 270), (200, 8000)).shadow.any()


def test_scenes_are_chosen_to_complement_one_another():
    clear = np.zeros((4, 120), bool)
    clear[0, :70], clear[1, :65], clear[2, 60:100], clear[3, 100:] = True, True, True, True
    land, settings = np.arange(120) < 100, SelectSettings()
    assert priority.choose(clear, land, [1, 1, 1, 1], settings) == {0: 0.7, 2: 0.3}
    assert list(priority.choose(clear, land, [0.8, 1, 1, 1], settings)) == [1, 2]
    assert list(priority.choose(clear, land, [1, 1, 1, 1], SelectSettings(most=1))) == [0]
