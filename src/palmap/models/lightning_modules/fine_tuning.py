"""Supervised training of a network, in which each member stops early on its own."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from palmap.models.augmentation import Augmentation
from palmap.models.classifier import outputs_by_class
from palmap.models.lightning_modules.stage import StageModule
from palmap.models.networks import Network
from palmap.models.series import Series
from palmap.models.settings import TrainingConfig

_STEPS_BETWEEN_AVERAGING = 5
_MIN_AVERAGING_SHARE = 0.1  # of the newest weights, in their running average
_MIN_IMPROVEMENT = 1e-3  # the least fall in validation loss that counts


class FineTuning(StageModule):
    """Trains a copy of a network, and gives each member the weights of its own best epoch.

    Args:
        network: It gets the result, and is kept as `best`.
        member_classes: (member, output) the class that each output of each member stands for.
        validation_weights: (member, class) the weight of a validation sample in a member's loss.
            A row is all zeros if validation has too few of the member's classes to judge it.
        augment: Changes each batch at random.
        settings: Gives the optimiser's settings, the patience and the label smoothing.

    Attributes:
        network: The copy that the optimiser trains.
        averaged: The running average of that copy's weights, which is what validation scores.
        best: For each member, the running average at its best epoch so far.
        weights: The `validation_weights`.
        outputs: (member, class) the output that stands for each class; 0 if there is none, where
            the weight is zero too.
        lowest: (member,) the lowest validation loss so far.
        waited: (member,) the epochs since that loss.
        updates: The optimiser steps so far.
    """

    allows_mixed_precision = True
    weights: Tensor
    outputs: Tensor
    lowest: Tensor
    waited: Tensor
    updates: Tensor

    def __init__(
        self,
        network: Network,
        member_classes: Tensor,
        validation_weights: Tensor,
        augment: Augmentation,
        settings: TrainingConfig,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings = settings
        self.best = network.requires_grad_(False).eval()
        self.averaged = deepcopy(self.best)
        self.network = deepcopy(self.best).requires_grad_().train()
        self.augment = augment
        member_count, class_count = validation_weights.shape
        self.register_buffer("weights", validation_weights)
        self.register_buffer("outputs", outputs_by_class(member_classes, class_count).clamp(min=0))
        self.register_buffer("lowest", torch.full((member_count,), torch.inf))
        self.register_buffer("waited", torch.zeros(member_count))
        self.register_buffer("updates", torch.zeros(()))
        # For each validation batch of the epoch: each member's loss, and last the sample count.
        self._validation_sums: list[Tensor] = []

    def on_train_start(self) -> None:
        # Only now are the tensors on the device on which they stay.
        self._averaged_tensors = _floating_point_state(self.averaged)
        self._trained_tensors = _floating_point_state(self.network)

    def training_step(self, batch: tuple[Series, Tensor, Tensor]) -> dict[str, Tensor]:
        """Take a burst of steps, given series and their (step, member, sample) rows and targets."""
        series, rows, targets = batch
        optimizer: Any = self.optimizers()
        step_count = int(self.updates)
        losses = []
        for step_rows, step_targets in zip(rows, targets, strict=True):
            losses.append(self.step(self.augment(series, step_rows), step_targets, optimizer))
            step_count += 1
            if step_count % _STEPS_BETWEEN_AVERAGING == 0:
                self._update_average(step_count)
        self.updates.fill_(step_count)
        if self.trainer.world_size > 1:
            self._share_batch_statistics()
        return {"train_loss": torch.stack(losses).mean()}

    def step(self, series: Series, targets: Tensor, optimizer: Any) -> Tensor:
        """Take one forward, backward and optimiser step, and return the mean loss.

        Args:
            series: (member, sample, slot, band) a batch for each member.
            targets: (member, sample) the right output.
            optimizer: Lightning's wrapper of the optimiser.
        """
        smoothing = self.settings.model.label_smoothing
        loss = cross_entropy(self.network(series), targets, label_smoothing=smoothing)
        optimizer.zero_grad()
        self.manual_backward(loss * len(targets))  # each member gets the gradient of its own mean
        optimizer.step()
        torch.clear_autocast_cache()  # it holds half-precision copies of the old weights
        return loss.detach()

    def validation_step(self, batch: tuple[Series, Tensor]) -> None:
        series, classes = batch
        logits = self.averaged(series).float()
        losses = cross_entropy(logits, self.outputs[:, classes], reduction="none")
        member_losses = (losses * self.weights[:, classes]).sum(dim=1)
        self._validation_sums.append(torch.cat([member_losses, losses.new_tensor([len(classes)])]))

    @torch.no_grad()
    def end_epoch(self) -> dict[str, float]:
        """Keep the weights of the members that improved, or of all that cannot stop early."""
        is_validated = self.weights.any(dim=1)
        takes_new_weights = torch.ones_like(is_validated)
        metrics = {}
        if is_validated.any():
            losses, sample_count = self._collect_validation()
            metrics["validation_loss"] = float(losses[is_validated].mean())
            metrics["validation_samples"] = sample_count
            if self.settings.trainer.patience is not None:
                has_improved = is_validated & (losses < self.lowest - _MIN_IMPROVEMENT)
                takes_new_weights = has_improved | ~is_validated
                self.lowest = torch.where(has_improved, losses, self.lowest)
                self.waited = torch.where(has_improved, 0, self.waited + 1)
                is_exhausted = self.waited >= self.settings.trainer.patience
                self.trainer.should_stop = bool(is_exhausted.all())
        for member in takes_new_weights.nonzero()[:, 0].tolist():
            torch._foreach_copy_(self.best.tensors_of(member), self.averaged.tensors_of(member))
        return metrics

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(
            self.network.parameters(),
            self.settings.trainer.learning_rate,
            weight_decay=self.settings.trainer.weight_decay,
            fused=True,
        )

    def _update_average(self, step_count: int) -> None:
        # It is a plain mean at first, so that the starting weights do not linger in it.
        share = max(_MIN_AVERAGING_SHARE, _STEPS_BETWEEN_AVERAGING / step_count)
        torch._foreach_lerp_(self._averaged_tensors, self._trained_tensors, share)

    def _share_batch_statistics(self) -> None:
        """Average the statistics of batch normalisation, which each process gathers on its own."""
        for buffer in (*self.network.buffers(), *self.averaged.buffers()):
            if buffer.is_floating_point():
                buffer.copy_(self.trainer.strategy.reduce(buffer.clone()))

    def _collect_validation(self) -> tuple[Tensor, float]:
        """Return the epoch's (member,) validation losses and sample count, over all processes."""
        sums = sum(self._validation_sums, start=self.lowest.new_zeros(len(self.lowest) + 1))
        sums = self.trainer.strategy.reduce(sums, reduce_op="sum")
        self._validation_sums = []
        return sums[:-1], float(sums[-1])


def _floating_point_state(network: Network) -> list[Tensor]:
    return [tensor for tensor in network.state_dict().values() if tensor.is_floating_point()]
