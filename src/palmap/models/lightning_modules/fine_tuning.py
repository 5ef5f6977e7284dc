"""Supervised training of a network, in which each member stops early on its own."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from palmap.models.augmentation import Augmentation
from palmap.models.lightning_modules.stage import StageModule
from palmap.models.networks import Network
from palmap.models.series import Series
from palmap.models.settings import TrainingConfig

_AVERAGING, _AVERAGED_EVERY = 0.1, 5  # the newest weights' share in their running average
_IMPROVEMENT = 1e-3  # the least fall in validation loss that counts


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
