"""Statistics of series over time, which an early season or a missed cloud changes little."""

import numpy as np
import torch
from torch import Tensor

_MIN_SLOTS = 6  # with fewer, the series says it all
# How many quantiles to take, evenly spaced from the least to the greatest, for each number of
# intervals into which the year is cut.
_QUANTILES_BY_INTERVALS = {1: 9, 2: 5, 4: 3, 8: 3}


def sort_in_time(values: Tensor) -> Tensor:
    """Sort (sample, slot, band) values along the slots. On a CPU, NumPy does that."""
    if values.is_cuda:
        return values.sort(dim=1).values
    by_band = values.detach().float().mT.numpy().copy()
    by_band.sort()
    return torch.from_numpy(by_band).mT


def with_interval_statistics(values: Tensor) -> Tensor:
    """Return (sample, slot, band) series as (sample, input), followed by their statistics.

    Those are each band's standard deviation, and its quantiles in the whole year, its halves,
    quarters and eighths, after QUANT (Dempster, Schmidt and Webb 2024).
    """
    slot_count = values.shape[1]
    if slot_count < _MIN_SLOTS:
        return values.flatten(1)
    parts = [values, (values - values.mean(dim=1, keepdim=True)).square().mean(1, True).sqrt()]
    for interval_count, quantile_count in _QUANTILES_BY_INTERVALS.items():
        if slot_count < 2 * interval_count:
            break
        for interval in values.tensor_split(interval_count, dim=1):
            ranks = np.linspace(0, interval.shape[1] - 1, quantile_count).round().astype(int)
            parts.append(sort_in_time(interval)[:, ranks])
    return torch.cat(parts, dim=1).flatten(1)
