"""Random changes to training series that leave their class as it is."""

import torch
from torch import Tensor

from palmap.models.settings import ModelSettings

_MONTH = 32


def augment(series: Tensor, settings: ModelSettings, step_days: int) -> Tensor:
    """Shift (sample, slot, band) series in time, hide dates as cloud would, and add noise.

    A dense network knows nothing of time. These teach it that neighbouring dates are alike,
    which holds only if they are close: none is hidden where `step_days` is over a month.
    """
    count, slots, _ = series.shape
    source = torch.arange(slots, device=series.device).expand(count, slots)
    if settings.date_dropout and step_days <= _MONTH:
        # A hidden date repeats the last one that shows.
        hidden = torch.rand(count, slots, device=series.device) < settings.date_dropout
        source = source.masked_fill(hidden, 0).cummax(dim=1).values
    if reach := settings.shift_days // step_days:
        shift = torch.randint(-reach, reach + 1, (count, 1), device=series.device)
        source = (source + shift).clamp(0, slots - 1)
    series = series.gather(1, source[:, :, None].expand_as(series))
    return series + settings.noise * torch.randn_like(series) if settings.noise else series
