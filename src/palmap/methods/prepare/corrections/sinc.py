"""Resamples images by a windowed sinc, along the rows and then along the columns. CPU only."""

import numpy as np
from numba import njit

RADIUS = 4  # pixels to each side
_TAPS = 2 * RADIUS
_PHASES = 256  # steps between two pixels
_KAISER_BETA = 5


def _tap_weights() -> np.ndarray:
    """Return the (phase, tap) float32 weights of a Kaiser-windowed sinc. Each row sums to 1."""
    distances = np.arange(1 - RADIUS, RADIUS + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    weights = np.sinc(distances) * np.i0(_KAISER_BETA * np.sqrt(1 - (distances / RADIUS) ** 2))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


_TAP_WEIGHTS = _tap_weights()


def resample(
    values: np.ndarray, down: np.ndarray, across: np.ndarray, nearest: bool = False
) -> np.ndarray:
    """Return, for each pixel, the value that lies some smoothly varying offset away.

    Beside a NaN the interpolation is linear, or else takes the nearest pixel, so that gaps do not
    grow. Pixels that need values from outside the image come out wrong.

    Args:
        values: (band, y, x), with NaN in the gaps.
        down: The offsets in rows, which broadcast to (y, x).
        across: The offsets in columns, likewise.
        nearest: Round the offsets to whole pixels.

    Returns:
        (band, y, x) float32.
    """
    band_count, height, width = values.shape
    values = np.ascontiguousarray(values, np.float32).reshape(band_count, -1)
    for offsets, stride in ((across, 1), (down, width)):
        offsets = np.broadcast_to(np.rint(offsets) if nearest else offsets, (height, width))
        values = _resample_axis(values, offsets.astype(np.float32).ravel(), stride, _TAP_WEIGHTS)
    return values.reshape(band_count, height, width)


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _resample_axis(
    values: np.ndarray, offsets: np.ndarray, stride: int, tap_weights: np.ndarray
) -> np.ndarray:
    """Resample (band, pixel) flattened images along the axis whose pixels are `stride` apart."""
    band_count, pixel_count = values.shape
    resampled = np.empty_like(values)
    tap_stride = np.uint64(stride)
    for pixel in range(pixel_count):
        whole_pixels = int(np.floor(offsets[pixel]))
        fraction = offsets[pixel] - np.float32(whole_pixels)
        phase = np.uint64(fraction * _PHASES + 0.5)
        start = pixel + (whole_pixels + 1 - RADIUS) * stride
        first_tap = np.uint64(min(max(start, 0), pixel_count - 1 - (_TAPS - 1) * stride))
        for band in range(band_count):
            before = values[band, first_tap + np.uint64(RADIUS - 1) * tap_stride]
            total = before
            if phase:
                total = np.float32(0)
                for tap in range(_TAPS):
                    source = first_tap + np.uint64(tap) * tap_stride
                    total += tap_weights[phase, tap] * values[band, source]
            if np.isnan(total):
                after = values[band, first_tap + np.uint64(RADIUS) * tap_stride]
                total = before + fraction * (after - before)
                if np.isnan(total):
                    total = before if fraction < 0.5 else after
            resampled[band, pixel] = total
    return resampled
