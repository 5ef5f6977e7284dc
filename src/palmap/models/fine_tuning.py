"""Supervised training of a classifier, in which each member stops early on its own."""

from copy import deepcopy

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from palmap.core.errors import InputError
from palmap.models.augmentation import augment
from palmap.models.classifier import Classifier
from palmap.models.fitting import Batches, Fitter
from palmap.models.settings import Recipe

_MIN_STEPS, _MAX_STEPS = 40, 100  # an epoch: the steps between two validations
_AVERAGING = 0.02  # the newest step's share in the running average of the weights
_IMPROVEMENT = 1e-3  # the least fall in validation loss that counts


class FineTuning(pl.LightningModule):
    """Trains a copy of the network, and leaves each member's best average in `classifier`."""

    lowest: Tensor
    waited: Tensor

    def __init__(self, classifier: Classifier, recipe: Recipe, step_days: int) -> None:
        super().__init__()
        self.classifier, self.recipe, self.step_days = classifier, recipe, step_days
        self.network = deepcopy(classifier.network)
        self.averaged = deepcopy(classifier)
        self.register_buffer("lowest", torch.full((len(classifier.tasks),), torch.inf))
        self.register_buffer("waited", torch.zeros(len(classifier.tasks)))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        series, targets = batch
        series = augment(series.flatten(0, 1), self.recipe.model, self.step_days).view_as(series)
        loss = cross_entropy(self.network(series), targets)
        # Scaled so that each member's gradient is that of its own mean loss.
        return {"loss": loss * len(targets), "train_loss": loss.detach()}

    @torch.no_grad()
    def on_train_batch_end(self, *_: object) -> None:
        share = max(_AVERAGING, 1 / self.global_step)
        for mean, now in zip(self.averaged.parameters(), self.network.parameters(), strict=True):
            mean.lerp_(now, share)

    def validation_step(self, batch: dict[str, Tensor]) -> None:
        logits = self.averaged.logits(batch["series"])
        if not logits.isfinite().all():
            raise InputError(
                f"Training diverged with trainer.learning_rate={self.recipe.trainer.learning_rate}."
                " Lower it."
            )
        losses = cross_entropy(logits, batch["targets"], reduction="none")
        losses, judged = (losses * batch["weights"]).sum(dim=1), batch["judged"]
        # A member whose classes validation lacks cannot be judged, and keeps its newest weights.
        improved = judged & (losses < self.lowest - _IMPROVEMENT)
        keep = improved | ~judged
        for best, mean in zip(
            self.classifier.parameters(), self.averaged.parameters(), strict=True
        ):
            best[keep] = mean[keep]
        self.lowest = torch.where(improved, losses, self.lowest)
        self.waited = torch.where(improved, 0, self.waited + 1)
        if judged.any():
            self.log("validation_loss", losses[judged].mean(), batch_size=1)
            self.trainer.should_stop = bool((self.waited >= self.recipe.trainer.patience).all())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        settings = self.recipe.trainer
        return torch.optim.AdamW(
            self.network.parameters(),
            settings.learning_rate,
            weight_decay=settings.weight_decay,
            fused=True,
        )


def fine_tune(
    stage: str,
    classifier: Classifier,
    series: Tensor,
    classes: Tensor,
    held_out: Tensor,
    step_days: int,
    recipe: Recipe,
    fitter: Fitter,
) -> None:
    """Train on the (sample, slot, band) series not `held_out`, and validate on the rest."""
    tasks, size = classifier.tasks.cpu(), recipe.trainer.batch_size
    training = torch.nonzero(~held_out)[:, 0]
    by_class = training[classes[training].argsort(stable=True)]
    counts = torch.bincount(classes[training], minlength=classifier.classes)
    starts = counts.cumsum(dim=0) - counts
    # At balance 0 classes come as often as they occur, and at 1 equally often.
    shares = counts[tasks].float() ** (1 - recipe.model.balance)

    def draw() -> tuple[Tensor, Tensor]:
        targets = torch.multinomial(shares, size, replacement=True)
        drawn = tasks.gather(1, targets)
        within = (torch.rand(drawn.shape, dtype=torch.float64) * counts[drawn]).long()
        return series[by_class[starts[drawn] + within]], targets

    # Validation weighs each member's classes as its training does.
    matches = tasks[:, :, None] == classes[held_out]
    found = matches.sum(dim=2)
    weights = (matches * (shares / found.clamp(min=1))[:, :, None]).sum(dim=1)
    validation = {
        "series": series[held_out],
        "targets": matches.long().argmax(dim=1),
        "weights": weights / weights.sum(dim=1, keepdim=True).clamp(min=1e-12),
        "judged": (found > 0).sum(dim=1) >= 2,
    }
    steps = int((counts[tasks].sum(dim=1).max() // size).clamp(_MIN_STEPS, _MAX_STEPS))
    module = FineTuning(classifier, recipe, step_days)
    fitter.fit(
        stage,
        module,
        recipe.trainer.max_epochs,
        Batches(draw, steps),
        Batches(lambda: validation, 1),
    )
