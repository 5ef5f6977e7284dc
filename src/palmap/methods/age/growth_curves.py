"""Finds the year in which a stand was planted, from each pixel's yearly NDVI. CPU only."""

from typing import NamedTuple

import numpy as np
from numba import njit

from palmap.kernels.threads import run_in_parallel

LEAST_YEARS, LONGEST_FIT = 3, 10
EARLIER = 4  # years before the record in which a stand may start and still show its growth
LOWEST, STEP, BINS = -0.2, 0.02, 61  # of the NDVI that tables are made for
_CHUNK = 256
_LOGS = np.log(np.arange(1, LONGEST_FIT + 1))
_FAR_BELOW = 0.15  # the curve, for a value to be left out of a fit as cloud
_SWITCH = np.float32(0.03)  # the yearly chance that a stand goes on along another curve
_HOPELESS = 1e-5  # the chance under which a start is followed no further
_YOUNG = 0.6  # the NDVI under which a stand that is first seen at age 3 or more can be dated
_TINY = np.float32(1e-20)  # keeps products clear of denormal numbers, which are slow


class Tables(NamedTuple):
    """A model of yearly NDVI: land is a growing stand, or keeps about one level.

    Attributes:
        growing: (age, bin, curve) densities. The last bin is a missing year. The last age lasts.
        level: (bin, level) the same for land that is no young stand.
        curves, levels: The chance of each, when a stand or a level begins.
        planting, shifting: The yearly chance that a stand begins, or another level.
    """

    growing: np.ndarray
    level: np.ndarray
    curves: np.ndarray
    levels: np.ndarray
    planting: float
    shifting: float


def likeliest_starts(ndvi: np.ndarray, tables: Tables, least: float = 0.5) -> np.ndarray:
    """Return, for (pixel, year) values, (6, pixel) float32.

    The rows are the position of the standing crop's first year, or -1; the chance that there is
    one; the ends of a 90 % interval; the start of the stand before it, or -1; the log-likelihood.

    Args:
        least: The chance above which a stand counts as found.
    """
    found = np.empty((len(ndvi), 6), np.float32)
    run_in_parallel(
        _filter, len(ndvi), _CHUNK, np.ascontiguousarray(ndvi, np.float32), *tables, least, found
    )
    return found.T


