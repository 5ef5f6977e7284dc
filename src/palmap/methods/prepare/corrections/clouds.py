"""The rules of LAPAN (2014, section 6.6) for cloud and shadow, on reflectance and kelvin."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.settings import Thresholds

NEEDED = "blue", "green", "red", "nir", "swir1", "swir2"
# What the rules see in a pixel, as bits. The bits below these are the scene's own flags.
OBSERVED, CERTAIN, POSSIBLE, DARK, WATER, UNLIT = (1 << bit for bit in range(2, 8))
# What becomes of it. A mask's codes count from 1 in this order.
STATES = (
    "clear land", "water", "cloud", "cloud shadow", "buffer", "quality layer", "terrain shadow",
    "added",
)  # fmt: skip
LAND, LAKE, CLOUD, SHADOW, BUFFER, BY_QA, BY_TERRAIN, ADDED = range(len(STATES))
GAP = 2  # pixels from cloud within which a hole is filled
_AIR = 0.06, 0.035, 0.02  # the blue, green and red that clear air adds to a dark surface
_BRIGHTEST_SOIL = 0.35
LAPSE = 0.0065  # kelvin a metre


def lacking_air(scene: RawScene) -> float:
    """Return how many times the light of clear air, under a high sun, a scene must gain.

    The rules expect it once. Surface reflectance has none, and a low sun's path holds more.
    """
    if scene.level == "surface":
        return 1.0
    return min(0.0, 0.75 - 0.65 / math.sin(math.radians(scene.sun.elevation))) if scene.sun else 0.0


def screen(
    bands: Mapping[str, np.ndarray], chill: np.ndarray | None, limits: Thresholds, air: float
) -> np.ndarray:
    """Return the bits CERTAIN, POSSIBLE, DARK and WATER.

    Args:
        chill: The kelvin by which each pixel is colder than clear land.
        air: What `lacking_air` gives.
    """
    blue, green, red, nir, swir1, swir2 = (bands[name] for name in NEEDED)
    blue, green, red = (
        band + air * own for band, own in zip((blue, green, red), _AIR, strict=True)
    )
    albedo = (blue + green + red) / 3
    not_bare = 2 * blue - green - red + 2 * (nir - swir2) > limits.bare
    # Where blue saturates, the core of a cloud looks bare. No soil is that bright.
    not_bare |= albedo > _BRIGHTEST_SOIL
    certain, possible = not_bare & (albedo > limits.certain), not_bare & (albedo > limits.possible)
    if chill is not None:
        possible &= ~(chill < 0)  # bright ground is warm
        certain |= (chill > limits.colder) | (possible & (chill > limits.colder / 3))
    lake, wet = is_water(bands), green + red - swir1 >= limits.water
    dark = ((nir + swir1) / 2 < limits.shadow) & ~wet & ~lake
    marks = {CERTAIN: certain, POSSIBLE: possible, DARK: dark, WATER: lake}
    return sum((own * np.uint8(bit) for bit, own in marks.items()), np.zeros(nir.shape, np.uint8))


def is_water(bands: Mapping[str, np.ndarray]) -> np.ndarray | np.bool_:
    """Open water is darker in the near infrared than in green, which shaded leaves are not."""
    if not {"green", "nir"} <= bands.keys():
        return np.False_
    return np.asarray((bands["nir"] < bands["green"]) & (bands["nir"] < 0.1))


def filled(masked: np.ndarray) -> np.ndarray:
    """Close the gaps within and between masked regions."""
    wider = ndimage.maximum_filter(masked, 2 * GAP + 1)
    return np.asarray(ndimage.minimum_filter(wider, 2 * GAP + 1))


def buffered(masked: np.ndarray, pixels: int) -> np.ndarray:
    return np.asarray(ndimage.maximum_filter(masked, 2 * pixels + 1))
