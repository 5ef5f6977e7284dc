"""A user's encoder, as written for release 6552f1c: a weighted mean of the valid dates."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from palmap.core.errors import InputError, check_range


class Encoder(nn.Module):
    def __init__(
        self, days: Sequence[int], bands: int, *, width: int = 6, dropout: float = 0.0
    ) -> None:
        super().__init__()
        check_range("model.options.dropout", dropout, 0, 0.9)
        if width % 2:
            raise InputError(f"model.options.width={width} is odd. Give an even number.")
        self.embed = nn.Sequential(nn.Linear(bands, width), nn.Tanh(), nn.Dropout(dropout))
        self.date_weights = nn.Parameter(1 + torch.tensor(list(days)) / 365)

    def forward(self, values: Tensor, valid: Tensor) -> Tensor:
        """Turn (sample, day, band) values and a (sample, day) mask into (sample, width)."""
        weights = torch.where(valid, self.date_weights, 0)
        weights = weights / weights.sum(dim=1, keepdim=True).clamp(min=1)
        return torch.einsum("sdw,sd->sw", self.embed(values), weights)
