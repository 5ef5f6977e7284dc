"""The rules of LAPAN (2014, section 6.6) for cloud and shadow, on reflectance and kelvin."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from palmap.methods.prepare.flags import CERTAIN_CLOUD, DARK, POSSIBLE_CLOUD, WATER
from palmap.methods.prepare.inputs.raw_scene import SURFACE, THERMAL, RawScene
from palmap.methods.prepare.settings import CloudThresholds

REQUIRED_BANDS = "blue", "green", "red", "nir", "swir1", "swir2"
GAP_RADIUS = 2  # pixels from cloud within which a hole is filled
# The reflectance that clear air adds to a dark surface, under a high sun.
_PATH_REFLECTANCE = {"blue": 0.06, "green": 0.035, "red": 0.02}
_MAX_SOIL_ALBEDO = 0.35
_MAX_WATER_NIR = 0.1
_LAPSE_RATE_K_PER_M = 0.0065


def has_required_bands(scene: RawScene) -> bool:
    """Tell whether a scene has, as reflectance, all the bands that the rules need."""
    return set(REQUIRED_BANDS) <= scene.reflectance_factors.keys()


def spectral_flags(
    scene: RawScene,
    values: np.ndarray,
    thresholds: CloudThresholds,
    kelvin_below_land: np.ndarray | None = None,
) -> np.ndarray:
    """Apply the cloud rules to a scene that has their bands, and else look only for water.

    Args:
        scene: The scene that the values are from.
        values: (band, ...) float32, with all of the scene's bands.
        thresholds: The limits of the rules.
        kelvin_below_land: (...) how much colder each pixel is than clear land. None leaves out
            the thermal rule.

    Returns:
        (...) uint8 with the bits CERTAIN_CLOUD, POSSIBLE_CLOUD, DARK and WATER.
    """
    reflectance = scene.to_reflectance(values)
    if not has_required_bands(scene):
        return np.broadcast_to(_is_open_water(reflectance) * np.uint8(WATER), values.shape[1:])
    return _apply_rules(
        reflectance, thresholds, kelvin_below_land, _path_reflectance_deficit(scene)
    )


def sea_level_kelvin(scene: RawScene, values: np.ndarray, heights_m: np.ndarray) -> np.ndarray:
    """Return the temperature that each pixel would have at sea level.

    Args:
        scene: A scene with a thermal band.
        values: (band, ...) float32, with all of its bands.
        heights_m: (...) heights of the ground. NaN counts as sea level.
    """
    assert scene.thermal
    kelvin = scene.thermal.to_kelvin(values[list(scene.bands).index(THERMAL)])
    return np.asarray(kelvin + _LAPSE_RATE_K_PER_M * np.nan_to_num(heights_m))


def fill_gaps(mask: np.ndarray) -> np.ndarray:
    """Close the small gaps within and between the regions of a (y, x) mask (rule 4)."""
    return np.asarray(ndimage.minimum_filter(grow(mask, GAP_RADIUS), 2 * GAP_RADIUS + 1))


def grow(mask: np.ndarray, pixels: int) -> np.ndarray:
    """Add a buffer of some pixels around the regions of a (y, x) mask (rule 5)."""
    return np.asarray(ndimage.maximum_filter(mask, 2 * pixels + 1))


def _apply_rules(
    reflectance: Mapping[str, np.ndarray],
    thresholds: CloudThresholds,
    kelvin_below_land: np.ndarray | None,
    path_deficit: float,
) -> np.ndarray:
    """Flag bright pixels as cloud (rule 1), and dark ones that are not water (rule 2)."""
    blue, green, red = (
        reflectance[band] + path_deficit * path for band, path in _PATH_REFLECTANCE.items()
    )
    nir, swir1, swir2 = (reflectance[band] for band in ("nir", "swir1", "swir2"))

    albedo = (blue + green + red) / 3
    not_bare = 2 * blue - green - red + 2 * (nir - swir2) > thresholds.bare
    # Where blue saturates, the core of a cloud looks bare. No soil is that bright.
    not_bare |= albedo > _MAX_SOIL_ALBEDO
    certain = not_bare & (albedo > thresholds.certain)
    possible = not_bare & (albedo > thresholds.possible)
    if kelvin_below_land is not None:
        possible &= ~(kelvin_below_land < 0)  # bright ground is warm
        certain |= kelvin_below_land > thresholds.colder
        certain |= possible & (kelvin_below_land > thresholds.colder / 3)

    open_water = _is_open_water(reflectance)
    wet = green + red - swir1 >= thresholds.water
    dark = ((nir + swir1) / 2 < thresholds.shadow) & ~wet & ~open_water

    flags = certain * np.uint8(CERTAIN_CLOUD)
    flags |= possible * np.uint8(POSSIBLE_CLOUD)
    flags |= dark * np.uint8(DARK)
    flags |= open_water * np.uint8(WATER)
    return np.asarray(flags)


def _path_reflectance_deficit(scene: RawScene) -> float:
    """Return how many times _PATH_REFLECTANCE a scene must gain before the rules apply.

    The rules expect it once. Surface reflectance has none, and a low sun's path holds more.
    """
    if scene.level == SURFACE:
        return 1.0
    if not scene.sun:
        return 0.0
    return min(0.0, 0.75 - 0.65 / math.sin(math.radians(scene.sun.elevation)))


def _is_open_water(reflectance: Mapping[str, np.ndarray]) -> np.ndarray | np.bool_:
    """Find open water, which unlike shaded leaves is darker in the near infrared than in green."""
    if not {"green", "nir"} <= reflectance.keys():
        return np.False_
    nir = reflectance["nir"]
    return np.asarray((nir < reflectance["green"]) & (nir < _MAX_WATER_NIR))
