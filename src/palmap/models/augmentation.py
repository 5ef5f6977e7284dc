"""Random changes to training series that leave their class as it is."""

import torch
from torch import Tensor, nn

from palmap.core.calendar import Calendar
from palmap.models.series import Series
from palmap.models.settings import ModelSettings

_MAX_DROPOUT_STEP_DAYS = 32
# The offsets at which a batch can start, in the pool of patterns and in that of noise.
_PATTERN_OFFSETS = 2**13
_NOISE_OFFSETS = 2**19


class Augmentation(nn.Module):
    """Shifts series in time, hides dates as cloud would, and adds noise.

    These teach a network that neighbouring dates are alike, which holds only if they are close:
    none is hidden where the calendar's step is over a month.

    Fresh random numbers would cost half as much as a training step. So patterns and noise are
    drawn once, and each batch takes a random stretch of them.

    Args:
        settings: Gives `noise`, `date_dropout` and `shift_days`.
        calendar: The days of the series' slots.
        band_count: The number of bands.
        max_batch_size: The most series in one call, over all members.

    Attributes:
        source_slots: (pattern, slot) the slot from which each slot takes its values.
        is_visible: (pattern, slot) false for a hidden date.
        noise: A flat pool of Gaussian noise.
    """

    source_slots: Tensor
    is_visible: Tensor
    noise: Tensor

    def __init__(
        self, settings: ModelSettings, calendar: Calendar, band_count: int, max_batch_size: int
    ) -> None:
        super().__init__()
        pattern_count = _PATTERN_OFFSETS + max_batch_size
        slot_count = len(calendar.days)

        dropout = settings.date_dropout if calendar.step <= _MAX_DROPOUT_STEP_DAYS else 0
        is_hidden = torch.rand(pattern_count, slot_count) < dropout
        # A hidden date repeats the last one that shows.
        source_slots = torch.arange(slot_count).expand(pattern_count, slot_count)
        source_slots = source_slots.masked_fill(is_hidden, 0).cummax(dim=1).values

        max_shift = settings.shift_days // calendar.step
        shifts = torch.randint(-max_shift, max_shift + 1, (pattern_count, 1))
        source_slots = (source_slots + shifts).clamp(0, slot_count - 1)

        noise_count = _NOISE_OFFSETS + max_batch_size * slot_count * band_count
        self.register_buffer("source_slots", source_slots, persistent=False)
        self.register_buffer("is_visible", ~is_hidden, persistent=False)
        self.register_buffer("noise", settings.noise * torch.randn(noise_count), persistent=False)

    def forward(self, series: Series, rows: Tensor) -> Series:
        """Return changed copies of the series at `rows`, with the axes of `rows` in front."""
        _, slot_count, band_count = series.values.shape
        noise_start = int(torch.randint(_NOISE_OFFSETS, ()))
        pattern_start = noise_start % _PATTERN_OFFSETS
        patterns = slice(pattern_start, pattern_start + rows.numel())
        # One look-up in the flattened (sample, slot) axes picks the samples and moves their dates.
        sources = self.source_slots[patterns].add(rows.reshape(-1, 1), alpha=slot_count).view(-1)
        values = series.values.view(-1, band_count).index_select(0, sources).view(-1)
        values += self.noise[noise_start : noise_start + len(values)]
        valid = series.valid.view(-1).index_select(0, sources) & self.is_visible[patterns].view(-1)
        return Series(
            values.view(*rows.shape, slot_count, band_count), valid.view(*rows.shape, slot_count)
        )
