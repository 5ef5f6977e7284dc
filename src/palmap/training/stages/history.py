"""Starts the model of histories from the labelled years, and tunes it on whole records."""

import logging
from dataclasses import replace

import numpy as np
import torch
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
_POINT_LABEL_ERROR = 0.05
_MAP_LABEL_ERROR = 0.35

# With enough dated clearings among the labels, they choose one of these weights.
_CLASSIFIER_WEIGHTS = 0.0, 0.01, 0.02, 0.03
_MIN_DATED_CLEARINGS = 20
_FALSE_CLEARING_COST = 5  # against a missed one, both as shares; stable forest is far commoner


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
    labels = arrange_by_year(places, class_indices(places, "class", model.legend.classes))
    label_error = _MAP_LABEL_ERROR if training_set.has_label_maps else _POINT_LABEL_ERROR
    label_evidence = _label_evidence(history, labels, label_error)
    if not training_set.has_label_maps:
        weight = _choose_classifier_weight(history, probabilities, canopy, labels.numpy())
        history = replace(history, classifier_weight=weight)
    observations = history.observe(probabilities, canopy)
    model.history = tune_history(history, observations, settings, trainer, label_evidence)


def tune_history(
    prior: HistoryModel,
    observations: Observations,
    settings: HistorySettings,
    trainer: StageTrainer | None = None,
    label_evidence: Tensor | None = None,
) -> HistoryModel:
    """Fit a model of histories to the records of some places, and return it on the CPU.

    Args:
        prior: The model to start from.
        observations: The records.
        settings: Give the epochs.
        trainer: Runs the stage; by default on the CPU.
        label_evidence: (year, state, place) log-probabilities of the labels, if there are any.
    """
    trainer = trainer or StageTrainer(torch.device("cpu"))
    year_count, _, place_count = observations.probabilities.shape
    if label_evidence is None:
        label_evidence = torch.zeros(year_count, 1, place_count)

    def draw_places() -> tuple[Observations, Tensor]:
        places = torch.randperm(place_count)[:_BATCH_PLACES]
        return observations.take(slice(None), places), label_evidence[..., places]

    module = HistoryTuning(prior.to(trainer.device), place_count, settings.epochs * _EPOCH_STEPS)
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


def _label_evidence(model: HistoryModel, labels: Tensor, label_error: float) -> Tensor:
    """Turn (year, place) class indices into their (year, state, place) log-probabilities."""
    state_classes = model.state_classes
    shares = state_classes / state_classes.sum(axis=1, keepdims=True)
    class_count = len(model.covers)
    probabilities = shares * (1 - label_error) + (1 - shares) * label_error / (class_count - 1)
    by_label = torch.zeros(MISSING + 1, len(shares))
    by_label[:class_count] = torch.as_tensor(probabilities.T).log()
    return by_label[labels.long()].movedim(2, 1)


def _choose_classifier_weight(
    model: HistoryModel, probabilities: np.ndarray, canopy: np.ndarray, labels: np.ndarray
) -> float:
    """Return the weight that best dates the labelled clearings, or 0 if there are too few.

    A classifier that has seen fresh clearings finds some that the index misses. One that has not
    takes every dry year for one.

    Args:
        model: The model to try the weights in.
        probabilities, canopy: As `yearly_records` returns them.
        labels: (year, place) class indices, or MISSING.
    """
    true_clearings = find_events(labels, np.zeros_like(labels), model.covers).clearing
    is_cleared = true_clearings.any(axis=0)
    if model.index is None or is_cleared.sum() < _MIN_DATED_CLEARINGS:
        return 0.0
    is_near = true_clearings.copy()
    is_near[1:] |= true_clearings[:-1]
    is_near[:-1] |= true_clearings[1:]
    is_forest = np.isin(labels, np.flatnonzero(np.equal(model.covers, Cover.FOREST)))
    is_stable = (is_forest | np.isnan(probabilities[:, 0])).all(axis=0)

    def score(weight: float) -> float:
        decoder = HistoryDecoder(replace(model, classifier_weight=weight), probabilities, canopy)
        clearings = find_events(*decoder.likeliest_histories(), model.covers).clearing
        dated_share = (clearings & is_near).any(axis=0).sum() / is_cleared.sum()
        false_share = clearings[:, is_stable].any(axis=0).sum() / max(is_stable.sum(), 1)
        return float(dated_share - _FALSE_CLEARING_COST * false_share)

    return max(_CLASSIFIER_WEIGHTS, key=score)
