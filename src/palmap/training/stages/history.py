"""Starts the model of histories from the labelled years, and tunes it on whole records."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import binary_dilation
from torch import Tensor

from palmap.core.errors import format_list
from palmap.core.maps import MISSING
from palmap.core.samples import Samples
from palmap.data.canopy.index import choose_index
from palmap.data.samples.training_set import TrainingSet
from palmap.models.history.covers import assign_covers
from palmap.models.history.decoding import HistoryDecoder
from palmap.models.history.events import find_events
from palmap.models.history.model import HistoryModel, Observations, prior_history_model
from palmap.models.history.phases import Cover
from palmap.models.history.samples import yearly_records
from palmap.models.lightning_modules.history_tuning import HistoryTuning
from palmap.models.palm import Palm
from palmap.models.sample_tables import arrange_by_year, class_indices
from palmap.models.settings import HistorySettings
from palmap.training.stage_trainer import Batches, StageTrainer

log = logging.getLogger(__name__)

_MAX_LEVEL_SAMPLES = 20_000  # from which the index and its levels are taken
_MAX_PLACES = 8000
_BATCH_PLACES = 768
_EPOCH_STEPS = 5
# How often a label is wrong. Label maps are coarse, and date a change years late.
_POINT_LABEL_ERROR = 0.02
_MAP_LABEL_ERROR = 0.35

# With enough dated clearings among the labels, they choose one of these weights.
_CLASSIFIER_WEIGHTS = 0.0, 0.01, 0.02, 0.03
_MIN_DATED_CLEARINGS = 20
_FALSE_CLEARING_COST = 2  # against a missed one, both as shares


class YearlyLabels(NamedTuple):
    """The labels of some places.

    Attributes:
        classes: (year, place) uint8 class indices; MISSING in a year without a label.
        from_maps: Whether they come from label maps.
    """

    classes: np.ndarray
    from_maps: bool


def train_history(
    model: Palm, training_set: TrainingSet, settings: HistorySettings, trainer: StageTrainer
) -> None:
    """Give the model its `history`, and tune that if any place is observed in several years.

    Args:
        model: Its classifiers are trained.
        training_set: Labelled samples of any years, and unlabelled ones.
        settings: The `history` keys.
        trainer: Runs the tuning.
    """
    labelled = training_set.labelled.subsample(_MAX_LEVEL_SAMPLES, trainer.seed)
    model.history = history = _start_from_labels(model, labelled, settings)
    places = training_set.records(_MAX_PLACES, trainer.seed)
    if not len(places):
        return
    probabilities, canopy = yearly_records(history, places, model.classify(places).probabilities)
    classes = arrange_by_year(places, class_indices(places, "class", model.legend.classes))
    labels = YearlyLabels(classes.numpy(), training_set.has_label_maps)

    true_clearings = find_events(labels.classes, 0 * labels.classes, history.covers).clearing
    has_dates = not labels.from_maps and true_clearings.any(axis=0).sum() >= _MIN_DATED_CLEARINGS
    if not (has_dates and history.index):
        model.history = tune_history(history, probabilities, canopy, settings, trainer, labels)
        return
    # A classifier that has seen fresh clearings finds some that the index misses. One that has not
    # takes every dry year for one, so only dated labels can say how far to trust it.
    candidates = [
        tune_history(
            replace(history, classifier_weight=weight),
            probabilities,
            canopy,
            settings,
            trainer.with_prefix(f"weight_{weight}"),
            labels,
        )
        for weight in _CLASSIFIER_WEIGHTS
    ]
    scores = [
        _score_dates(candidate, probabilities, canopy, labels.classes) for candidate in candidates
    ]
    model.history = candidates[np.argmax(scores)]


def tune_history(
    prior: HistoryModel,
    probabilities: np.ndarray,
    canopy: np.ndarray,
    settings: HistorySettings,
    trainer: StageTrainer | None = None,
    labels: YearlyLabels | None = None,
) -> HistoryModel:
    """Fit a model of histories to the records of some places, and return it on the CPU.

    Args:
        prior: The model to start from.
        probabilities, canopy: The records, as `HistoryModel.observe` takes them.
        settings: Give the epochs.
        trainer: Runs the stage; by default on the CPU.
        labels: What is known of the places' classes, if anything.
    """
    trainer = trainer or StageTrainer(torch.device("cpu"))
    prior = prior.with_noise_of(probabilities, canopy)
    observations = prior.observe(probabilities, canopy)
    place_count = canopy.shape[1]
    label_evidence = _label_evidence(prior, labels) if labels else torch.zeros(1, 1, place_count)

    def draw_places() -> tuple[Observations, Tensor]:
        places = torch.randperm(place_count)[:_BATCH_PLACES]
        return observations.take(slice(None), places), label_evidence[..., places]

    module = HistoryTuning(
        prior.to(trainer.device),
        place_count,
        step_count=settings.epochs * _EPOCH_STEPS,
        learns_initial=bool(labels and not labels.from_maps and (labels.classes != MISSING).any()),
    )
    batches = Batches(draw_places, _EPOCH_STEPS)
    trainer.single_process().fit("history", module, settings.epochs, batches)
    return module.requires_grad_(False).model.to(torch.device("cpu"))


def _start_from_labels(model: Palm, labelled: Samples, settings: HistorySettings) -> HistoryModel:
    """Return the prior, with the canopy index and each class's usual value of it."""
    class_names = model.legend.classes
    classes = class_indices(labelled, "class", class_names).numpy()
    covers = assign_covers(model.legend, labelled, settings.forest)
    sample_covers = np.take(covers, classes)
    index = None
    if set(covers) != {Cover.OPEN}:
        index = choose_index(labelled, sample_covers != Cover.OPEN, sample_covers == Cover.OPEN)

    def names_of(cover: Cover) -> str:
        return format_list(np.compress(np.equal(covers, cover), class_names), 20) or "none"

    log.info(
        "Histories: forest is %s, plantation is %s, and the canopy index is %s",
        names_of(Cover.FOREST),
        names_of(Cover.PLANTATION),
        index.name if index else "none",
    )
    if index is None:
        return prior_history_model(covers, np.zeros(len(covers)).tolist(), index)
    values = index.of_samples(labelled)

    def usual_value(is_included: np.ndarray) -> float:
        valid = values[is_included & ~np.isnan(values)]
        return float(np.median(valid) if len(valid) else np.nanmedian(values))

    closed_canopy = usual_value(sample_covers == min(covers))  # forest, or else plantation
    levels = [usual_value(classes == number) - closed_canopy for number in range(len(covers))]
    return prior_history_model(covers, levels, index, closed_canopy)


