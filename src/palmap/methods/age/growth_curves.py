"""The growth model of Chen and others, NDVI = a ln(age) + b, and their rule for the planting year.

This is equation 1 and steps (b) and (c) of their section 2.3. A stand's start is the index of its
planting year in the record, or -1 if there is no stand. The kernels run on the CPU only.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from palmap.kernels.threads import run_in_parallel
from palmap.methods.age.ndvi import MIN_YEARS

MAX_FIT_YEARS = 10  # after which the canopy is closed, and NDVI stops rising
_LOG_AGES = np.log(np.arange(1, MAX_FIT_YEARS + 1))
_CLOUD_DEPTH = 0.15  # a robust fit takes NDVI that is this far below the curve for cloud
_PIXELS_PER_TASK = 256


class CurveFits(NamedTuple):
    """Each pixel's growth curve, as (pixel,) float32 arrays with NaN where there is no stand.

    Attributes:
        a, b: The coefficients of NDVI = a ln(age) + b.
        r2: The coefficient of determination.
        spread_of_a: The standard deviation of `a` over the time windows of 3 to 10 years.
    """

    a: np.ndarray
    b: np.ndarray
    r2: np.ndarray
    spread_of_a: np.ndarray


def fit_curves(ndvi: np.ndarray, starts: np.ndarray, robust: bool) -> CurveFits:
    """Fit the growth curve to each stand's first ten years, by least squares.

    Args:
        ndvi: (pixel, year) values, NaN in a gap.
        starts: (pixel,) the index of the planting year, or -1.
        robust: Leave out years that lie far below the curve, as cloud.
    """
    ndvi = np.ascontiguousarray(ndvi, np.float32)
    starts = starts.astype(np.int64)
    fits = np.full((len(ndvi), len(CurveFits._fields)), np.nan, np.float32)
    run_in_parallel(_fit_pixels, len(ndvi), _PIXELS_PER_TASK, ndvi, starts, robust, fits)
    return CurveFits(*fits.T)


def published_starts(ndvi: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return each pixel's latest start that passes the published rule, or -1.

    Args:
        ndvi: (pixel, year) values, NaN in a gap.
        limits: Six numbers: the NDVI that a planting year must be under; the least and the
            greatest a; the least and the greatest b; and the greatest spread of a.
    """
    ndvi = np.ascontiguousarray(ndvi, np.float32)
    starts = np.empty(len(ndvi), np.int64)
    run_in_parallel(_apply_published_rule, len(ndvi), _PIXELS_PER_TASK, ndvi, limits, starts)
    return starts


@njit(cache=True, error_model="numpy")
def _fit_curve(stand_ndvi: np.ndarray) -> tuple[float, float, float, float]:
    """Return the fields of `CurveFits` for one series that begins in its planting year.

    Running sums of x = ln(age) and y = NDVI give the fit of every time window in one pass.
    """
    count = sum_x = sum_y = sum_xx = sum_xy = sum_yy = 0.0
    window_count = sum_a = sum_aa = 0.0
    a = b = r2 = np.nan
    for year in range(min(len(stand_ndvi), MAX_FIT_YEARS)):
        x = _LOG_AGES[year]
        y = np.float64(stand_ndvi[year])
        if np.isnan(y):
            continue
        count += 1
        sum_x += x
        sum_y += y
        sum_xx += x**2
        sum_xy += x * y
        sum_yy += y**2
        if count >= MIN_YEARS:
            covariation = count * sum_xy - sum_x * sum_y
            a = covariation / (count * sum_xx - sum_x * sum_x)
            b = (sum_y - a * sum_x) / count
            r2 = a * covariation / (count * sum_yy - sum_y * sum_y)
            window_count += 1
            sum_a += a
            sum_aa += a * a
    spread_of_a = np.sqrt(abs(sum_aa / window_count - (sum_a / window_count) ** 2))
    return a, b, r2, spread_of_a


@njit(cache=True, error_model="numpy")
def _cloudiest_year(stand_ndvi: np.ndarray, a: float, b: float) -> int:
    """Return the year that lies farthest below the curve, or -1 if none passes for cloud."""
    cloudiest = -1
    greatest_depth = _CLOUD_DEPTH
    for year in range(len(stand_ndvi)):
        depth = a * _LOG_AGES[year] + b - stand_ndvi[year]
        if depth > greatest_depth:
            cloudiest = year
            greatest_depth = depth
    return cloudiest


@njit(cache=True, nogil=True, error_model="numpy")
def _fit_pixels(
    first: int, last: int, ndvi: np.ndarray, starts: np.ndarray, robust: bool, fits: np.ndarray
) -> None:
    for pixel in range(first, last):
        start = starts[pixel]
        if start < 0:
            continue
        stand_ndvi = ndvi[pixel, start : start + MAX_FIT_YEARS].copy()
        fit = _fit_curve(stand_ndvi)
        while robust and np.isfinite(fit[0]):
            cloudy_year = _cloudiest_year(stand_ndvi, a=fit[0], b=fit[1])
            if cloudy_year < 0:
                break
            stand_ndvi[cloudy_year] = np.nan
            refit = _fit_curve(stand_ndvi)
            if np.isnan(refit[0]):  # too few years would be left
                break
            fit = refit
        for column in range(len(fit)):
            fits[pixel, column] = fit[column]


@njit(cache=True, nogil=True, error_model="numpy")
def _apply_published_rule(
    first: int, last: int, ndvi: np.ndarray, limits: np.ndarray, starts: np.ndarray
) -> None:
    bare_ndvi, min_a, max_a, min_b, max_b, max_spread = limits
    for pixel in range(first, last):
        starts[pixel] = -1
        for start in range(ndvi.shape[1] - MIN_YEARS, -1, -1):
            if ndvi[pixel, start] < bare_ndvi:
                a, b, _, spread_of_a = _fit_curve(ndvi[pixel, start:])
                if min_a <= a <= max_a and min_b <= b <= max_b and spread_of_a < max_spread:
                    starts[pixel] = start
                    break
