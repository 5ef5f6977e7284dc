"""Trains the CRF on partly labelled histories: on its own, or end to end with the networks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from palmap.models.crf import Crf
from palmap.models.lightning_modules.stage import StageModule
from palmap.models.settings import TrainingConfig

_NETWORK_RATE = 0.1  # of trainer.learning_rate, as the networks are trained already


class CrfTraining(StageModule):
    """Maximises the marginal likelihood of the labels.

    Each of the CRF's parameters has a standard normal prior around where it started, which keeps
    it there while labelled places are few.
    """

    rate_key = "crf.learning_rate"

    def __init__(
        self,
        crf: Crf,
        classify: Callable[[Tensor], Tensor],
        networks: torch.nn.Module | None,
        places: int,
        recipe: TrainingConfig,
    ) -> None:
        super().__init__()
        self.crf, self.classify, self.networks = crf.requires_grad_(), classify, networks
        self.places, self.recipe = places, recipe
        self.start = [parameter.detach().clone() for parameter in crf.parameters()]

    def training_step(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        """Take (year, place) positions of samples, -1 where there is none, and labels."""
        rows, labels = batch
        found = self.classify(rows[rows >= 0])
        probabilities = found.new_full((*rows.shape, len(found)), torch.nan)
        probabilities[rows >= 0] = found.T
        error = self.recipe.crf.label_error
        loss = -self.crf.log_likelihood(probabilities.mT, labels, error).mean()
        moved = zip(self.crf.parameters(), self.start, strict=True)
        prior = sum((now - start).square().sum() for now, start in moved) / (2 * self.places)
        return {"loss": loss + prior, "train_loss": loss.detach()}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups: list[dict[str, Any]] = [{"params": self.crf.parameters()}]
        if self.networks is not None:
            rate = _NETWORK_RATE * self.recipe.trainer.learning_rate
            groups.append({"params": self.networks.parameters(), "lr": rate})
        return torch.optim.Adam(groups, self.recipe.crf.learning_rate)
