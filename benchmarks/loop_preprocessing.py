"""The input kernel in plain Numba loops, as the peer of its explicit vectors."""

import numpy as np
from numba import njit

from palmap.kernels.simd.preprocessing import CLIP_LIMIT

WIDTH = 256  # pixels that are taken together: fewer are slower, and more are no faster
NAN = np.float32(np.nan)

kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})


@kernel
def preprocess_in_loops(
    first,
    last,
    pixel_offset,
    stored,
    days,
    slots,
    coding,
    whitening,
    offset,
    nearest_slot,
    values,
    valid,
):
    """Do the work of `preprocess_pixels` in loops over pixels, which LLVM vectorises by itself."""
    times, bands, _ = stored.shape
    days_passed = np.searchsorted(days, slots, side="right")
    latest = np.full((times + 1, WIDTH), NAN)
    latest_day = np.full((times + 1, WIDTH), NAN)
    complete = np.empty((times, WIDTH), np.bool_)
    filled = np.empty((bands, len(slots), WIDTH), np.float32)
    whitened = np.empty((len(slots) * bands, WIDTH + 8), np.float32)  # 2**n crowds the cache
    rows = values.reshape(len(values), -1)
    for start in range(first, last, WIDTH):
        width = min(WIDTH, last - start)
        complete[:] = True
        for band in range(bands):
            for time in range(times):
                numbers = stored[time, band, pixel_offset + start : pixel_offset + start + width]
                carry_forward(
                    numbers, coding[time, band], days[time], time, latest, latest_day, complete
                )
            interpolate(latest, latest_day, days, slots, days_passed, width, filled[band])
        whiten(filled, whitening, offset, width, whitened)
        transpose(whitened, rows[start : start + width])
        mark_valid_slots(complete, nearest_slot, valid[start : start + width])


@kernel
def carry_forward(numbers, coding, day, time, latest, latest_day, complete):
    """Note each pixel's latest observation up to time `time`, and its day."""
    factor, offset, missing = coding
    for pixel in range(len(numbers)):
        number = np.float32(numbers[pixel])
        earlier, earlier_day = latest[time, pixel], latest_day[time, pixel]
        value = number * factor + offset
        observed = (number != missing) & (value == value)
        latest[time + 1, pixel] = value if observed else earlier
        latest_day[time + 1, pixel] = day if observed else earlier_day
        complete[time, pixel] &= observed


@kernel
def interpolate(latest, latest_day, days, slots, days_passed, width, filled):
    """Go back through the year, keeping each pixel's next observation and its day."""
    time = len(days)
    following = latest[time].copy()
    following_day = np.full(width, np.float32(np.inf))
    for slot in range(len(slots) - 1, -1, -1):
        while time > days_passed[slot]:
            day = days[time - 1]
            for pixel in range(width):
                value, after, until = latest[time, pixel], following[pixel], following_day[pixel]
                observed = latest_day[time, pixel] == day
                following[pixel] = value if observed else after
                following_day[pixel] = day if observed else until
            time -= 1
        day = slots[slot]
        for pixel in range(width):
            before, since, after = latest[time, pixel], latest_day[time, pixel], following[pixel]
            between = before + (after - before) * ((day - since) / (following_day[pixel] - since))
            value = between if before == before else after
            value = -CLIP_LIMIT if value < -CLIP_LIMIT else value
            filled[slot, pixel] = CLIP_LIMIT if value > CLIP_LIMIT else value


@kernel
def whiten(filled, whitening, offset, width, whitened):
    bands, slots, _ = filled.shape
    for slot in range(slots):
        for band in range(bands):
            sums = whitened[slot * bands + band]
            sums[:] = offset[band]
            for source_band in range(bands):
                weight = whitening[band, source_band]
                for pixel in range(width):
                    sums[pixel] += weight * filled[source_band, slot, pixel]


@kernel
def transpose(columns, rows):
    for pixel in range(len(rows)):
        for column in range(rows.shape[1]):
            rows[pixel, column] = columns[column, pixel]


@kernel
def mark_valid_slots(complete, nearest_slot, valid):
    for time in range(len(nearest_slot)):
        slot = np.uint64(nearest_slot[time])
        for pixel in range(len(valid)):
            valid[pixel, slot] |= complete[time, pixel]
