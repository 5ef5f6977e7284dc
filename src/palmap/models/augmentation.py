"""Random changes to training series that leave their class as it is."""

import torch
from torch import Tensor, nn

from palmap.core.calendar import Calendar
from palmap.models.series import Series
from palmap.models.settings import ModelSettings

_MONTH = 32
_PATTERNS, _NOISE = 2**13, 2**19


class Augmentation(nn.Module):
    """Shifts series in time, hides dates as cloud would, and adds noise.

    These teach a network that neighbouring dates are alike, which holds only if they are close:
    none is hidden where the calendar's step is over a month.

    Fresh random numbers would cost half as much as a training step. So patterns and noise are
    drawn once, and each batch of up to `batch` series takes a random stretch of them.
    """

    source: Tensor
    shown: Tensor
    noise: Tensor

    def __init__(self, settings: ModelSettings, calendar: Calendar, bands: int, batch: int) -> None:
        super().__init__()
        count, slots = _PATTERNS + batch, len(calendar.days)
        source = torch.arange(slots).expand(count, slots)
        reach = settings.shift_days // calendar.step
        hidden = torch.rand(count, slots) < settings.date_dropout * (calendar.step <= _MONTH)
        # A hidden date repeats the last one that shows.
        source = source.masked_fill(hidden, 0).cummax(dim=1).values
        source = (source + torch.randint(-reach, reach + 1, (count, 1))).clamp(0, slots - 1)
        noise = settings.noise * torch.randn(_NOISE + batch * slots * bands)
        for name, pool in (("source", source), ("shown", ~hidden), ("noise", noise)):
            self.register_buffer(name, pool, persistent=False)

    def forward(self, series: Series, rows: Tensor) -> Series:
        """Return changed copies of the series at `rows`, with the axes of `rows` in front."""
        _, slots, bands = series.values.shape
        start = int(torch.randint(_NOISE, ()))
        patterns = slice(start % _PATTERNS, start % _PATTERNS + rows.numel())
        picked = self.source[patterns].add(rows.reshape(-1, 1), alpha=slots).view(-1)
        values = series.values.view(-1, bands).index_select(0, picked).view(-1)
        values += self.noise[start : start + len(values)]
        valid = series.valid.view(-1).index_select(0, picked) & self.shown[patterns].view(-1)
        return Series(values.view(*rows.shape, slots, bands), valid.view(*rows.shape, slots))
