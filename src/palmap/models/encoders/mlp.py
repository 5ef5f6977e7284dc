"""A multilayer perceptron that is quick to run, and so is what a committee is distilled into."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from palmap.models.statistics import sort_in_time


class Encoder(nn.Module):
    """Dense layers on a series, and on the same values sorted, which are each band's quantiles.

    Args:
        days: (slot,) the calendar's days since the start of the mapping year.
        bands: The number of bands.
        hidden: The width of each layer.
    """

    def __init__(
        self, days: Sequence[int], bands: int, *, hidden: Sequence[int] = (96, 64)
    ) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        for in_width, out_width in pairwise([2 * len(days) * bands, *hidden]):
            self.layers.extend(
                [nn.Linear(in_width, out_width, bias=False), nn.BatchNorm1d(out_width), nn.SiLU()]
            )

    def forward(self, values: Tensor, valid: Tensor) -> Tensor:
        """Turn (sample, slot, band) values into (sample, feature) features; the mask is unused."""
        return self.layers(
            torch.cat([values.flatten(1), sort_in_time(values).mT.flatten(1)], dim=1)
        )
