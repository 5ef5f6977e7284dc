"""The batches of fine-tuning: balanced draws for each member, and validation weighed to match."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from palmap.models.lightning_modules.fine_tuning import LabelledBatch
from palmap.training.data_modules.batches import RowBatches, own_rows
from palmap.training.distributed import ProcessGroup
from palmap.training.series_store import SeriesStore

# An epoch is the optimiser steps between two validations.
_MIN_EPOCH_STEPS = 40
_MAX_EPOCH_STEPS = 100
# The samples of several steps are drawn at once. Each of these numbers of steps divides the first,
# and an epoch is a multiple of that.
_DRAW_STEPS = (20, 10, 5, 2, 1)
_MAX_DRAW_SAMPLES = 2**15
_MIN_VALIDATION_BATCH_SIZE = 256
_VALIDATION_SAMPLES_TIMES_MEMBERS = 2**13  # in one batch


class LabelledSeries(NamedTuple):
    """The prepared series of a `TrainingTask`, with their labels and their split.

    Attributes:
        store: The series.
        classes: (sample,) int64 class indices.
        held_out: (sample,) bool, true for validation.
    """

    store: SeriesStore
    classes: Tensor
    held_out: Tensor


class BalancedBatches:
    """Draws training samples with replacement: for each member a class, and then a sample of it.

    Args:
        labelled: The samples of all classes.
        member_classes: (member, output) the class that each output of each member stands for.
        balance: From 0, classes come as often as they occur, to 1, equally often.
        batch_size: For each member, in all processes together.
        processes: This process's place among those that train together.
    """

    def __init__(
        self,
        labelled: LabelledSeries,
        member_classes: Tensor,
        balance: float,
        batch_size: int,
        processes: ProcessGroup,
    ) -> None:
        self._labelled = labelled
        self._member_classes = member_classes = member_classes.cpu()
        self._processes = processes
        self._batch_size = processes.share_of_batch(batch_size)
        self._draw_steps = _count_draw_steps(len(member_classes) * self._batch_size)

        rows = torch.nonzero(~labelled.held_out)[:, 0]
        classes = labelled.classes[rows]
        self._rows_by_class = rows[classes.argsort(stable=True)]
        self._class_sizes = torch.bincount(classes, minlength=int(member_classes.max()) + 1)
        self._class_starts = self._class_sizes.cumsum(dim=0) - self._class_sizes
        member_class_sizes = self._class_sizes[member_classes]
        self._class_shares = member_class_sizes.float() ** (1 - balance) * (member_class_sizes > 0)
        largest_member_size = int(member_class_sizes.sum(dim=1).max())
        self._epoch_steps = count_epoch_steps(largest_member_size, batch_size)

    def __len__(self) -> int:
        return self._epoch_steps

    def __iter__(self) -> Iterator[LabelledBatch]:
        for _ in range(self._epoch_steps // self._draw_steps):
            rows, classes = self._draw()
            series, positions = self._labelled.store.fetch(rows)
            for step_positions, step_classes in zip(positions, classes, strict=True):
                yield LabelledBatch(series.take(step_positions), step_classes)

    def validation(self) -> RowBatches | None:
        """Return this process's share of the held-out samples, unless no member can be judged."""
        labelled = self._labelled
        weights = self._validation_weights()
        if not weights.any():
            return None

        def make_batch(rows: Tensor) -> LabelledBatch:
            classes = labelled.classes[rows]
            return LabelledBatch(labelled.store[rows], classes, weights[:, classes])

        rows = own_rows(labelled.held_out, self._processes)
        batch_size = _VALIDATION_SAMPLES_TIMES_MEMBERS // len(weights)
        return RowBatches(make_batch, rows.split(max(_MIN_VALIDATION_BATCH_SIZE, batch_size)))

    def _draw(self) -> tuple[Tensor, Tensor]:
        """Return the (step, member, sample) rows of several steps, and their classes."""
        draw_count = self._draw_steps * self._batch_size
        outputs = torch.multinomial(self._class_shares, draw_count, replacement=True)
        classes = self._member_classes.gather(1, outputs)
        fractions = torch.rand(classes.shape, dtype=torch.float64)
        ranks_in_class = (fractions * self._class_sizes[classes]).long()
        rows = self._rows_by_class[self._class_starts[classes] + ranks_in_class]
        return self._split_into_steps(rows), self._split_into_steps(classes)

    def _split_into_steps(self, draws: Tensor) -> Tensor:
        """Turn (member, draw) values into (step, member, sample)."""
        by_member = draws.view(len(draws), self._draw_steps, self._batch_size)
        return by_member.transpose(0, 1).contiguous()

    def _validation_weights(self) -> Tensor:
        """Return the (member, class) weight of one validation sample in a member's loss.

        Validation weighs each member's classes as its training does. A member with fewer than two
        of its classes among the validation samples cannot be judged, and gets zeros.
        """
        member_classes = self._member_classes
        class_count = len(self._class_sizes)
        validation_classes = self._labelled.classes[self._labelled.held_out]
        sizes = torch.bincount(validation_classes, minlength=class_count)[member_classes]
        is_present = sizes > 0
        can_be_judged = is_present.sum(dim=1, keepdim=True) >= 2
        weights = self._class_shares * is_present * can_be_judged / sizes.clamp(min=1)
        return torch.zeros(len(member_classes), class_count).scatter(1, member_classes, weights)


def count_epoch_steps(sample_count: int, batch_size: int) -> int:
    """Return the steps of about one pass over the samples, in whole draws of any length."""
    steps = min(max(sample_count // batch_size, _MIN_EPOCH_STEPS), _MAX_EPOCH_STEPS)
    return steps - steps % max(_DRAW_STEPS)


def _count_draw_steps(step_samples: int) -> int:
    """Return the most steps whose samples stay within the limit, or else one."""
    fitting = (steps for steps in _DRAW_STEPS if steps * step_samples <= _MAX_DRAW_SAMPLES)
    return max(fitting, default=1)
