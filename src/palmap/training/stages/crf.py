"""Trains the CRF on histories: the years of places that are labelled in at least one of them."""

import torch
from torch import Tensor

from palmap.core.errors import InputError
from palmap.core.maps import MISSING
from palmap.core.samples import Samples
from palmap.data.samples.splits import shares_place
from palmap.data.samples.training_set import TrainingSet
from palmap.models.classifier import Classifier
from palmap.models.crf import Crf
from palmap.models.lightning_modules.crf_training import CrfTraining
from palmap.models.palm import Palm
from palmap.models.sample_tables import arrange_by_year, class_indices
from palmap.models.settings import TrainingConfig
from palmap.models.voting import Decision
from palmap.training.series_store import SeriesStore
from palmap.training.stage_trainer import Batches, StageTrainer

_EPOCH_STEPS = 20
_BATCH_PLACES = 1024  # when no network has to run


def add_crf(model: Palm, training_set: TrainingSet, settings: TrainingConfig) -> Samples:
    """Give the model an untrained CRF, or refuse one that could not be trained, before any work.

    Args:
        model: It gets `crf`.
        training_set: The pixel-years among which the histories are.
        settings: Give the `crf` keys, and `hmm.stay` as the start of the transitions.

    Returns:
        The histories to train it on, whose `sample_id` names the place.
    """
    model.crf = Crf(len(model.legend.classes), settings.hmm.stay)
    model.crf.forbid(settings.crf.forbidden, model.legend.classes)
    if settings.crf.end_to_end and not list(model.ensemble.parameters()):
        raise InputError(
            "crf.end_to_end needs a network, as a forest has no gradient. Leave it out."
        )
    histories = training_set.histories()
    if not len(histories):
        raise _no_histories_error("there are none")
    return histories


def train_crf_end_to_end(
    model: Palm,
    histories: Samples,
    validation: Samples,
    settings: TrainingConfig,
    trainer: StageTrainer,
) -> None:
    """Train the CRF and the ensemble together, at the places that are not held out.

    Args:
        model: It is trained in place, and left frozen.
        histories: From `add_crf`.
        validation: The samples whose places are left out.
        settings: Give the `crf` keys, the batch size and the memory budget.
        trainer: Runs the stage.
    """
    assert model.crf is not None
    histories = histories.take(~shares_place(histories, validation))
    labels = _labels_by_year(model, histories, split_name="training")
    store = SeriesStore(model.features, histories, settings.memory_bytes // 4)
    ensemble = model.ensemble.requires_grad_()

    def classify(rows: Tensor) -> Tensor:
        series = store[rows]

        def run_classifier(classifier: Classifier, positions: Tensor) -> Decision:
            return classifier(series[positions])

        return model.filter_bare_soil(ensemble(series), run_classifier).probabilities

    module = CrfTraining(model.crf, classify, ensemble, labels.shape[1], settings)
    batch_places = trainer.local_batch_size(settings.trainer.batch_size)
    batches = _random_batches(histories, labels, batch_places)
    trainer.fit("crf_end_to_end", module, settings.crf.epochs, batches)
    model.requires_grad_(False)


def train_crf(
    model: Palm,
    histories: Samples,
    training: Samples,
    settings: TrainingConfig,
    trainer: StageTrainer,
) -> None:
    """Train the CRF alone, at places that the networks did not train on, where their errors show.

    Args:
        model: Its CRF is trained in place, and left frozen.
        histories: From `add_crf`.
        training: The samples whose places are left out.
        settings: Give the `crf` keys.
        trainer: Runs the stage.
    """
    assert model.crf is not None
    histories = histories.take(~shares_place(histories, training))
    if settings.crf.end_to_end and not len(histories):
        return  # it has been trained with the networks
    labels = _labels_by_year(model, histories, split_name="the validation split")
    probabilities = model.classify(histories).probabilities.to(trainer.device)

    def classify(rows: Tensor) -> Tensor:
        return probabilities[:, rows]

    module = CrfTraining(model.crf, classify, None, labels.shape[1], settings)
    batches = _random_batches(histories, labels, trainer.local_batch_size(_BATCH_PLACES))
    trainer.fit("crf", module, settings.crf.epochs, batches)
    model.requires_grad_(False)


def _labels_by_year(model: Palm, histories: Samples, split_name: str) -> Tensor:
    """Return (year, place) class indices, or refuse a side of the split that has none."""
    labels = arrange_by_year(histories, class_indices(histories, "class", model.legend.classes))
    if not (labels != MISSING).any():
        raise _no_histories_error(f"{split_name} has none")
    return labels


def _random_batches(histories: Samples, labels: Tensor, batch_places: int) -> Batches:
    """Return an epoch of random places: their (year, place) rows in `histories`, and labels."""
    rows = torch.full(labels.shape, -1)
    rows[histories.year_and_sample_indices()] = torch.arange(len(histories))

    def draw_places() -> tuple[Tensor, Tensor]:
        places = torch.randint(rows.shape[1], (batch_places,))
        return rows[:, places], labels[:, places]

    return Batches(draw_places, _EPOCH_STEPS)


def _no_histories_error(problem: str) -> InputError:
    return InputError(
        "The CRF learns from labelled places that are observed in several years, and "
        f"{problem}. Give series or imagery of several years, or set crf.enabled=false."
    )
