"""The CRF's loss on partly labelled histories, for the CRF alone or with the networks under it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from palmap.models.crf import Crf
from palmap.models.lightning_modules.stage import StageModule
from palmap.models.settings import TrainingConfig

_NETWORK_RATE_SHARE = 0.1  # of trainer.learning_rate, as the networks are trained already


class CrfTraining(StageModule):
    """Maximises the likelihood of the labels, summed over all histories that they allow.

    Each of the CRF's parameters has a standard normal prior around where it started, which keeps
    it there while labelled places are few.

    Args:
        crf: It is trained in place.
        classify: Returns the (class, row) probabilities of the pixel-years at some rows.
        networks: The module behind `classify`, to train it too; or None.
        place_count: The number of places in all batches, against which the prior is weighed.
        settings: Gives the learning rates and `crf.label_error`.
    """

    learning_rate_key = "crf.learning_rate"

    def __init__(
        self,
        crf: Crf,
        classify: Callable[[Tensor], Tensor],
        networks: nn.Module | None,
        place_count: int,
        settings: TrainingConfig,
    ) -> None:
        super().__init__()
        self.crf = crf.requires_grad_()
        self.classify = classify
        self.networks = networks
        self.place_count = place_count
        self.settings = settings
        self.prior_means = [parameter.detach().clone() for parameter in crf.parameters()]

    def training_step(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        """Take the (year, place) rows of pixel-years, -1 where there is none, and their labels."""
        rows, labels = batch
        probabilities = self._classify_histories(rows)
        loss = -self.crf.log_likelihood(probabilities, labels, self.settings.crf.label_error).mean()
        squared_distance = sum(
            (parameter - mean).square().sum()
            for parameter, mean in zip(self.crf.parameters(), self.prior_means, strict=True)
        )
        penalty = squared_distance / (2 * self.place_count)
        return {"loss": loss + penalty, "train_loss": loss.detach()}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups: list[dict[str, Any]] = [{"params": self.crf.parameters()}]
        if self.networks is not None:
            network_rate = _NETWORK_RATE_SHARE * self.settings.trainer.learning_rate
            groups.append({"params": self.networks.parameters(), "lr": network_rate})
        return torch.optim.Adam(groups, self.settings.crf.learning_rate)

    def _classify_histories(self, rows: Tensor) -> Tensor:
        """Return (year, class, place) probabilities, with NaN in the years without a row."""
        is_observed = rows >= 0
        probabilities = self.classify(rows[is_observed])
        histories = probabilities.new_full((*rows.shape, len(probabilities)), torch.nan)
        histories[is_observed] = probabilities.T
        return histories.mT
