"""The CPU side of `kernels.inputs`: all its steps on a few pixels at a time, inside the cache.

A group is LANES neighbouring pixels, one in each lane of a vector. Its scratch arrays are flat
float32, and their shapes below say how they are indexed: vector i of a (n, LANES) array starts at
position i * LANES.
"""

import numpy as np
from numba import njit

from palmap.kernels.simd.instructions import LANES
from palmap.kernels.simd.vectors import (
    aligned_zeros,
    all_nan,
    broadcast,
    clip,
    if_equal,
    if_number,
    load,
    load_broadcast,
    multiply_add,
    prefetch,
    store,
    transpose,
)

CHUNK_PIXELS = 256  # that are fetched from memory together
CLIP_LIMIT = np.float32(5)  # of normalised values; keeps a missed cloud from swamping other dates
_CHUNK_STRIDE = 288  # between the layers of a chunk; a power of two would crowd the cache
_CACHE_LINE_BYTES = 64
_NAN = np.float32(np.nan)


@njit(cache=True, nogil=True, error_model="numpy")
def preprocess_pixels(
    first: int,
    last: int,
    pixel_offset: int,
    stored: np.ndarray,
    days: np.ndarray,
    slots: np.ndarray,
    coding: np.ndarray,
    whitening: np.ndarray,
    offset: np.ndarray,
    nearest_slot: np.ndarray,
    values: np.ndarray,
    valid: np.ndarray,
) -> None:
    """Scale, gap-fill, clip and whiten a range of pixels. All arrays are contiguous.

    Args:
        first, last: The range of pixels, in `values`.
        pixel_offset: The pixel of `stored` that is the first of `values`.
        stored: (time, band, stored pixel) int16, uint16 or float32.
        days: (time,) float32, strictly ascending.
        slots: (slot,) float32, the ascending days to interpolate at.
        coding: (time, band, 3) float32 scale, offset and missing number.
        whitening: (band, band) float32.
        offset: (band,) float32, added after whitening.
        nearest_slot: (time,) int64.
        values: (pixel, slot, band) float32, written.
        valid: (pixel, slot) bool, all false at first; written.
    """
    times, bands, stored_pixels = stored.shape
    features = len(slots) * bands
    times_up_to_slot = np.searchsorted(days, slots, side="right")
    layers = stored.reshape(times * bands, stored_pixels)

    chunk = np.zeros((times * bands, _CHUNK_STRIDE), stored.dtype)
    latest = aligned_zeros(2 * (times + 1) * LANES)
    band_sums = aligned_zeros(times * LANES)
    # `transpose` reads whole squares, and `_whiten` goes up to three slots past the last.
    padded_features = -(-features // LANES) * LANES + 3 * bands
    filled = aligned_zeros(padded_features * LANES)
    whitened = aligned_zeros(padded_features * LANES)
    square = aligned_zeros(LANES * LANES)
    padded_slots = -(-len(slots) // LANES) * LANES
    counts_by_slot = aligned_zeros(padded_slots * LANES)
    counts_by_pixel = aligned_zeros(LANES * padded_slots)

    for chunk_start in range(first, last, CHUNK_PIXELS):
        chunk_pixels = min(CHUNK_PIXELS, last - chunk_start)
        _fetch_chunk(layers, pixel_offset + chunk_start, chunk_pixels, chunk)
        for group_offset in range(0, chunk_pixels, LANES):
            start = chunk_start + group_offset
            pixels = min(LANES, chunk_pixels - group_offset)
            for i in range(0, pixels * features, LANES):
                prefetch(values, start * features + i)

            has_observations = _scale_and_fill(
                chunk,
                group_offset,
                days,
                slots,
                times_up_to_slot,
                coding,
                latest,
                band_sums,
                filled,
            )
            if not has_observations:
                values[start : start + pixels] = _NAN
                continue
            _whiten(filled, len(slots), whitening, offset, whitened)

            # Turn (feature, pixel) into (pixel, feature), a square at a time.
            for first_feature in range(0, features, LANES):
                if pixels == LANES <= features:  # the last square overlaps the one before
                    corner = min(first_feature, features - LANES)
                    transpose(whitened, corner * LANES, values, start * features + corner, features)
                    continue
                transpose(whitened, first_feature * LANES, square, 0, LANES)
                for p in range(pixels):
                    for feature in range(first_feature, min(first_feature + LANES, features)):
                        in_square = p * LANES + feature - first_feature
                        values[start + p, feature // bands, feature % bands] = square[in_square]

            group_valid = valid[start : start + pixels]
            _mark_valid_slots(band_sums, nearest_slot, counts_by_slot, counts_by_pixel, group_valid)


@njit(cache=True)
def _fetch_chunk(layers: np.ndarray, start: int, pixels: int, chunk: np.ndarray) -> None:
    """Copy some pixels of every layer close together, while prefetching two layers ahead.

    Args:
        layers: (time * band, stored pixel) stored numbers.
        start, pixels: The first pixel to copy, and their number.
        chunk: (time * band, _CHUNK_STRIDE) of the same type, written.
    """
    for layer in range(len(layers)):
        for p in range(0, pixels, _CACHE_LINE_BYTES // layers.itemsize):
            prefetch(layers, (layer + 2) * layers.shape[1] + start + p)
        for p in range(pixels):
            chunk[layer, p] = layers[layer, np.uint64(start + p)]


@njit(cache=True, error_model="numpy")
def _scale_and_fill(
    chunk: np.ndarray,
    group_offset: int,
    days: np.ndarray,
    slots: np.ndarray,
    times_up_to_slot: np.ndarray,
    coding: np.ndarray,
    latest: np.ndarray,
    band_sums: np.ndarray,
    filled: np.ndarray,
) -> bool:
    """Scale a group's numbers, interpolate them at the slots, and clip them.

    Args:
        chunk: (time * band, _CHUNK_STRIDE) stored numbers.
        group_offset: The group's first pixel in the chunk.
        days, slots, coding: As in `preprocess_pixels`.
        times_up_to_slot: (slot,) int64, the number of `days` up to and including each slot's day.
        latest: (time + 1, 2, LANES) scratch. Entry t gets the latest valid value among the first t
            times, and its day.
        band_sums: (time, LANES), written: the sum of the scaled bands, so NaN if any is missing.
        filled: (slot, band, LANES), written.

    Returns:
        False, with the work left undone, if no pixel ever has one of the bands, as on open sea.
    """
    times, bands, _ = coding.shape
    nan = broadcast(_NAN)
    lower_limit = broadcast(-CLIP_LIMIT)
    upper_limit = broadcast(CLIP_LIMIT)
    band_sums[:] = 0
    latest[: 2 * LANES] = _NAN
    for band in range(bands):
        # Forward in time: scale, and record the latest observation.
        latest_value = nan
        latest_day = nan
        for time in range(times):
            layer = time * bands + band
            number = load(chunk, layer * _CHUNK_STRIDE + group_offset)
            scale = load_broadcast(coding, 3 * layer)
            offset = load_broadcast(coding, 3 * layer + 1)
            scaled = multiply_add(number, scale, offset)
            missing = load_broadcast(coding, 3 * layer + 2)
            scaled = if_equal(number, missing, nan, scaled)
            latest_value = if_number(scaled, scaled, latest_value)
            latest_day = if_number(scaled, load_broadcast(days, time), latest_day)
            entry = 2 * (time + 1) * LANES
            store(latest, entry, latest_value)
            store(latest, entry + LANES, latest_day)
            store(band_sums, time * LANES, scaled + load(band_sums, time * LANES))
        if all_nan(latest_value):
            return False

        # Backward in time: track the observation after each slot, and interpolate.
        after = latest_value
        day_after = broadcast(np.inf)  # the last observation holds to the end of the year
        time = times
        for slot in range(len(slots) - 1, -1, -1):
            while time > times_up_to_slot[np.uint64(slot)]:
                latest_value = load(latest, 2 * time * LANES)
                latest_day = load(latest, (2 * time + 1) * LANES)
                time -= 1
                day = load_broadcast(days, time)
                # A pixel was observed on this day if that is the day of its latest observation.
                after = if_equal(latest_day, day, latest_value, after)
                day_after = if_equal(latest_day, day, day, day_after)
            before = load(latest, 2 * time * LANES)
            day_before = load(latest, (2 * time + 1) * LANES)
            fraction = (load_broadcast(slots, slot) - day_before) / (day_after - day_before)
            between = multiply_add(after - before, fraction, before)
            interpolated = if_number(before, between, after)
            clipped = clip(interpolated, lower_limit, upper_limit)
            store(filled, (slot * bands + band) * LANES, clipped)
    return True


@njit(cache=True)
def _whiten(
    filled: np.ndarray, slots: int, whitening: np.ndarray, offset: np.ndarray, whitened: np.ndarray
) -> None:
    """Whiten the bands of each slot. Four slots go at a time, so that no sum waits for itself.

    Args:
        filled: (slot + 3, band, LANES).
        slots: The number of slots.
        whitening, offset: As in `preprocess_pixels`.
        whitened: (slot + 3, band, LANES), written.
    """
    bands = len(offset)
    slot_stride = bands * LANES
    for slot in range(0, slots, 4):
        for band in range(bands):
            sum_0 = sum_1 = sum_2 = sum_3 = load_broadcast(offset, band)
            for input_band in range(bands):
                weight = load_broadcast(whitening, band * bands + input_band)
                source = slot * slot_stride + input_band * LANES
                sum_0 = multiply_add(weight, load(filled, source), sum_0)
                sum_1 = multiply_add(weight, load(filled, source + slot_stride), sum_1)
                sum_2 = multiply_add(weight, load(filled, source + 2 * slot_stride), sum_2)
                sum_3 = multiply_add(weight, load(filled, source + 3 * slot_stride), sum_3)
            target = slot * slot_stride + band * LANES
            store(whitened, target, sum_0)
            store(whitened, target + slot_stride, sum_1)
            store(whitened, target + 2 * slot_stride, sum_2)
            store(whitened, target + 3 * slot_stride, sum_3)


@njit(cache=True)
def _mark_valid_slots(
    band_sums: np.ndarray,
    nearest_slot: np.ndarray,
    counts_by_slot: np.ndarray,
    counts_by_pixel: np.ndarray,
    valid: np.ndarray,
) -> None:
    """Mark the slots that are nearest to a time at which a pixel has all its bands.

    Args:
        band_sums: (time, LANES), NaN where a band is missing.
        nearest_slot: (time,) int64.
        counts_by_slot: (padded slot, LANES) scratch, for the number of such times.
        counts_by_pixel: (LANES, padded slot) scratch, for its transpose.
        valid: (group pixel, slot) bool, written.
    """
    counts_by_slot[:] = 0
    for time in range(len(nearest_slot)):
        position = nearest_slot[time] * LANES
        is_valid = if_number(load(band_sums, time * LANES), broadcast(1), broadcast(0))
        store(counts_by_slot, position, load(counts_by_slot, position) + is_valid)
    padded_slots = len(counts_by_slot) // LANES
    for first_slot in range(0, padded_slots, LANES):
        transpose(counts_by_slot, first_slot * LANES, counts_by_pixel, first_slot, padded_slots)
    for p in range(len(valid)):
        pixel_valid = valid[p]
        counts = counts_by_pixel[p * padded_slots :]
        for slot in range(len(pixel_valid)):
            pixel_valid[slot] = counts[slot] > 0
