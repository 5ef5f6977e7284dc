"""The C-correction of Teillet and others (1982), and true shadow by line of sight."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from palmap.methods.prepare.inputs.raw_scene import Sun

FLAT = 0.01  # the standard deviation of illumination under which a scene passes through
# Rounded from the estimates on two real scenes of forested hills, one ETM+ and one TM.
_USUAL_C = {"blue": 6.0, "green": 2.0, "red": 1.0, "swir1": 0.3, "swir2": 0.3}
_OTHER_C = 0.5
_FEWEST_PIXELS = 500
_LEAST_LIGHT = 0.1  # keeps the factor finite under a grazing sun


class Coefficient(NamedTuple):
    c: float
    source: str


def illumination(heights: np.ndarray, metres: tuple[float, float], sun: Sun) -> np.ndarray:
    """Return the cosine of the sun's incidence, by Horn's slopes. Without heights, land is flat.

    Args:
        metres: North a row, and east a column.
    """
    if (gaps := np.isnan(heights)).any():  # so that slopes reach the edge of the DEM
        total, count = (ndimage.uniform_filter(np.where(gaps, 0, own), 3) for own in (heights, 1.0))
        heights = np.where(gaps, total / np.where(count > 0.01, count, np.nan), heights).astype(
            "f4"
        )
    north, east = (
        np.nan_to_num(ndimage.sobel(heights, axis, mode="nearest")) / np.float32(8 * step)
        for axis, step in enumerate(metres)
    )
    elevation, azimuth = map(math.radians, sun)
    facing = east * math.sin(azimuth) + north * math.cos(azimuth)
    tilt = np.sqrt(1 + east**2 + north**2)
    return np.asarray((math.sin(elevation) - math.cos(elevation) * facing) / tilt)


def true_shadow(heights: np.ndarray, metres: tuple[float, float], sun: Sun) -> np.ndarray:
    """Tell where higher ground, within these heights, stands between a pixel and the sun."""
    azimuth = math.radians(sun.azimuth)
    down, across = math.cos(azimuth) / metres[0], math.sin(azimuth) / metres[1]  # pixels a metre
    if abs(across) > abs(down):
        return true_shadow(heights.T, metres[::-1], Sun(sun.elevation, 90 - sun.azimuth)).T
    if down > 0:
        return true_shadow(heights[::-1], (-metres[0], metres[1]), sun)[::-1]
    # The sun now lies towards row 0. Shear the rows, so that each ray runs down one column.
    rise, lean = math.tan(math.radians(sun.elevation)) / -down, across / down
    steepest = [np.fmax.reduce(np.abs(np.diff(heights, axis=n)), None) for n in (0, 1)]
    if steepest[0] + abs(lean) * steepest[1] < rise:
        return np.zeros(heights.shape, bool)
    rows, cols = np.arange(len(heights))[:, None], heights.shape[1]
    lifted = heights + (rise * rows).astype(np.float32)
    offsets = lean * rows - max(0, lean * len(heights))
    rays = _shifted(lifted, offsets, cols + math.ceil(abs(lean) * len(heights)) + 1)
    horizon = np.full_like(rays, np.nan)
    horizon[1:] = np.fmax.accumulate(rays)[:-1]
    return np.asarray(_shifted(horizon, -offsets, cols) > lifted)


def coefficient(band: str, values: np.ndarray, light: np.ndarray) -> Coefficient:
    """Fit values = m light + b on clear pixels, and return c = b / m, or else the usual one."""
    if len(values) >= _FEWEST_PIXELS and light.std() > FLAT:
        slope, intercept = np.polyfit(light.astype(float), values.astype(float), 1)
        if slope > 0 and intercept > -_LEAST_LIGHT * slope:
            return Coefficient(float(intercept / slope), "estimated")
    return Coefficient(_USUAL_C.get(band, _OTHER_C), "default")


def correction(light: np.ndarray, c: float, sun: Sun) -> np.ndarray:
    return (math.sin(math.radians(sun.elevation)) + c) / np.maximum(light + c, _LEAST_LIGHT)


def _shifted(image: np.ndarray, offsets: np.ndarray, width: int) -> np.ndarray:
    """Return rows that start at their (y, 1) `offsets`, interpolated linearly. Outside is NaN."""
    whole = np.floor(offsets).astype(int)
    margin = max(-whole.min(), whole.max() + width + 1 - image.shape[1], 0)
    padded = np.pad(image, ((0, 0), (margin, margin)), constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, width + 1, axis=1)
    rows, share = windows[np.arange(len(image)), whole[:, 0] + margin], np.float32(offsets - whole)
    return np.asarray(rows[:, :-1] * (1 - share) + rows[:, 1:] * share)
