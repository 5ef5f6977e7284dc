"""Reads a band as its stored integers, with one spare number in place of every invalid pixel."""

import math

import numpy as np
from numba import njit

from palmap.data.encoding import Encoding
from palmap.data.imagery.cube import ReadableBand
from palmap.data.imagery.resampling import WindowReader


def choose_missing_number(
    encoding: Encoding, nodata: float | None, dtype: np.dtype
) -> float | None:
    """Return a number of this type that is never an observation, or None if there is none.

    Args:
        encoding: The band's fill values and valid range.
        nodata: The file's nodata value, which is the first choice.
        dtype: int16 or uint16.
    """
    limits = np.iinfo(dtype)
    lowest, highest = _valid_integers(encoding, dtype)
    candidates = [nodata, *encoding.fill_values]
    if lowest > limits.min:
        candidates.append(limits.min)
    if highest < limits.max:
        candidates.append(limits.max)
    for number in candidates:
        if number is not None and limits.min <= number <= limits.max and number % 1 == 0:
            return number
    return None


def read_integers(
    band: ReadableBand,
    reader: WindowReader,
    in_area: np.ndarray | None,
    missing: int,
    out: np.ndarray,
) -> None:
    """Read a band's stored integers in a window, and mark all that are invalid.

    Args:
        band: Of a scene that reaches the window.
        reader: Of the window.
        in_area: (y, x) mask of the area of interest, if there is one.
        missing: The mark, from `choose_missing_number`.
        out: (y, x) of the stored type, written.
    """
    clear = band.clear if in_area is None else band.clear & in_area
    lowest, highest = _valid_integers(band.encoding, out.dtype)
    limits = np.array([lowest, highest, missing], out.dtype)
    # A file's nodata value is the missing number already.
    _copy_valid(reader.read_filled(band.layer, missing), clear, limits, out)
    for fill_value in band.encoding.fill_values:
        if lowest <= fill_value <= highest and fill_value != missing:
            out[out == fill_value] = missing


def _valid_integers(encoding: Encoding, dtype: np.dtype) -> tuple[int, int]:
    """Return the lowest and highest valid number of a type. The range is empty if none is."""
    limits = np.iinfo(dtype)
    lowest, highest = encoding.valid_range
    if lowest > limits.max or highest < limits.min:
        return limits.max, limits.min
    return math.ceil(max(lowest, limits.min)), math.floor(min(highest, limits.max))


@njit(cache=True, nogil=True)
def _copy_valid(stored: np.ndarray, clear: np.ndarray, limits: np.ndarray, out: np.ndarray) -> None:
    """Copy the numbers that are clear and in range, and mark all others, in one pass.

    Args:
        stored: (y, x) int16 or uint16.
        clear: (y, x) bool.
        limits: (3,) of the stored type: the lowest and highest valid number, and the missing one.
        out: (y, x) of the stored type, written.
    """
    lowest, highest, missing = limits
    for y in range(stored.shape[0]):
        for x in range(stored.shape[1]):
            number = stored[y, x]
            # All ones or zeros. An `if` compiles to a branch, which cloud makes 40 times as slow.
            keep = -np.int16(clear[y, x] & (number >= lowest) & (number <= highest))
            out[y, x] = number & keep | missing & ~keep