def published_starts(ndvi: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return the position of the latest start that passes the rule of Chen and others, or -1.

    Args:
        limits: The NDVI that a start is under, the least and most a and b, and the spread of a.
    """
    starts = np.empty(len(ndvi), np.int64)
    run_in_parallel(
        _rule, len(ndvi), _CHUNK, np.ascontiguousarray(ndvi, np.float32), limits, starts
    )
    return starts


def fit_curves(ndvi: np.ndarray, starts: np.ndarray, robust: bool) -> np.ndarray:
    """Fit NDVI = a ln(age) + b to each stand's first ten years.

    Returns:
        (4, pixel) a, b, R², and the spread of a over the shorter windows; NaN without a start.
    """
    found = np.full((len(ndvi), 4), np.nan, np.float32)
    arrays = np.ascontiguousarray(ndvi, np.float32), starts.astype(np.int64)
    run_in_parallel(_fit_all, len(ndvi), _CHUNK, *arrays, robust, found)
    return found.T


@njit(cache=True, error_model="numpy")
def _fit(values: np.ndarray) -> tuple[float, float, float, float]:
    n = x = y = xx = xy = yy = windows = total = squares = 0.0
    a = b = r2 = np.nan
    for age in range(min(len(values), LONGEST_FIT)):
        value = np.float64(values[age])
        if np.isnan(value):
            continue
        n, x, y = n + 1, x + _LOGS[age], y + value
        xx, xy, yy = xx + _LOGS[age] ** 2, xy + _LOGS[age] * value, yy + value**2
        if n >= LEAST_YEARS:
            a = (n * xy - x * y) / (n * xx - x * x)
            b, r2 = (y - a * x) / n, a * (n * xy - x * y) / (n * yy - y * y)
            windows, total, squares = windows + 1, total + a, squares + a * a
    return a, b, r2, np.sqrt(abs(squares / windows - (total / windows) ** 2))


@njit(cache=True, nogil=True, error_model="numpy")
def _fit_all(
    first: int, last: int, ndvi: np.ndarray, starts: np.ndarray, robust: bool, found: np.ndarray
) -> None:
    for pixel in range(first, last):
        if starts[pixel] < 0:
            continue
        values = ndvi[pixel, starts[pixel] : starts[pixel] + LONGEST_FIT].copy()
        fit = _fit(values)
        while robust and np.isfinite(fit[0]):
            worst, gap = -1, _FAR_BELOW
            for age in range(len(values)):
                if fit[0] * _LOGS[age] + fit[1] - values[age] > gap:
                    worst, gap = age, fit[0] * _LOGS[age] + fit[1] - values[age]
            values[worst] = np.nan
            if worst < 0 or np.isnan(_fit(values)[0]):
                break
            fit = _fit(values)
        for part in range(4):
            found[pixel, part] = fit[part]


@njit(cache=True, nogil=True, error_model="numpy")
def _rule(first: int, last: int, ndvi: np.ndarray, limits: np.ndarray, starts: np.ndarray) -> None:
    bare, least_a, most_a, least_b, most_b, most_spread = limits
    for pixel in range(first, last):
        starts[pixel] = -1
        for start in range(ndvi.shape[1] - LEAST_YEARS, -1, -1):
            if ndvi[pixel, start] < bare:
                a, b, _, spread = _fit(ndvi[pixel, start:])
                if least_a <= a <= most_a and least_b <= b <= most_b and spread < most_spread:
                    starts[pixel] = start
                    break


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _filter(
    first: int,
    last: int,
    ndvi: np.ndarray,
    growing: np.ndarray,
    level: np.ndarray,
    curves: np.ndarray,
    levels: np.ndarray,
    planting: float,
    shifting: float,
    least: float,
    found: np.ndarray,
) -> None:
    """Carry forward the chance of each start year and curve, and of each level."""
    years, stay = ndvi.shape[1], 1 - planting - shifting
    stands, steady = np.zeros((EARLIER + years, len(curves)), np.float32), np.zeros_like(levels)
    mass, standing = np.empty(EARLIER + years), np.empty(years, np.int64)
    shown, chances = np.empty(years), np.empty(years)
    for pixel in range(first, last):
        total, likelihood, seen = 1.0, 0.0, -1
        # After a gap of years, any change of level would pass for a stand that grew up unseen.
        for year in range(years - 1, -1, -1):
            seen = seen if np.isnan(ndvi[pixel, year]) else year
            shown[year] = seen >= 0 and (seen - year < 2 or ndvi[pixel, seen] < _YOUNG)
        for year in range(years):
            value, keep = ndvi[pixel, year], np.float32(stay / total if year else 0)
            bin_ = np.uint64(
                BINS if np.isnan(value) else min(max((value - LOWEST) / STEP + 0.5, 0), BINS - 1)
            )
            # The loops are written out: a call, or a row's view, would take longer than they do.
            fresh, own = (
                np.float32(shifting if year else 1 - (EARLIER + 1) * planting),
                np.float32(0),
            )
            for k in range(len(levels)):
                steady[k] = (steady[k] * keep + levels[k] * fresh + _TINY) * level[bin_, k]
                own += steady[k]
            total = float(own)
            for row in range(EARLIER + year + 1):
                age, kept = EARLIER + year - row, keep * (np.float32(1) - _SWITCH)
                if not (age and year):
                    kept, fresh = np.float32(0), np.float32(planting)
                elif mass[row] * keep > _HOPELESS:
                    fresh = np.float32(keep * _SWITCH * mass[row])
                else:
                    mass[row] = 0
                    continue
                at, own = np.uint64(min(age, len(growing) - 1)), np.float32(0)
                for k in range(len(curves)):
                    chance = (stands[row, k] * kept + curves[k] * fresh + _TINY) * growing[
                        at, bin_, k
                    ]
                    stands[row, k] = chance
                    own += chance
                mass[row], total = own, total + float(own)
            likelihood += np.log(total)
            dated = chances[: max(0, year + 2 - LEAST_YEARS)]
            for row in range(len(dated)):
                dated[row] = mass[EARLIER + row] * shown[row]
            standing[year] = _quantile(dated, 0.5) if dated.sum() > least * total else -1
        start, before = standing[years - 1], -1
        for year in range(start):
            before = standing[year] if standing[year] >= 0 else before
        found[pixel, 0], found[pixel, 1], found[pixel, 4] = start, dated.sum() / total, before
        found[pixel, 2], found[pixel, 3] = _quantile(dated, 0.05), _quantile(dated, 0.95)
        found[pixel, 5] = likelihood


@njit(cache=True)
def _quantile(mass: np.ndarray, share: float) -> int:
    left = share * mass.sum()
    for position in range(len(mass)):
        left -= mass[position]
        if left < 0:
            return position
    return -1
