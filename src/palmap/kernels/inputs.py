"""From stored numbers to a network's inputs: scaling, gap filling, clipping and whitening.

Gaps are filled as `numpy.interp` does it: linearly, with the nearest value held beyond either end.
A GPU takes the steps one after another, in torch and gaps.cu. A CPU takes all of them at once, in
`simd.preprocessing`.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from palmap.kernels import cuda
from palmap.kernels.simd.preprocessing import CHUNK_PIXELS, CLIP_LIMIT, preprocess_pixels
from palmap.kernels.threads import run_in_parallel

_STORED_DTYPES = (torch.int16, torch.uint16, torch.float32)


class Preprocessing(NamedTuple):
    """The parameters that turn one year's stored numbers into a network's inputs.

    All are float32, on the device of the stored numbers.

    Attributes:
        days: (time,) the days of the observations, strictly ascending.
        slots: (slot,) the days to interpolate at, ascending.
        coding: (time, band, 3) the scale and the offset that normalise a stored number, and the
            number that marks a gap. NaN always marks one.
        whitening: (band, band), multiplied with the bands of each slot.
        offset: (band,), added after that.
    """

    days: Tensor
    slots: Tensor
    coding: Tensor
    whitening: Tensor
    offset: Tensor


def preprocess(
    stored: Tensor,
    preprocessing: Preprocessing,
    pixels: slice = slice(None),
    buffer: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return some pixels' normalised, gap-filled and whitened series, with their validity mask.

    Args:
        stored: (time, band, pixel) int16, uint16 or float32.
        preprocessing: The parameters for these dates and bands.
        pixels: The consecutive pixels to prepare.
        buffer: The values that an earlier call returned, for at least as many pixels. A CPU writes
            over them, because fresh memory is slow to touch.

    Returns:
        The (pixel, slot, band) float32 values, all NaN for a pixel that never has one of the bands;
        and a (pixel, slot) mask of the slots that are nearest to a day with all bands valid.
    """
    days = preprocessing.days
    slots = preprocessing.slots
    if preprocessing.coding.shape[:2] != stored.shape[:2] or len(days) != len(stored):
        raise ValueError(f"the preparation does not fit {tuple(stored.shape)} observations")
    if (days.diff() <= 0).any() or (slots.diff() < 0).any():
        raise ValueError("days and slots must ascend")
    nearest_slot = (days[:, None] - slots).abs().argmin(dim=1)
    if cuda.on_gpu(stored):
        return _preprocess_on_gpu(stored[:, :, pixels].float(), preprocessing, nearest_slot)
    return _preprocess_on_cpu(stored, preprocessing, nearest_slot, pixels, buffer)


def _preprocess_on_cpu(
    stored: Tensor,
    preprocessing: Preprocessing,
    nearest_slot: Tensor,
    pixels: slice,
    buffer: Tensor | None,
) -> tuple[Tensor, Tensor]:
    first_pixel, stop, _ = pixels.indices(stored.shape[2])
    pixel_count = stop - first_pixel
    shape = (pixel_count, len(preprocessing.slots), stored.shape[1])
    values = np.empty(shape, np.float32) if buffer is None else buffer.numpy()[:pixel_count]
    valid = np.zeros(shape[:2], bool)
    if values.shape != shape or stored.dtype not in _STORED_DTYPES:
        raise ValueError(f"cannot prepare {stored.dtype} in {values.shape} values")
    # The kernel takes the fields of `Preprocessing` in their order.
    arrays = [tensor.contiguous().numpy() for tensor in (stored, *preprocessing, nearest_slot)]
    run_in_parallel(
        preprocess_pixels, pixel_count, CHUNK_PIXELS, first_pixel, *arrays, values, valid
    )
    return torch.from_numpy(values), torch.from_numpy(valid)


def _preprocess_on_gpu(
    stored: Tensor, preprocessing: Preprocessing, nearest_slot: Tensor
) -> tuple[Tensor, Tensor]:
    times, bands, pixels = stored.shape
    slots = len(preprocessing.slots)
    scale, offset, missing = preprocessing.coding[:, :, None].unbind(dim=3)
    scaled = torch.addcmul(offset, stored, scale).masked_fill_(stored == missing, torch.nan)

    filled = scaled.new_empty(slots, bands, pixels)
    series_count = bands * pixels
    tensors = (scaled.contiguous(), preprocessing.days, preprocessing.slots, filled)
    cuda.launch("gaps", "fill_gaps", series_count, *tensors, times, slots, series_count)
    filled.clamp_(-float(CLIP_LIMIT), float(CLIP_LIMIT))

    with torch.autocast(filled.device.type, enabled=False):
        whitening = preprocessing.whitening.expand(slots, -1, -1)
        whitened = torch.baddbmm(preprocessing.offset[:, None], whitening, filled)

    valid_days = filled.new_zeros(slots, pixels)
    valid_days.index_add_(0, nearest_slot, scaled.sum(dim=1).isnan().logical_not_().float())
    return whitened.permute(2, 0, 1).contiguous(), (valid_days.T > 0).contiguous()
