"""Trains the CRF on partly labelled histories: on its own, or end to end with the networks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from palmap.core.errors import InputError
from palmap.core.maps import MISSING
from palmap.core.samples import Samples
from palmap.models.crf import Crf
from palmap.models.palm import Palm
from palmap.models.sample_tables import arrange_by_year, class_indices
from palmap.models.settings import TrainingConfig
from palmap.training.fitter import Batches, StageModule, StageTrainer
from palmap.training.series_store import SeriesStore

_STEPS = 20  # an epoch
_PLACES_ALONE = 1024  # a batch, when no network has to run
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


def train_crf(
    model: Palm, histories: Samples, recipe: TrainingConfig, fitter: StageTrainer, end_to_end: bool
) -> None:
    """Train the model's CRF on histories whose `sample_id` names the place."""
    assert model.crf is not None
    labels = arrange_by_year(histories, class_indices(histories, "class", model.legend.classes))
    rows = torch.full(labels.shape, -1)
    rows[histories.year_and_sample_indices()] = torch.arange(len(histories))
    places = rows.shape[1]
    if not (labels != MISSING).any():
        raise InputError(
            "The CRF learns from labelled places that are observed in several years, and "
            f"{'training' if end_to_end else 'the validation split'} has none. Give series or "
            "imagery of several years, or set crf.enabled=false."
        )
    if end_to_end:
        store = SeriesStore(model.features, histories, recipe.memory_bytes // 4)
        size, networks = recipe.trainer.batch_size, model.ensemble.requires_grad_()

        def classify(which: Tensor) -> Tensor:
            series = store[which]
            return model.filtered(networks(series), lambda by, rows: by(series[rows])).probabilities

    else:
        fixed, size = model.classify(histories).probabilities.to(fitter.device), _PLACES_ALONE

        def classify(which: Tensor) -> Tensor:
            return fixed[:, which]

    def draw() -> tuple[Tensor, Tensor]:
        drawn = torch.randint(places, (fitter.local_batch_size(size),))
        return rows[:, drawn], labels[:, drawn]

    module = CrfTraining(model.crf, classify, networks if end_to_end else None, places, recipe)
    stage = "crf_end_to_end" if end_to_end else "crf"
    fitter.fit(stage, module, recipe.crf.epochs, Batches(draw, _STEPS))
    model.requires_grad_(False)
