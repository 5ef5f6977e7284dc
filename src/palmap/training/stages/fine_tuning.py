"""Fine-tunes a network on labelled series."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from palmap.models.augmentation import Augmentation
from palmap.models.lightning_modules.fine_tuning import (
    FineTuning,
)
from palmap.models.networks import Network
from palmap.models.series import Series
from palmap.models.settings import TrainingConfig
from palmap.training.fitter import Batches, StageTrainer
from palmap.training.series_store import SeriesStore

_MIN_STEPS, _MAX_STEPS = 40, 100  # an epoch: the steps between two validations
# Lightning's own work on a step takes as long as the step. So it is handed several at a time.
_BURSTS, _BURST_SAMPLES = (20, 10, 5, 2, 1), 2**15
_VALIDATED_AT_ONCE = 2**13  # samples times members


class Examples(NamedTuple):
    """Labelled series, with each sample's class, and whether it is for validation."""

    store: SeriesStore
    classes: Tensor
    held_out: Tensor


def fine_tune(
    stage: str,
    network: Network,
    tasks: Tensor,
    examples: Examples,
    epochs: int,
    recipe: TrainingConfig,
    fitter: StageTrainer,
) -> None:
    """Train each member on the classes in its row of `tasks`."""
    (store, classes, held_out), tasks = examples, tasks.cpu()
    members, size = len(tasks), fitter.local_batch_size(recipe.trainer.batch_size)
    training = torch.nonzero(~held_out)[:, 0]
    by_class = training[classes[training].argsort(stable=True)]
    counts = torch.bincount(classes[training], minlength=int(tasks.max()) + 1)
    starts = counts.cumsum(dim=0) - counts
    # At balance 0 classes come as often as they occur, and at 1 equally often.
    shares = counts[tasks].float() ** (1 - recipe.model.balance)
    burst = next(n for n in _BURSTS if n == 1 or n * members * size <= _BURST_SAMPLES)

    def draw() -> tuple[Series, Tensor, Tensor]:
        targets = torch.multinomial(shares, burst * size, replacement=True)
        drawn = tasks.gather(1, targets)
        within = (torch.rand(drawn.shape, dtype=torch.float64) * counts[drawn]).long()
        rows, targets = (
            part.view(members, burst, size).transpose(0, 1).contiguous()
            for part in (by_class[starts[drawn] + within], targets)
        )
        return *store.fetch(rows), targets

    # Validation weighs each member's classes as its training does.
    found = torch.bincount(classes[held_out], minlength=len(counts))[tasks]
    shown = shares * (found > 0) * ((found > 0).sum(dim=1, keepdim=True) >= 2)
    each = shown / shown.sum(dim=1, keepdim=True).clamp(min=1e-12) / found.clamp(min=1)
    weights = torch.zeros(members, len(counts)).scatter(1, tasks, each)
    # The processes share the samples out, with none repeated to even up their parts.
    own = torch.nonzero(held_out)[fitter.processes.rank :: fitter.processes.size, 0]
    validation = _Validation(examples, own.split(max(256, _VALIDATED_AT_ONCE // members)))

    fitter.reseed(stage, fitter.processes.rank)
    features = store.features
    augment = Augmentation(recipe.model, features.calendar, len(features.bands), members * size)
    steps = counts[tasks].sum(dim=1).max() // recipe.trainer.batch_size
    steps = steps.clamp(_MIN_STEPS, _MAX_STEPS) // _BURSTS[0] * _BURSTS[0]
    module = FineTuning(network, tasks, weights, augment, recipe)
    batches = Batches(draw, int(steps) // burst)
    fitter.fit(stage, module, epochs, batches, validation if weights.any() else None)


class _Validation:
    def __init__(self, examples: Examples, parts: tuple[Tensor, ...]) -> None:
        self.examples, self.parts = examples, parts

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Any:
        return ((self.examples.store[rows], self.examples.classes[rows]) for rows in self.parts)
