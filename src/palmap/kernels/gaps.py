"""Linear gap filling in time."""

import numpy as np
import torch
from numba import njit, prange
from torch import Tensor

from palmap.kernels import cuda

_CHUNK = 512  # series whose working rows stay in the cache together


def fill_gaps(values: Tensor, days: Tensor, targets: Tensor) -> Tensor:
    """Interpolate each series between its valid observations, as `numpy.interp` does.

    Args:
        values: (time, ...) observations; NaN where invalid.
        days: (time,) strictly ascending times of the observations.
        targets: (slot,) ascending times to interpolate at.

    Returns:
        (slot, ...) float32. The nearest observation is held beyond either end, and a series
        with no valid observation is all NaN.
    """
    days, targets = (axis.to("cpu", torch.float32).contiguous() for axis in (days, targets))
    if days.shape != values.shape[:1]:
        raise ValueError(f"{len(days)} days for {len(values)} observations")
    if (days.diff() <= 0).any() or (targets.diff() < 0).any():
        raise ValueError("days and targets must ascend")
    count = values.shape[1:].numel()
    series = values.detach().to(torch.float32).reshape(len(days), count).contiguous()
    filled = series.new_empty(len(targets), count)
    if cuda.on_gpu(series):
        axes = days.to(series.device), targets.to(series.device)
        sizes = len(days), len(targets), count
        cuda.launch("gaps", "fill_gaps", count, series, *axes, filled, *sizes)
    else:
        _fill(series.numpy(), days.numpy(), targets.numpy(), filled.numpy())
    return filled.view(len(targets), *values.shape[1:])


@njit(cache=True, parallel=True)
def _fill(series: np.ndarray, days: np.ndarray, targets: np.ndarray, filled: np.ndarray) -> None:
    count = series.shape[1]
    for chunk in prange((count + _CHUNK - 1) // _CHUNK):
        start = chunk * _CHUNK
        _fill_chunk(series, days, targets, filled, start, min(start + _CHUNK, count))


@njit(cache=True, inline="always")
def _take_valid(row: np.ndarray, day: float, value: np.ndarray, when: np.ndarray) -> None:
    # Selects, not branches: clouds are unpredictable, and this form vectorises.
    for p in range(len(row)):
        new, old, then = row[p], value[p], when[p]
        value[p] = new if new == new else old
        when[p] = day if new == new else then


@njit(cache=True, error_model="numpy")
def _fill_chunk(
    series: np.ndarray,
    days: np.ndarray,
    targets: np.ndarray,
    filled: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size = stop - start
    value = np.full(size, np.nan, np.float32)
    when = np.zeros(size, np.float32)
    earlier_value = np.empty((len(targets), size), np.float32)
    earlier_when = np.empty((len(targets), size), np.float32)

    t = 0
    for slot in range(len(targets)):
        while t < len(days) and days[t] <= targets[slot]:
            _take_valid(series[t, start:stop], days[t], value, when)
            t += 1
        kept_value, kept_when = earlier_value[slot], earlier_when[slot]
        for p in range(size):
            kept_value[p], kept_when[p] = value[p], when[p]

    value[:] = np.nan
    t = len(days) - 1
    for slot in range(len(targets) - 1, -1, -1):
        target = targets[slot]
        while t >= 0 and days[t] > target:
            _take_valid(series[t, start:stop], days[t], value, when)
            t -= 1
        out, kept_value, kept_when = (
            filled[slot, start:stop],
            earlier_value[slot],
            earlier_when[slot],
        )
        for p in range(size):
            before, after, since = kept_value[p], value[p], kept_when[p]
            between = before + (after - before) * ((target - since) / (when[p] - since))
            held = before if before == before else after
            out[p] = between if between == between else held
