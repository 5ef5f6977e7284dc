"""The input of every network: normalised, gap-filled series with their validity mask."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Series:
    """Normalised pixel-years on the calendar, whose dates are called slots.

    In training, both tensors may have a leading axis of members, so that each member of a network
    gets a batch of its own.

    Attributes:
        values: (sample, slot, band) float32, with the gaps filled.
        valid: (sample, slot) bool, true where a slot is the nearest to a valid observation.
    """

    values: Tensor
    valid: Tensor

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Tensor | slice | int) -> "Series":
        return Series(self.values[index], self.valid[index])

    def to(self, device: torch.device, **_: object) -> "Series":
        """Return the series on a device. Lightning calls this, with options that are ignored."""
        return Series(self.values.to(device), self.valid.to(device))
