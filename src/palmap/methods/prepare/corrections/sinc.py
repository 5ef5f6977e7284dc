"""Resamples images by a windowed sinc, along the rows and then along the columns. CPU only."""

import numpy as np
from numba import njit

REACH, _PHASES = 4, 256  # pixels to each side; steps between two pixels
_TAPS = 2 * REACH
_DISTANCES = np.arange(1 - REACH, REACH + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
_KAISER = np.sinc(_DISTANCES) * np.i0(5 * np.sqrt(1 - (_DISTANCES / REACH) ** 2))
_WEIGHTS = (_KAISER / _KAISER.sum(axis=1, keepdims=True)).astype(np.float32)


def resampled(
    values: np.ndarray, down: np.ndarray, across: np.ndarray, nearest: bool = False
) -> np.ndarray:
    """Return, for (band, y, x) values, those that lie some smooth (y, x) offsets away, as float32.

    Beside a NaN the interpolation is linear, or else takes the nearest pixel, so that gaps do not
    grow. Pixels that need values from outside the image come out wrong.
    """
    shape = values.shape
    values = np.ascontiguousarray(values, np.float32).reshape(len(values), -1)
    for offsets, stride in ((across, 1), (down, shape[2])):
        offsets = np.broadcast_to(np.rint(offsets) if nearest else offsets, shape[1:])
        values = _along(values, offsets.astype(np.float32).ravel(), stride, _WEIGHTS)
    return values.reshape(shape)


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _along(values: np.ndarray, offsets: np.ndarray, stride: int, table: np.ndarray) -> np.ndarray:
    bands, size = values.shape
    found, step = np.empty_like(values), np.uint64(stride)
    for pixel in range(size):
        whole = int(np.floor(offsets[pixel]))
        share = offsets[pixel] - np.float32(whole)
        phase = np.uint64(share * _PHASES + 0.5)
        start = pixel + (whole + 1 - REACH) * stride
        first = np.uint64(min(max(start, 0), size - 1 - (_TAPS - 1) * stride))
        for band in range(bands):
            low = values[band, first + np.uint64(REACH - 1) * step]
            total = low
            if phase:
                total = np.float32(0)
                for tap in range(_TAPS):
                    total += table[phase, tap] * values[band, first + np.uint64(tap) * step]
            if np.isnan(total):
                high = values[band, first + np.uint64(REACH) * step]
                total = low + share * (high - low)
                total = (low if share < 0.5 else high) if np.isnan(total) else total
            found[band, pixel] = total
    return found
