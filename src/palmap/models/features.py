"""From observations to network inputs: gap filling onto the calendar, then normalisation."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from palmap.core.calendar import Calendar
from palmap.core.errors import InputError
from palmap.core.samples import Samples
from palmap.kernels.gaps import fill_gaps

_CLIP = 5.0  # in spreads; keeps a missed cloud from swamping the other dates
_PHYSICAL = 2.0  # reflectances and indices stay below this


class Features(nn.Module):
    """Holds each band's median and spread, and the magnitudes that training saw."""

    centre: Tensor
    spread: Tensor
    magnitude: Tensor

    def __init__(self, bands: Sequence[str], calendar: Calendar) -> None:
        super().__init__()
        self.bands, self.calendar = tuple(bands), calendar
        self.register_buffer("centre", torch.zeros(len(bands)))
        self.register_buffer("spread", torch.ones(len(bands)))
        self.register_buffer("magnitude", torch.ones(2, len(bands)))

    @property
    def size(self) -> int:
        return len(self.calendar.days) * len(self.bands)

    def fit(self, values: np.ndarray) -> None:
        """Measure (day, band, sample) training values."""
        low, centre, high = np.nanpercentile(values, [16, 50, 84], axis=(0, 2))
        spread = np.where(high > low, (high - low) / 2, np.nanstd(values, axis=(0, 2)))
        self.centre.copy_(torch.as_tensor(centre))
        self.spread.copy_(torch.as_tensor(np.where(spread > 0, spread, 1)))
        self.magnitude.copy_(torch.as_tensor(_magnitudes(values)))

    def forward(self, values: Tensor, days: Tensor) -> Tensor:
        """Turn (day, band, pixel) values into (pixel, slot, band); NaN for an unobserved band."""
        filled = fill_gaps(values, days, torch.tensor(self.calendar.days))
        filled.sub_(self.centre[:, None]).div_(self.spread[:, None]).clamp_(-_CLIP, _CLIP)
        return filled.permute(2, 0, 1)

    def of(self, samples: Samples) -> Tensor:
        values = torch.as_tensor(samples.values, device=self.centre.device)
        return self(values, torch.as_tensor(samples.days)).contiguous()

    def check_scale(self, values: np.ndarray, source: object, whole: bool = True) -> None:
        """Refuse (time, band, pixel) values on another scale than training saw.

        Land cover moves a band by a few times; a wrong scale moves it by a power of ten. Water
        is very dark, so values count as too small only if they stand for the `whole` input.
        """
        if np.isnan(values).all(axis=(0, 2)).any():
            return
        typical, high = _magnitudes(values)
        seen_typical, seen_high = self.magnitude.cpu().numpy()
        wrong = typical > np.maximum(4 * seen_high, _PHYSICAL)
        if whole:
            # A model of raw counts meets physical values, or a scale was applied twice.
            wrong |= (high < seen_typical / 100) | (high < seen_typical / 6).all()
        if wrong.any():
            band = int(np.argmax(wrong * seen_typical + wrong))
            found = typical[band] or high[band]
            remedy = "Check that the band is not empty."
            if found and seen_typical[band]:
                factor = 10.0 ** round(np.log10(seen_typical[band] / found))
                remedy = f"Set data.scale={factor:g}, or multiply the data.scale given by that."
            raise InputError(
                f"{source} is on another scale than the model saw: {self.bands[band]} is typically "
                f"{typical[band]:.4g} there, and was {seen_typical[band]:.4g} in training. {remedy}"
            )


def _magnitudes(values: np.ndarray) -> np.ndarray:
    """Return the (2, band) median and 99th percentile of absolute values."""
    return np.asarray(np.nanpercentile(np.abs(values), [50, 99], axis=(0, 2)))