def _label_evidence(model: HistoryModel, labels: YearlyLabels) -> Tensor:
    """Return the (year, state, place) log-probability of each label; zeros where there is none."""
    error = _MAP_LABEL_ERROR if labels.from_maps else _POINT_LABEL_ERROR
    class_count = len(model.covers)
    shares = model.state_classes / model.state_classes.sum(axis=1, keepdims=True)
    by_label = np.zeros((MISSING + 1, len(shares)), np.float32)
    by_label[:class_count] = np.log(
        shares * (1 - error) + (1 - shares) * error / (class_count - 1)
    ).T
    return torch.from_numpy(by_label[labels.classes]).movedim(2, 1)


def _score_dates(
    model: HistoryModel, probabilities: np.ndarray, canopy: np.ndarray, classes: np.ndarray
) -> float:
    """Return the share of labelled clearings that are dated within a year, less the false ones.

    Args:
        model: The model to score.
        probabilities, canopy: The records, as `HistoryDecoder` takes them.
        classes: Their (year, place) labels, or MISSING.
    """
    true_clearings = find_events(classes, 0 * classes, model.covers).clearing
    is_near = binary_dilation(true_clearings, np.ones((3, 1), bool))
    is_forest = np.isin(classes, np.flatnonzero(np.equal(model.covers, Cover.FOREST)))
    is_stable = (is_forest | np.isnan(probabilities[:, 0])).all(axis=0)

    decoder = HistoryDecoder(model, probabilities, canopy)
    clearings = find_events(*decoder.likeliest_histories(), model.covers).clearing
    dated_share = (clearings & is_near).any(axis=0).sum() / true_clearings.any(axis=0).sum()
    false_share = clearings[:, is_stable].any(axis=0).sum() / max(is_stable.sum(), 1)
    return float(dated_share - _FALSE_CLEARING_COST * false_share)
