"""From stored numbers to a network's inputs: scaling, gap filling, clipping and whitening.

Gaps are filled as `numpy.interp` does it: linearly, with the nearest value held beyond either end.
A GPU takes the steps one after another. A CPU takes all of them on a few pixels at a time, which
never leave its cache.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.kernels import cuda
from palmap.kernels.simd.vectors import (
    LANES,
    aligned,
    all_nan,
    clip,
    if_equal,
    if_number,
    load,
    multiply_add,
    prefetch,
    repeat,
    spread,
    store,
    transpose,
)
from palmap.kernels.threads import run_in_parallel

# Pixels that are fetched together, and a row that holds them. A power of two crowds the cache.
_WIDTH, _PITCH = 256, 288
_CLIP = np.float32(5)  # in spreads; keeps a missed cloud from swamping the other dates
_NAN = np.float32(np.nan)


class Preprocessing(NamedTuple):
    """How to treat the observations of one year. All are float32, on the device of those.

    Attributes:
        days: (time,) of the observations, strictly ascending.
        slots: (slot,) the ascending days to interpolate at.
        coding: (time, band, 3) the factor and the offset that normalise a stored number, and the
            number that marks no observation. NaN always does.
        whitening, offset: (band, band) and (band,), applied to the bands of each slot.
    """

    days: Tensor
    slots: Tensor
    coding: Tensor
    whitening: Tensor
    offset: Tensor


def preprocess(
    stored: Tensor, how: Preprocessing, run: slice = slice(None), room: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Prepare a `run` of the pixels of (time, band, pixel) numbers.

    Args:
        room: The values of an earlier run, to write over. Fresh memory is slow to touch.

    Returns:
        (pixel, slot, band) float32, all NaN for a pixel that lacks a band; and (pixel, slot), true
        where a slot is the nearest to a day that is valid in all bands.
    """
    start, stop, _ = run.indices(stored.shape[2])
    if how.coding.shape[:2] != stored.shape[:2] or len(how.days) != len(stored):
        raise ValueError(f"the preparation does not fit {tuple(stored.shape)} observations")
    if (how.days.diff() <= 0).any() or (how.slots.diff() < 0).any():
        raise ValueError("days and slots must ascend")
    nearest = (how.days[:, None] - how.slots).abs().argmin(dim=1)
    if cuda.on_gpu(stored):
        return _in_steps(stored[:, :, run].float(), how, nearest)
    shape = stop - start, len(how.slots), stored.shape[1]
    values = np.empty(shape, np.float32) if room is None else room.numpy()[: shape[0]]
    valid = np.zeros(shape[:2], bool)
    if values.shape != shape or stored.dtype not in (torch.int16, torch.uint16, torch.float32):
        raise ValueError(f"cannot prepare {stored.dtype} in {values.shape} values")
    arrays = (tensor.contiguous().numpy() for tensor in (stored, *how, nearest))
    run_in_parallel(_prepare, stop - start, _WIDTH, start, *arrays, values, valid)
    return torch.from_numpy(values), torch.from_numpy(valid)


def _in_steps(stored: Tensor, how: Preprocessing, nearest: Tensor) -> tuple[Tensor, Tensor]:
    factor, offset, missing = how.coding[:, :, None].unbind(dim=3)
    scaled = torch.addcmul(offset, stored, factor).masked_fill_(stored == missing, torch.nan)
    filled, count = scaled.new_empty(len(how.slots), *scaled.shape[1:]), scaled.shape[1:].numel()
    arrays = scaled.contiguous(), how.days, how.slots, filled
    cuda.launch("gaps", "fill_gaps", count, *arrays, len(how.days), len(how.slots), count)
    filled.clamp_(-float(_CLIP), float(_CLIP))
    with torch.autocast(filled.device.type, enabled=False):
        whitening = how.whitening.expand(len(filled), -1, -1)
        whitened = torch.baddbmm(how.offset[:, None], whitening, filled)
    seen = filled.new_zeros(len(filled), stored.shape[2])
    seen.index_add_(0, nearest, scaled.sum(dim=1).isnan().logical_not_().float())
    return whitened.permute(2, 0, 1).contiguous(), (seen.T > 0).contiguous()


