"""An epoch of batches that are made on demand, which Lightning takes as a data loader."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from palmap.training.distributed import ProcessGroup


@dataclass(frozen=True)
class Batches:
    """Random batches. Sampling from tensors in memory is far quicker than a `DataLoader`.

    Attributes:
        make_batch: Returns the next batch.
        count: The batches in an epoch.
    """

    make_batch: Callable[[], Any]
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return (self.make_batch() for _ in range(self.count))


@dataclass(frozen=True)
class RowBatches:
    """The same batches in every epoch, as for validation.

    Attributes:
        make_batch: Returns the batch of some rows.
        batch_rows: The rows of each batch.
    """

    make_batch: Callable[[Tensor], Any]
    batch_rows: Sequence[Tensor]

    def __len__(self) -> int:
        return len(self.batch_rows)

    def __iter__(self) -> Iterator[Any]:
        return map(self.make_batch, self.batch_rows)


def own_rows(is_included: Tensor, processes: ProcessGroup) -> Tensor:
    """Return one process's share of some rows. None is repeated to even up the shares."""
    return torch.nonzero(is_included)[processes.rank :: processes.size, 0]
