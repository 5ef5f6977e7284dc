"""The C-correction of Teillet and others (1982), and true shadow by line of sight.

LAPAN (2014, section 6.5) uses both.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from palmap.methods.prepare.inputs.raw_scene import SunPosition

FLAT_ILLUMINATION_STD = 0.01  # under this, a scene is flat and passes through
# Rounded from the estimates on two real scenes of forested hills, one ETM+ and one TM.
_DEFAULT_C = {"blue": 6.0, "green": 2.0, "red": 1.0, "swir1": 0.3, "swir2": 0.3}
_DEFAULT_C_OF_OTHER_BANDS = 0.5
_MIN_PIXELS_TO_FIT = 500
_MIN_DENOMINATOR = 0.1  # keeps the factor finite under a grazing sun


class Coefficient(NamedTuple):
    """A band's coefficient in the C-correction.

    Attributes:
        c: The greater it is, the less the band is corrected.
        source: "estimated", "default" or "given".
    """

    c: float
    source: str


def illumination(
    heights_m: np.ndarray, pixel_steps_m: tuple[float, float], sun: SunPosition
) -> np.ndarray:
    """Return the (y, x) cosine of the sun's incidence, by Horn's slopes.

    Args:
        heights_m: (y, x) heights. Where they are NaN, the land is taken for flat.
        pixel_steps_m: How far north the next row lies, and how far east the next column.
        sun: At the scene's centre.
    """
    heights_m = _extend_into_gaps(heights_m)
    north_slope, east_slope = (
        np.nan_to_num(ndimage.sobel(heights_m, axis, mode="nearest")) / np.float32(8 * step_m)
        for axis, step_m in enumerate(pixel_steps_m)
    )
    elevation = math.radians(sun.elevation)
    azimuth = math.radians(sun.azimuth)
    sunward_slope = east_slope * math.sin(azimuth) + north_slope * math.cos(azimuth)
    normal_length = np.sqrt(1 + east_slope**2 + north_slope**2)
    return np.asarray((math.sin(elevation) - math.cos(elevation) * sunward_slope) / normal_length)


def true_shadow(
    heights_m: np.ndarray, pixel_steps_m: tuple[float, float], sun: SunPosition
) -> np.ndarray:
    """Tell where higher ground, within these heights, stands between a pixel and the sun.

    Args:
        heights_m: (y, x) heights, NaN where there are none.
        pixel_steps_m: How far north the next row lies, and how far east the next column.
        sun: At the scene's centre.
    """
    row_step_m, col_step_m = pixel_steps_m
    azimuth = math.radians(sun.azimuth)
    rows_per_m = math.cos(azimuth) / row_step_m  # on the way towards the sun
    cols_per_m = math.sin(azimuth) / col_step_m
    # Transpose and flip the image until the sun lies towards row 0.
    if abs(cols_per_m) > abs(rows_per_m):
        mirrored_sun = SunPosition(sun.elevation, 90 - sun.azimuth)
        return true_shadow(heights_m.T, (col_step_m, row_step_m), mirrored_sun).T
    if rows_per_m > 0:
        return true_shadow(heights_m[::-1], (-row_step_m, col_step_m), sun)[::-1]
    drop_per_row_m = math.tan(math.radians(sun.elevation)) / -rows_per_m
    return _shadow_from_top(heights_m, drop_per_row_m, cols_per_row=cols_per_m / rows_per_m)


def fit_coefficient(band: str, values: np.ndarray, cos_incidence: np.ndarray) -> Coefficient:
    """Fit values = m cos(i) + b, and return c = b / m, or the band's default if that fails.

    Args:
        band: Its role, which chooses the default.
        values: (pixel) the band's values on clear pixels.
        cos_incidence: (pixel) their illumination.
    """
    if len(values) >= _MIN_PIXELS_TO_FIT and cos_incidence.std() > FLAT_ILLUMINATION_STD:
        slope, intercept = np.polyfit(cos_incidence.astype(float), values.astype(float), 1)
        if slope > 0 and intercept > -_MIN_DENOMINATOR * slope:
            return Coefficient(float(intercept / slope), "estimated")
    return Coefficient(_DEFAULT_C.get(band, _DEFAULT_C_OF_OTHER_BANDS), "default")


def correction_factor(cos_incidence: np.ndarray, c: float, sun: SunPosition) -> np.ndarray:
    """Return (cos(z) + c) / (cos(i) + c), which makes a slope as bright as flat land.

    Args:
        cos_incidence: The illumination, of any shape.
        c: The band's coefficient.
        sun: At the scene's centre; z is its zenith.
    """
    cos_zenith = math.sin(math.radians(sun.elevation))
    return (cos_zenith + c) / np.maximum(cos_incidence + c, _MIN_DENOMINATOR)


def _extend_into_gaps(heights_m: np.ndarray) -> np.ndarray:
    """Give gaps the mean of their neighbours, so that slopes reach the edge of the DEM."""
    gaps = np.isnan(heights_m)
    if not gaps.any():
        return heights_m
    mean_with_zeros = ndimage.uniform_filter(np.where(gaps, 0, heights_m), 3)
    valid_share = ndimage.uniform_filter(np.where(gaps, 0, 1.0), 3)
    neighbour_mean = mean_with_zeros / np.where(valid_share > 0.01, valid_share, np.nan)
    return np.where(gaps, neighbour_mean, heights_m).astype(np.float32)


def _shadow_from_top(
    heights_m: np.ndarray, drop_per_row_m: float, cols_per_row: float
) -> np.ndarray:
    """Trace rays that enter at row 0, and sink and drift sideways with each row."""
    steepest_down_m, steepest_across_m = (
        np.fmax.reduce(np.abs(np.diff(heights_m, axis=axis)), None) for axis in (0, 1)
    )
    if steepest_down_m + abs(cols_per_row) * steepest_across_m < drop_per_row_m:
        return np.zeros(heights_m.shape, bool)

    # Tilt the land so that the rays are level, and shear it so that each runs down one column.
    row_count, col_count = heights_m.shape
    rows = np.arange(row_count)[:, None]
    tilted = heights_m + (drop_per_row_m * rows).astype(np.float32)
    offsets = cols_per_row * rows - max(0, cols_per_row * row_count)
    ray_count = col_count + math.ceil(abs(cols_per_row) * row_count) + 1
    sheared = _shift_rows(tilted, offsets, ray_count)
    horizon = np.full_like(sheared, np.nan)
    horizon[1:] = np.fmax.accumulate(sheared)[:-1]
    return np.asarray(_shift_rows(horizon, -offsets, col_count) > tilted)


def _shift_rows(image: np.ndarray, offsets: np.ndarray, width: int) -> np.ndarray:
    """Return rows that start at their (y, 1) `offsets`, interpolated linearly. Outside is NaN."""
    starts = np.floor(offsets).astype(int)
    fractions = np.float32(offsets - starts)
    margin = max(-starts.min(), starts.max() + width + 1 - image.shape[1], 0)
    padded = np.pad(image, ((0, 0), (margin, margin)), constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, width + 1, axis=1)
    rows = windows[np.arange(len(image)), starts[:, 0] + margin]
    return np.asarray(rows[:, :-1] * (1 - fractions) + rows[:, 1:] * fractions)
