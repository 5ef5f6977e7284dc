"""Trains the CRF on partly labelled histories, alone or with the networks under it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from palmap.core.errors import InputError
from palmap.models.classifier import Classifier
from palmap.models.crf import Crf
from palmap.models.lightning_modules.stage import PartModule
from palmap.models.palm import Palm
from palmap.models.series import Series
from palmap.models.settings import CrfSettings
from palmap.models.trainer_settings import TrainerSettings
from palmap.models.voting import Decision

NETWORK_RATE_SHARE = 0.1  # of their usual learning rate, as the networks are trained already


class LabelledYears(NamedTuple):
    """Some places in consecutive years, of which any may be unobserved or without a label.

    Attributes:
        is_observed: (year, place) bool.
        inputs: The observed pixel-years, year by year: their (class, pixel-year) probabilities,
            or their series if the networks are trained too.
        labels: (year, place) class indices, or MISSING.
        place_count: The number of places in all batches, against which the prior is weighed.
    """

    is_observed: Tensor
    inputs: Tensor | Series
    labels: Tensor
    place_count: int


class CRF(PartModule):
    """Trains a model's conditional random field across years.

    It maximises the likelihood of the labels, summed over all histories that they allow. Each
    parameter has a standard normal prior around where it started, which keeps it there while
    labelled places are few.

    A batch is `LabelledYears`, and the metric is `train_loss`.

    Args:
        model: Its classifiers are trained. It gets a CRF if it has none.
        end_to_end: Whether to train the ensemble through the CRF too.
        forbidden: The changes that cannot happen, each written FROM:TO.
        label_error: The probability that a label is wrong.
        learning_rate, network_learning_rate: For Adam, of the CRF and of the ensemble.
    """

    learning_rate_key = "crf.learning_rate"

    def __init__(
        self,
        model: Palm,
        *,
        end_to_end: bool = False,
        forbidden: Sequence[str] = (),
        label_error: float = CrfSettings.label_error,
        learning_rate: float = CrfSettings.learning_rate,
        network_learning_rate: float = NETWORK_RATE_SHARE * TrainerSettings.learning_rate,
    ) -> None:
        super().__init__(model, ["train_loss"])
        if end_to_end:
            require_gradient(model)
        self.crf = model.crf or Crf(len(model.legend.classes))
        self.crf.forbid(forbidden, model.legend.classes)
        model.crf = self.crf
        self.networks = model.ensemble if end_to_end else None
        self.label_error = label_error
        self.learning_rate = learning_rate
        self.network_learning_rate = network_learning_rate
        self._prior_means = [parameter.detach().clone() for parameter in self.crf.parameters()]

    @property
    def end_to_end(self) -> bool:
        """Whether the ensemble is trained too."""
        return self.networks is not None

    def forward(self, probabilities: Tensor) -> Tensor:
        """Turn each year's own (year, class, place) probabilities into the CRF's posteriors."""
        return self.crf.decode(probabilities)[1]

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self.requires_grad_()
        self.crf.train()  # the networks' batch statistics stay as they are

    def on_train_start(self) -> None:
        self._prior_means = [mean.to(self.device) for mean in self._prior_means]
        if self.end_to_end and self.model.filter is not None:
            self.model.filter.to(self.device).requires_grad_(False)

    def training_step(self, batch: LabelledYears) -> Tensor:
        inputs = batch.inputs
        observed = self._classify(inputs) if isinstance(inputs, Series) else inputs
        probabilities = observed.new_full((*batch.labels.shape, len(observed)), torch.nan)
        probabilities[batch.is_observed] = observed.T
        loss = -self.crf.log_likelihood(probabilities.mT, batch.labels, self.label_error).mean()
        self.track("train_loss", loss)
        squared_distance = sum(
            (parameter - mean).square().sum()
            for parameter, mean in zip(self.crf.parameters(), self._prior_means, strict=True)
        )
        return loss + squared_distance / (2 * batch.place_count)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups: list[dict[str, Any]] = [{"params": self.crf.parameters()}]
        if self.networks is not None:
            groups.append({"params": self.networks.parameters(), "lr": self.network_learning_rate})
        return torch.optim.Adam(groups, self.learning_rate)

    def _classify(self, series: Series) -> Tensor:
        def run_classifier(classifier: Classifier, positions: Tensor) -> Decision:
            return classifier(series[positions])

        model = self.model
        return model.filter_bare_soil(model.ensemble(series), run_classifier).probabilities


def require_gradient(model: Palm) -> None:
    """Refuse to train a model's ensemble through a CRF, if it has no network."""
    if not list(model.ensemble.parameters()):
        raise InputError(
            "crf.end_to_end needs a network, as a forest has no gradient. Leave it out."
        )
