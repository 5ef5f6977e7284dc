"""Trains the CRF on partly labelled histories."""

import torch
from torch import Tensor

from palmap.core.errors import InputError
from palmap.core.maps import MISSING
from palmap.core.samples import Samples
from palmap.models.lightning_modules.crf_training import CrfTraining
from palmap.models.palm import Palm
from palmap.models.sample_tables import arrange_by_year, class_indices
from palmap.models.settings import TrainingConfig
from palmap.training.fitter import Batches, StageTrainer
from palmap.training.series_store import SeriesStore

_STEPS = 20  # an epoch
_PLACES_ALONE = 1024  # a batch, when no network has to run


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
