"""From observations to network inputs: gap filling onto the calendar, then normalisation."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from palmap.core.calendar import Calendar
from palmap.core.errors import InputError
from palmap.core.samples import Samples
from palmap.data.bands import MAX_PHYSICAL_VALUE
from palmap.kernels.inputs import Preprocessing, preprocess
from palmap.models.series import Series

_CHUNK = 2048
_LEAST_VARIANCE = 0.02  # keeps whitening from blowing up a contrast that is only noise


class Preprocessor(nn.Module):
    """Scales each band by its median and spread, then whitens the bands.

    Bands are strongly correlated, and plantation differs from forest in the small contrasts
    between them. Whitening brings those out, and suits a Gaussian RBM, whose visible units are
    independent with unit variance. `magnitude` records the scale that training saw.
    """

    centre: Tensor
    spread: Tensor
    whitening: Tensor
    offset: Tensor
    magnitude: Tensor

    def __init__(self, bands: Sequence[str], calendar: Calendar) -> None:
        super().__init__()
        self.bands, self.calendar = tuple(bands), calendar
        self.checks_scale = True
        self.register_buffer("centre", torch.zeros(len(bands)))
        self.register_buffer("spread", torch.ones(len(bands)))
        self.register_buffer("whitening", torch.eye(len(bands)))
        self.register_buffer("offset", torch.zeros(len(bands)))
        self.register_buffer("magnitude", torch.ones(2, len(bands)))

    @property
    def sample_bytes(self) -> int:
        """The memory that one sample takes as a network's input."""
        return len(self.calendar.days) * (4 * len(self.bands) + 1)

    def fit(self, samples: Samples, whiten: bool) -> None:
        """Measure observed training samples. Call it once."""
        values = samples.values
        low, centre, high = np.nanpercentile(values, [16, 50, 84], axis=(0, 2))
        spread = np.where(high > low, (high - low) / 2, np.nanstd(values, axis=(0, 2)))
        self.centre.copy_(torch.as_tensor(centre))
        self.spread.copy_(torch.as_tensor(np.where(spread > 0, spread, 1)))
        self.magnitude.copy_(torch.as_tensor(_magnitudes(values)))
        if whiten:
            scaled = self.series_of(samples).values.flatten(0, 1).double()
            variances, axes = torch.linalg.eigh(torch.atleast_2d(scaled.T.cov()))
            self.whitening.copy_(axes * (variances + _LEAST_VARIANCE).rsqrt() @ axes.T)
            self.offset.copy_(-self.whitening @ scaled.mean(dim=0).float())

    def forward(self, values: Tensor, days: Tensor) -> Series:
        """Turn (day, band, pixel) observations into series; NaN if a band is unobserved."""
        return Series(*preprocess(values.float(), self.preprocessing(days)))

    def preprocessing(self, days: Tensor, coding: Tensor | None = None) -> Preprocessing:
        """Say how to prepare physical values, or numbers that are stored with a `coding`.

        Args:
            coding: (day, band, 3) the scale, the offset, and the number of a missing value.
        """
        coding = torch.tensor([1, 0, torch.nan]) if coding is None else coding
        scale, offset, missing = (
            coding.to(self.centre).expand(len(days), len(self.bands), 3).unbind(2)
        )
        normalising = torch.stack(
            [scale / self.spread, (offset - self.centre) / self.spread, missing], 2
        )
        axes = days.to(self.centre), torch.tensor(self.calendar.days).to(self.centre)
        return Preprocessing(*axes, normalising, self.whitening, self.offset)

    def series_of(self, samples: Samples, which: np.ndarray | None = None) -> Series:
        """Return the series of all samples, or of those at the positions `which`."""
        device, days = self.centre.device, torch.tensor(samples.days)
        which = np.arange(len(samples)) if which is None else which
        shape = len(which), len(self.calendar.days), len(self.bands)
        values = torch.empty(shape, device=device)
        valid = torch.empty(shape[:2], dtype=torch.bool, device=device)
        for start in range(0, len(which), _CHUNK):
            run = slice(start, start + _CHUNK)
            part = self(torch.as_tensor(samples.read(which[run]), device=device), days)
            values[run], valid[run] = part.values, part.valid
        return Series(values, valid)

    def check_scale(self, values: np.ndarray, source: object, whole: bool = True) -> None:
        """Refuse (time, band, pixel) values on another scale than training saw.

        Land cover moves a band by a few times; a wrong scale moves it by a power of ten. Water
        is very dark, so values count as too small only if they stand for the `whole` input.
        """
        if not self.checks_scale or np.isnan(values).all(axis=(0, 2)).any():
            return
        typical, high = _magnitudes(values)
        seen_typical, seen_high = self.magnitude.cpu().numpy()
        wrong = typical > np.maximum(4 * seen_high, MAX_PHYSICAL_VALUE)
        if whole:
            # A model of raw counts meets physical values, or a scale was applied twice.
            wrong |= (high < seen_typical / 100) | (high < seen_high / 8).all()
        if wrong.any():
            band = int(np.argmax(wrong * seen_typical + wrong))
            found = typical[band] or high[band]
            remedy = "Check that the band is not empty."
            if found and seen_typical[band]:
                factor = 10.0 ** round(np.log10(seen_typical[band] / found))
                remedy = (
                    f"Set data.scale={factor:g}, or multiply the one given by that. "
                    "If the values are right, set data.check_scale=false."
                )
            raise InputError(
                f"{source} is on another scale than the model saw: {self.bands[band]} is typically "
                f"{typical[band]:.4g} there, and was {seen_typical[band]:.4g} in training. {remedy}"
            )


def _magnitudes(values: np.ndarray) -> np.ndarray:
    """Return the (2, band) median and 99th percentile of absolute values."""
    return np.asarray(np.nanpercentile(np.abs(values), [50, 99], axis=(0, 2)))
