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
        batch_size: The series that are changed at once, over all members. More go in pieces.

    Attributes:
        source_slots: (pattern, slot) the slot from which each slot takes its values.
        is_visible: (pattern, slot) false for a hidden date.
        noise: A flat pool of Gaussian noise.
    """

    source_slots: Tensor
    is_visible: Tensor
    noise: Tensor

    def __init__(
        self, settings: ModelSettings, calendar: Calendar, band_count: int, batch_size: int = 4096
    ) -> None:
        super().__init__()
        self.batch_size = batch_size
        pattern_count = _PATTERN_OFFSETS + batch_size
        slot_count = len(calendar.days)

        dropout = settings.date_dropout if calendar.step <= _MAX_DROPOUT_STEP_DAYS else 0
        is_hidden = torch.rand(pattern_count, slot_count) < dropout
        # A hidden date repeats the last one that shows.
        source_slots = torch.arange(slot_count).expand(pattern_count, slot_count)
        source_slots = source_slots.masked_fill(is_hidden, 0).cummax(dim=1).values

        max_shift = settings.shift_days // calendar.step
        shifts = torch.randint(-max_shift, max_shift + 1, (pattern_count, 1))
        source_slots = (source_slots + shifts).clamp(0, slot_count - 1)

        noise_count = _NOISE_OFFSETS + batch_size * slot_count * band_count
        self.register_buffer("source_slots", source_slots, persistent=False)
        self.register_buffer("is_visible", ~is_hidden, persistent=False)
        self.register_buffer("noise", settings.noise * torch.randn(noise_count), persistent=False)

    def forward(self, series: Series) -> Series:
        """Return changed copies of the series, which may have a leading axis of members."""
        flat = Series(series.values.flatten(0, -3), series.valid.flatten(0, -2))
        starts = range(0, max(len(flat), 1), self.batch_size)
        pieces = [self._change(flat[start : start + self.batch_size]) for start in starts]
        values, valid = pieces[0] if len(pieces) == 1 else map(torch.cat, zip(*pieces, strict=True))
        return Series(values.view_as(series.values), valid.view_as(series.valid))

    def _change(self, series: Series) -> tuple[Tensor, Tensor]:
        """Return the changed values and their mask, both flat."""
        sample_count, slot_count, band_count = series.values.shape
        noise_start = int(torch.randint(_NOISE_OFFSETS, ()))
        pattern_start = noise_start % _PATTERN_OFFSETS
        patterns = slice(pattern_start, pattern_start + sample_count)
        # One look-up in the flattened (sample, slot) axes moves the dates of all samples.
        rows = torch.arange(sample_count, device=series.values.device)
        sources = self.source_slots[patterns].add(rows[:, None], alpha=slot_count).view(-1)
        values = series.values.reshape(-1, band_count).index_select(0, sources).view(-1)
        values += self.noise[noise_start : noise_start + len(values)]
        valid = series.valid.reshape(-1).index_select(0, sources)
        return values, valid & self.is_visible[patterns].view(-1)
