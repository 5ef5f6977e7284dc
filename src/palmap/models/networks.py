"""The interface behind which every encoder stands."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from palmap.models.series import Series

ALL = slice(None)
# Multiples of the widths of all vector units and of BLAS's panels, so that no pixel is a remainder.
BATCH, _GPU_BATCH = 384, 384 * 32
# Returns the (output, row) logits at some rows of the series. Each depends on no other row.
Member = Callable[[Series, Tensor], Tensor]


def padded(values: Tensor, size: int) -> Tensor:
    """Repeat the end of the last axis, up to a multiple of `size`."""
    return torch.cat(
        [values, values[..., -1:].expand(*values.shape[:-1], -values.shape[-1] % size)], -1
    )


class Network(nn.Module):
    """Independent classifiers of one shape, its members."""

    def forward(self, series: Series, members: slice = ALL) -> Tensor:
        """Return (member, output, sample) logits, for shared series or for each member's own."""
        raise NotImplementedError

    def ready(self, member: int) -> Member:
        """Return one member, for prediction. It is of no use once the weights have changed."""
        return partial(self._at, slice(member, member + 1))

    def _at(self, member: slice, series: Series, rows: Tensor) -> Tensor:
        """A matrix product rounds differently for each shape, so all batches have one size."""
        size = _GPU_BATCH if rows.is_cuda else BATCH
        parts = padded(rows, size).split(size)
        batches = (
            Series(series.values.index_select(0, p), series.valid.index_select(0, p)) for p in parts
        )
        return torch.cat([self(batch, member)[0].float() for batch in batches], 1)[:, : len(rows)]

    def tensors_of(self, member: int) -> list[Tensor]:
        """Return views of a member's state. The last two are the head's, with a row an output."""
        raise NotImplementedError


class EncoderNetwork(Network):
    """Copies of an encoder, each under a linear head."""

    def __init__(
        self,
        make: Callable[[], nn.Module],
        days: Sequence[int],
        bands: int,
        members: int,
        outputs: int,
    ) -> None:
        super().__init__()
        self.encoders = nn.ModuleList(make() for _ in range(members))
        blank = torch.zeros(2, len(days), bands), torch.ones(2, len(days), dtype=torch.bool)
        self.width = self.encoders[0].eval()(*blank).shape[1]
        self.heads = nn.ModuleList(nn.Linear(self.width, outputs) for _ in range(members))

    def forward(self, series: Series, members: slice = ALL) -> Tensor:
        logits = []
        for member in range(len(self.heads))[members]:
            own = series[member] if series.values.dim() == 4 else series
            logits.append(self.heads[member](self.encoders[member](own.values, own.valid)).T)
        return torch.stack(logits)

    def tensors_of(self, member: int) -> list[Tensor]:
        parts = cast(tuple[nn.Module, ...], (self.encoders[member], self.heads[member]))
        return [tensor for part in parts for tensor in part.state_dict().values()]
