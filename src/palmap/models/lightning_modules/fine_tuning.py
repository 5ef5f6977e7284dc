"""Supervised training of a network, in which each member stops early on its own."""

from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from palmap.models.lightning_modules.augmentation import Augmentation
from palmap.models.networks import Network
from palmap.models.series import Series
from palmap.models.settings import TrainingConfig
from palmap.training.fitter import Batches, StageModule, StageTrainer
from palmap.training.series_store import SeriesStore

_MIN_STEPS, _MAX_STEPS = 40, 100  # an epoch: the steps between two validations
# Lightning's own work on a step takes as long as the step. So it is handed several at a time.
_BURSTS, _BURST_SAMPLES = (20, 10, 5, 2, 1), 2**15
_AVERAGING, _AVERAGED_EVERY = 0.1, 5  # the newest weights' share in their running average
_IMPROVEMENT = 1e-3  # the least fall in validation loss that counts
_VALIDATED_AT_ONCE = 2**13  # samples times members


class Examples(NamedTuple):
    """Labelled series, with each sample's class, and whether it is for validation."""

    store: SeriesStore
    classes: Tensor
    held_out: Tensor


class FineTuning(StageModule):
    """Trains a copy of a network, and leaves each member's best running average in `best`.

    Attributes:
        weights: (member, class) the weight of a validation sample in a member's loss; all zero
            for a member that cannot be judged, as validation lacks one of its classes.
    """

    mixed_precision = True
    weights: Tensor
    outputs: Tensor
    lowest: Tensor
    waited: Tensor
    updates: Tensor

    def __init__(
        self,
        best: Network,
        tasks: Tensor,
        weights: Tensor,
        augment: Augmentation,
        recipe: TrainingConfig,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.best, self.averaged = best.requires_grad_(False).eval(), deepcopy(best)
        self.network = deepcopy(best).requires_grad_().train()
        self.augment, self.recipe = augment, recipe
        self.register_buffer("weights", weights)
        self.register_buffer("outputs", outputs_of(tasks, weights.shape[1]).clamp(min=0))
        for name, start in (("lowest", torch.inf), ("waited", 0.0)):
            self.register_buffer(name, torch.full((len(tasks),), start))
        self.register_buffer("updates", torch.zeros(()))
        self.totals: list[Tensor] = []

    def on_train_start(self) -> None:
        self.means, self.newest = (
            [tensor for tensor in network.state_dict().values() if tensor.is_floating_point()]
            for network in (self.averaged, self.network)
        )

    def training_step(self, batch: tuple[Series, Tensor, Tensor]) -> dict[str, Tensor]:
        """Take a step for each of the (step, member, sample) rows and their targets."""
        series, rows, targets = batch
        optimizer: Any = self.optimizers()
        losses, updates = [], int(self.updates)
        for own, wanted in zip(rows, targets, strict=True):
            losses.append(self.step(self.augment(series, own), wanted, optimizer))
            updates += 1
            if updates % _AVERAGED_EVERY == 0:
                share = max(_AVERAGING, _AVERAGED_EVERY / updates)
                torch._foreach_lerp_(self.means, self.newest, share)
        self.updates.fill_(updates)
        if self.trainer.world_size > 1:  # each process has its own batch statistics
            for buffer in (*self.network.buffers(), *self.averaged.buffers()):
                if buffer.is_floating_point():
                    buffer.copy_(self.trainer.strategy.reduce(buffer.clone()))
        return {"train_loss": torch.stack(losses).mean()}

    def step(self, series: Series, targets: Tensor, optimizer: Any) -> Tensor:
        """The forward, backward and optimiser steps."""
        smoothing = self.recipe.model.label_smoothing
        loss = cross_entropy(self.network(series), targets, label_smoothing=smoothing)
        optimizer.zero_grad()
        self.manual_backward(loss * len(targets))  # each member gets the gradient of its own mean
        optimizer.step()
        torch.clear_autocast_cache()  # it holds half-precision copies of the old weights
        return loss.detach()

    def validation_step(self, batch: tuple[Series, Tensor]) -> None:
        series, classes = batch
        logits, targets = self.averaged(series).float(), self.outputs[:, classes]
        losses = cross_entropy(logits, targets, reduction="none") * self.weights[:, classes]
        self.totals.append(torch.cat([losses.sum(dim=1), losses.new_tensor([len(classes)])]))

    @torch.no_grad()
    def end_epoch(self) -> dict[str, float]:
        judged, patience = self.weights.any(dim=1), self.recipe.trainer.patience
        keep, figures = torch.ones_like(judged), {}
        if judged.any():
            total = sum(self.totals, start=self.lowest.new_zeros(len(judged) + 1))
            total = self.trainer.strategy.reduce(total, reduce_op="sum")
            losses, self.totals = total[:-1], []
            figures = {
                "validation_loss": float(losses[judged].mean()),
                "validation_samples": float(total[-1]),
            }
            if patience is not None:
                improved = judged & (losses < self.lowest - _IMPROVEMENT)
                keep = improved | ~judged
                self.lowest = torch.where(improved, losses, self.lowest)
                self.waited = torch.where(improved, 0, self.waited + 1)
                self.trainer.should_stop = bool((self.waited >= patience).all())
        for member in keep.nonzero()[:, 0].tolist():
            torch._foreach_copy_(self.best.tensors_of(member), self.averaged.tensors_of(member))
        return figures

    def configure_optimizers(self) -> torch.optim.Optimizer:
        settings = self.recipe.trainer
        return torch.optim.AdamW(
            self.network.parameters(),
            settings.learning_rate,
            weight_decay=settings.weight_decay,
            fused=True,
        )


def outputs_of(tasks: Tensor, classes: int) -> Tensor:
    """Return (member, class): which of a member's outputs stands for a class, or -1."""
    outputs = torch.arange(tasks.shape[1]).expand(tasks.shape)
    return torch.full((len(tasks), classes), -1).scatter(1, tasks.cpu(), outputs)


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
