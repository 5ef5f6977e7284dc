"""Fine-tunes one network: draws its balanced batches, and weighs its validation to match."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from palmap.models.augmentation import Augmentation
from palmap.models.lightning_modules.fine_tuning import FineTuning
from palmap.models.networks import Network
from palmap.models.series import Series
from palmap.models.settings import TrainingConfig
from palmap.training.series_store import SeriesStore
from palmap.training.stage_trainer import Batches, StageTrainer

# An epoch is the optimiser steps between two validations.
_MIN_EPOCH_STEPS = 40
_MAX_EPOCH_STEPS = 100
# Lightning's own work on a step takes as long as the step, so it is handed a burst of them at a
# time. Each of these lengths divides the first, and an epoch is a multiple of that.
_BURST_STEPS = (20, 10, 5, 2, 1)
_MAX_BURST_SAMPLES = 2**15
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


def fine_tune(
    stage: str,
    network: Network,
    member_classes: Tensor,
    labelled: LabelledSeries,
    epochs: int,
    settings: TrainingConfig,
    trainer: StageTrainer,
) -> None:
    """Train each member of a network on the samples of its own classes (PALM, section 3.1.3).

    Args:
        stage: The name under which the training is seeded, logged and saved.
        network: Each member ends with the averaged weights of its best epoch.
        member_classes: (member, output) the class that each output of each member stands for.
        labelled: The samples of all classes.
        epochs: The most to train for.
        settings: Give the augmentation, the balance of classes and the optimiser.
        trainer: Runs the stage.
    """
    member_classes = member_classes.cpu()
    batch_size = trainer.local_batch_size(settings.trainer.batch_size)
    sampler = _BalancedSampler(labelled, member_classes, settings.model.balance, batch_size)
    epoch_steps = _count_epoch_steps(sampler.largest_member_size, settings.trainer.batch_size)
    training = Batches(sampler.draw_burst, epoch_steps // sampler.burst_steps)

    weights = _validation_weights(labelled, member_classes, sampler.class_shares)
    validation = None
    if weights.any():
        validation = _ValidationBatches(labelled, len(member_classes), trainer)

    trainer.reseed(stage, trainer.processes.rank)
    preprocessor = labelled.store.preprocessor
    augment = Augmentation(
        settings.model,
        preprocessor.calendar,
        band_count=len(preprocessor.bands),
        max_batch_size=len(member_classes) * batch_size,
    )
    module = FineTuning(network, member_classes, weights, augment, settings)
    trainer.fit(stage, module, epochs, training, validation)


class _BalancedSampler:
    """Draws training samples with replacement: for each member a class, and then a sample of it.

    Attributes:
        class_shares: (member, output) how often a member draws each of its classes, unnormalised.
        largest_member_size: The training samples of the member that has the most.
        burst_steps: The batches in one draw.
    """

    def __init__(
        self, labelled: LabelledSeries, member_classes: Tensor, balance: float, batch_size: int
    ) -> None:
        self.store = labelled.store
        self.member_classes = member_classes
        self.batch_size = batch_size
        self.burst_steps = _count_burst_steps(len(member_classes) * batch_size)

        rows = torch.nonzero(~labelled.held_out)[:, 0]
        classes = labelled.classes[rows]
        self.rows_by_class = rows[classes.argsort(stable=True)]
        self.class_sizes = torch.bincount(classes, minlength=int(member_classes.max()) + 1)
        self.class_starts = self.class_sizes.cumsum(dim=0) - self.class_sizes
        member_class_sizes = self.class_sizes[member_classes]
        self.largest_member_size = int(member_class_sizes.sum(dim=1).max())
        # At balance 0 classes come as often as they occur, and at 1 equally often.
        self.class_shares = member_class_sizes.float() ** (1 - balance)

    def draw_burst(self) -> tuple[Series, Tensor, Tensor]:
        """Return series, the (step, member, sample) rows to take from them, and their targets."""
        draw_count = self.burst_steps * self.batch_size
        targets = torch.multinomial(self.class_shares, draw_count, replacement=True)
        classes = self.member_classes.gather(1, targets)
        fractions = torch.rand(classes.shape, dtype=torch.float64)
        ranks_in_class = (fractions * self.class_sizes[classes]).long()
        rows = self.rows_by_class[self.class_starts[classes] + ranks_in_class]
        series, rows = self.store.fetch(self._split_into_steps(rows))
        return series, rows, self._split_into_steps(targets)

    def _split_into_steps(self, draws: Tensor) -> Tensor:
        """Turn (member, draw) values into (step, member, sample)."""
        by_member = draws.view(len(draws), self.burst_steps, self.batch_size)
        return by_member.transpose(0, 1).contiguous()


class _ValidationBatches:
    """This process's share of the validation samples, as batches of series and their classes."""

    def __init__(self, labelled: LabelledSeries, member_count: int, trainer: StageTrainer) -> None:
        self.labelled = labelled
        # The processes share the samples out, with none repeated to even up their parts.
        processes = trainer.processes
        rows = torch.nonzero(labelled.held_out)[processes.rank :: processes.size, 0]
        batch_size = _VALIDATION_SAMPLES_TIMES_MEMBERS // member_count
        self.batch_rows = rows.split(max(_MIN_VALIDATION_BATCH_SIZE, batch_size))

    def __len__(self) -> int:
        return len(self.batch_rows)

    def __iter__(self) -> Iterator[tuple[Series, Tensor]]:
        for rows in self.batch_rows:
            yield self.labelled.store[rows], self.labelled.classes[rows]


def _count_burst_steps(step_samples: int) -> int:
    """Return the longest burst whose samples stay within the limit, or else one step."""
    fitting = (steps for steps in _BURST_STEPS if steps * step_samples <= _MAX_BURST_SAMPLES)
    return max(fitting, default=1)


def _count_epoch_steps(sample_count: int, batch_size: int) -> int:
    """Return the steps of about one pass over the samples, in whole bursts of any length."""
    steps = min(max(sample_count // batch_size, _MIN_EPOCH_STEPS), _MAX_EPOCH_STEPS)
    return steps - steps % max(_BURST_STEPS)


def _validation_weights(
    labelled: LabelledSeries, member_classes: Tensor, class_shares: Tensor
) -> Tensor:
    """Return the (member, class) weight of one validation sample in a member's loss.

    Validation weighs each member's classes as its training does. A member with fewer than two of
    its classes among the validation samples cannot be judged, and gets zeros.
    """
    class_count = int(member_classes.max()) + 1
    validation_classes = labelled.classes[labelled.held_out]
    sizes = torch.bincount(validation_classes, minlength=class_count)[member_classes]
    is_present = sizes > 0
    can_be_judged = is_present.sum(dim=1, keepdim=True) >= 2
    shares = class_shares * is_present * can_be_judged
    sample_weights = shares / shares.sum(dim=1, keepdim=True).clamp(min=1e-12) / sizes.clamp(min=1)
    return torch.zeros(len(member_classes), class_count).scatter(1, member_classes, sample_weights)
