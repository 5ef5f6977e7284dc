"""Medians over the dates of a year, which leave out gaps and haze.

A sorting network makes the same comparisons whatever the values, so it sorts many pixels at once.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

_CHUNK_PIXELS = 128
NO_BAND = -1
# Haze brightens blue more than red, so it raises blue - red / 2 (Zhang and others 2002). A date is
# hazy if that lies so far above the pixel's median, or above a limit that no clear land reaches.
_MAX_HAZE_EXCESS = 0.06
_MAX_HAZE = 0.15
_MAX_REFLECTANCE = 2  # larger numbers are unscaled counts, to which the limit does not apply


class IndexBands(NamedTuple):
    """The positions of an index's bands, or `NO_BAND`.

    Attributes:
        first, second: The index is (first - second) / (first + second), or else `first` itself.
        blue, red: Reveal haze, if there are both.
    """

    first: int
    second: int
    blue: int
    red: int


def median_index(stored: np.ndarray, coding: np.ndarray | None, bands: IndexBands) -> np.ndarray:
    """Return each pixel's median of an index over its clear dates.

    Args:
        stored: (date, band, pixel) int16 or uint16 numbers, or float32 values with NaN for gaps.
        coding: (date, band, 3) the scale, the offset and the number of a gap; None for values.
        bands: The positions of the bands to use.

    Returns:
        (pixel,) float32; NaN where no date is clear.
    """
    if coding is None:
        coding = np.broadcast_to([1, 0, np.nan], (*stored.shape[:2], 3))
    if coding.shape[:2] != stored.shape[:2] or max(bands) >= stored.shape[1]:
        raise ValueError(f"the coding or the bands do not fit {stored.shape} observations")
    medians = np.empty(stored.shape[2], np.float32)
    _median_index(
        np.ascontiguousarray(stored), np.array(coding, np.float32, order="C"), *bands, medians
    )
    return medians


def median_of_valid(values: np.ndarray) -> np.ndarray:
    """Return the (pixel,) float32 medians of (any, pixel) values, without those that are NaN."""
    only_band = IndexBands(first=0, second=NO_BAND, blue=NO_BAND, red=NO_BAND)
    return median_index(values.astype(np.float32, copy=False)[:, None], None, only_band)


@njit(cache=True, nogil=True, error_model="numpy")
def _median_index(
    stored: np.ndarray,
    coding: np.ndarray,
    first: int,
    second: int,
    blue: int,
    red: int,
    medians: np.ndarray,
) -> None:
    """Write the (pixel,) medians, a chunk at a time. The arguments are `median_index`'s."""
    dates, _, pixels = stored.shape
    for start in range(0, pixels, _CHUNK_PIXELS):
        stop = min(start + _CHUNK_PIXELS, pixels)
        index = _read_band(stored, coding, first, start, stop)
        if second != NO_BAND:
            others = _read_band(stored, coding, second, start, stop)
            for date in range(dates):
                value = index[date]
                other = others[date]
                for p in range(stop - start):
                    ratio = (value[p] - other[p]) / (value[p] + other[p])
                    is_meaningful = (value[p] + other[p] > 0) & (abs(ratio) <= 1)
                    value[p] = ratio if is_meaningful else np.float32(np.nan)
        if blue != NO_BAND and red != NO_BAND:
            blues = _read_band(stored, coding, blue, start, stop)
            _mask_haze(index, blues, _read_band(stored, coding, red, start, stop))
        _sort_and_take_medians(index, medians[start:stop])


@njit(cache=True)
def _read_band(
    stored: np.ndarray, coding: np.ndarray, band: int, start: int, stop: int
) -> np.ndarray:
    """Return a chunk's (date, chunk pixel) float32 values of a band, with NaN for the gaps."""
    values = np.empty((len(stored), stop - start), np.float32)
    for date in range(len(stored)):
        numbers = stored[date, band, start:stop]
        value = values[date]
        scale, offset, missing = coding[date, band]
        for p in range(stop - start):
            number = np.float32(numbers[p])
            value[p] = np.float32(np.nan) if number == missing else number * scale + offset
    return values


@njit(cache=True)
def _mask_haze(index: np.ndarray, blues: np.ndarray, reds: np.ndarray) -> None:
    """Set the index to NaN on hazy dates. All three are (date, chunk pixel)."""
    dates, pixels = index.shape
    hazes = blues - np.float32(0.5) * reds
    usual_haze = np.empty(pixels, np.float32)
    _sort_and_take_medians(hazes.copy(), usual_haze)
    for date in range(dates):
        value = index[date]
        haze = hazes[date]
        blue = blues[date]
        for p in range(pixels):
            is_hazy = haze[p] > usual_haze[p] + np.float32(_MAX_HAZE_EXCESS)
            is_hazy |= (haze[p] > np.float32(_MAX_HAZE)) & (blue[p] < _MAX_REFLECTANCE)
            value[p] = np.float32(np.nan) if is_hazy else value[p]


@njit(cache=True)
def _sort_and_take_medians(values: np.ndarray, medians: np.ndarray) -> None:
    """Write the (chunk pixel,) medians of (date, chunk pixel) values, which are overwritten."""
    dates, pixels = values.shape
    valid_counts = np.zeros(pixels, np.int32)
    for date in range(dates):
        value = values[date]
        for p in range(pixels):
            is_valid = value[p] < np.inf
            valid_counts[p] += is_valid
            value[p] = value[p] if is_valid else np.float32(np.inf)  # so that gaps go last
    _sort_dates(values)
    for p in range(pixels):
        count = valid_counts[p]
        if count:
            medians[p] = (values[(count - 1) // 2, p] + values[count // 2, p]) / 2
        else:
            medians[p] = np.nan


@njit(cache=True)
def _sort_dates(values: np.ndarray) -> None:
    """Sort each pixel of (date, pixel) values in place, by Batcher's odd-even merge sort."""
    dates, pixels = values.shape
    run_length = 1  # of the runs that are sorted already
    while run_length < dates:
        distance = run_length
        while distance:
            for first in range(distance % run_length, dates - distance, 2 * distance):
                for lower in range(first, min(first + distance, dates - distance)):
                    if lower // (2 * run_length) != (lower + distance) // (2 * run_length):
                        continue
                    lesser = values[lower]
                    greater = values[lower + distance]
                    for p in range(pixels):
                        one = lesser[p]
                        other = greater[p]
                        lesser[p] = one if one < other else other
                        greater[p] = other if one < other else one
            distance //= 2
        run_length *= 2
