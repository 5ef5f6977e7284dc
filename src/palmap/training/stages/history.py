"""Starts the model of histories from the labelled years, and tunes it on whole records."""

from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import binary_dilation

from palmap.models.history.decoding import HistoryDecoder
from palmap.models.history.events import find_events
from palmap.models.history.model import HistoryModel
from palmap.models.history.phases import Cover
from palmap.models.history.samples import prior_from_labels
from palmap.models.lightning_modules.history_tuning import HistoryTuning
from palmap.models.palm import Palm
from palmap.models.settings import HistorySettings
from palmap.training.data_modules.records import YearlyRecords, history_batches
from palmap.training.data_modules.series import SeriesDataModule
from palmap.training.stage_trainer import StageTrainer

# With enough dated clearings among the labels, they choose one of these weights.
_CLASSIFIER_WEIGHTS = 0.0, 0.01, 0.02, 0.03
_MIN_DATED_CLEARINGS = 20
_FALSE_CLEARING_COST = 2  # against a missed one, both as shares


def train_history(model: Palm, data: SeriesDataModule, trainer: StageTrainer) -> None:
    """Give the model its `history`, and tune that if any place is observed in several years.

    Args:
        model: Its classifiers are trained.
        data: Has labelled samples of any years, unlabelled ones, and the `history` keys.
        trainer: Runs the tuning.
    """
    settings = data.settings.history
    labelled = data.training_set.labelled
    model.history = prior = prior_from_labels(model.legend, labelled, settings.forest, trainer.seed)
    records = data.yearly_records(model)
    if records is None:
        return
    classes = records.classes
    assert classes is not None
    true_clearings = find_events(classes, 0 * classes, prior.covers).clearing
    has_dates = not records.from_maps and true_clearings.any(axis=0).sum() >= _MIN_DATED_CLEARINGS
    if not (has_dates and prior.index):
        tune_history(model, records, settings, trainer)
        return
    # A classifier that has seen fresh clearings finds some that the index misses. One that has not
    # takes every dry year for one, so only dated labels can say how far to trust it.
    candidates = []
    for weight in _CLASSIFIER_WEIGHTS:
        model.history = replace(prior, classifier_weight=weight)
        tune_history(model, records, settings, trainer.with_prefix(f"weight_{weight}"))
        candidates.append(model.history)
    model.history = max(
        candidates,
        key=lambda history: _score_dates(history, records.probabilities, records.canopy, classes),
    )


def tune_history(
    model: Palm,
    records: YearlyRecords,
    settings: HistorySettings,
    trainer: StageTrainer | None = None,
) -> None:
    """Replace a model's `history` by one that is fitted to the records of some places.

    Args:
        model: Has the model of histories to start from.
        records: The places, with what is known of their classes.
        settings: Give the epochs.
        trainer: Runs the stage; by default on the CPU.
    """
    trainer = trainer or StageTrainer(torch.device("cpu"))
    module = HistoryTuning(model)
    batches = history_batches(module, records)
    trainer.single_process().fit("history", module, settings.epochs, batches)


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