@njit(cache=True, nogil=True, error_model="numpy")
def _prepare(
    first: int,
    last: int,
    skipped: int,
    stored: np.ndarray,
    days: np.ndarray,
    slots: np.ndarray,
    coding: np.ndarray,
    whitening: np.ndarray,
    offset: np.ndarray,
    nearest: np.ndarray,
    values: np.ndarray,
    valid: np.ndarray,
) -> None:
    (times, bands, count), size = stored.shape, len(slots) * stored.shape[1]
    passed = np.searchsorted(days, slots, side="right")  # the days up to each slot
    padded = -(-size // LANES) * LANES
    near, rows = (
        np.zeros((times * bands, _PITCH), stored.dtype),
        stored.reshape(times * bands, count),
    )
    scratch, totals = aligned(2 * (times + 1) * LANES), aligned(times * LANES)
    filled, whitened = aligned((padded + 3 * bands) * LANES), aligned((padded + 3 * bands) * LANES)
    turned = aligned(LANES * LANES)
    seen = aligned(-(-len(slots) // LANES) * LANES * LANES)
    marks = aligned(len(seen))
    for fetched in range(first, last, _WIDTH):
        width = min(_WIDTH, last - fetched)
        _fetch(rows, skipped + fetched, width, near)
        for group in range(0, width, LANES):
            start, pixels = fetched + group, min(LANES, width - group)
            for k in range(0, pixels * size, LANES):
                prefetch(values, start * size + k)
            if not _fill(near, group, days, slots, passed, coding, scratch, totals, filled):
                values[start : start + pixels] = _NAN
                continue
            _whiten(filled, len(slots), whitening, offset, whitened)
            for k in range(0, size, LANES):
                if pixels == LANES <= size:  # the last square overlaps the one before
                    own = min(k, size - LANES)
                    transpose(whitened, own * LANES, values, start * size + own, size)
                    continue
                transpose(whitened, k * LANES, turned, 0, LANES)
                for p in range(pixels):
                    for own in range(k, min(k + LANES, size)):
                        values[start + p, own // bands, own % bands] = turned[p * LANES + own - k]
            _mark(totals, nearest, seen, marks, valid[start : start + pixels])


@njit(cache=True)
def _mark(
    totals: np.ndarray, nearest: np.ndarray, seen: np.ndarray, marks: np.ndarray, valid: np.ndarray
) -> None:
    """Mark the slots nearest to the times at which a pixel's bands have a sum."""
    seen[:] = 0
    for t in range(len(nearest)):
        at = nearest[t] * LANES
        store(seen, at, load(seen, at) + if_number(load(totals, t * LANES), spread(1), spread(0)))
    pitch = len(seen) // LANES
    for k in range(0, pitch, LANES):
        transpose(seen, k * LANES, marks, k, pitch)
    for p in range(len(valid)):
        row, mark = valid[p], marks[p * pitch :]
        for slot in range(len(row)):
            row[slot] = mark[slot] > 0


@njit(cache=True)
def _fetch(rows: np.ndarray, start: int, width: int, near: np.ndarray) -> None:
    for row in range(len(rows)):
        for p in range(0, width, 64 // rows.itemsize):
            prefetch(rows, (row + 2) * rows.shape[1] + start + p)
        for p in range(width):
            near[row, p] = rows[row, np.uint64(start + p)]


@njit(cache=True, error_model="numpy")
def _fill(
    near: np.ndarray,
    group: int,
    days: np.ndarray,
    slots: np.ndarray,
    passed: np.ndarray,
    coding: np.ndarray,
    scratch: np.ndarray,
    totals: np.ndarray,
    filled: np.ndarray,
) -> bool:
    """Fill the gaps of sixteen pixels, and sum their bands. Return False for open sea."""
    (times, bands, _), nothing = coding.shape, spread(_NAN)
    least, most = spread(-_CLIP), spread(_CLIP)
    totals[:] = 0
    # The scratch gets the last value, and its day, after no time, one time, and so on.
    scratch[: 2 * LANES] = _NAN
    for band in range(bands):
        value, when = nothing, nothing
        for t in range(times):
            layer, at = t * bands + band, 2 * (t + 1) * LANES
            number = load(near, layer * _PITCH + group)
            own = multiply_add(number, repeat(coding, 3 * layer), repeat(coding, 3 * layer + 1))
            own = if_equal(number, repeat(coding, 3 * layer + 2), nothing, own)
            value, when = if_number(own, own, value), if_number(own, repeat(days, t), when)
            store(scratch, at, value)
            store(scratch, at + LANES, when)
            store(totals, t * LANES, own + load(totals, t * LANES))
        if all_nan(value):
            return False
        after, until, t = value, spread(np.inf), times  # the last holds to the end of the year
        for slot in range(len(slots) - 1, -1, -1):
            while t > passed[np.uint64(slot)]:
                value, when = load(scratch, 2 * t * LANES), load(scratch, (2 * t + 1) * LANES)
                t -= 1
                day = repeat(days, t)
                after, until = if_equal(when, day, value, after), if_equal(when, day, day, until)
            before, since = load(scratch, 2 * t * LANES), load(scratch, (2 * t + 1) * LANES)
            between = multiply_add(
                after - before, (repeat(slots, slot) - since) / (until - since), before
            )
            store(
                filled,
                (slot * bands + band) * LANES,
                clip(if_number(before, between, after), least, most),
            )
    return True


@njit(cache=True)
def _whiten(
    filled: np.ndarray, slots: int, whitening: np.ndarray, offset: np.ndarray, whitened: np.ndarray
) -> None:
    """Take four slots at a time, so that no sum waits for itself. The arrays have room for that."""
    bands = len(offset)
    step = bands * LANES
    for slot in range(0, slots, 4):
        for band in range(bands):
            a = b = c = d = repeat(offset, band)
            for k in range(bands):
                weight, at = repeat(whitening, band * bands + k), slot * step + k * LANES
                a = multiply_add(weight, load(filled, at), a)
                b = multiply_add(weight, load(filled, at + step), b)
                c = multiply_add(weight, load(filled, at + 2 * step), c)
                d = multiply_add(weight, load(filled, at + 3 * step), d)
            at = slot * step + band * LANES
            store(whitened, at, a)
            store(whitened, at + step, b)
            store(whitened, at + 2 * step, c)
            store(whitened, at + 3 * step, d)
