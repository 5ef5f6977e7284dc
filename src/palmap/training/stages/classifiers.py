"""Trains the ensemble, the bare-soil filter and the species classifier on their labels."""

import logging
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from palmap.models.classifier import Classifier, outputs_by_class
from palmap.models.encoders.forest import Forest
from palmap.models.palm import Palm
from palmap.models.settings import ModelSettings, TrainingConfig
from palmap.training.series_store import SeriesStore, max_unstreamed_samples
from palmap.training.stage_trainer import StageTrainer
from palmap.training.stages.fine_tuning import LabelledSeries, fine_tune
from palmap.training.tasks import TrainingTask

log = logging.getLogger(__name__)


def fit_classifiers(
    model: Palm, tasks: dict[str, TrainingTask], settings: TrainingConfig, trainer: StageTrainer
) -> None:
    """Train each classifier on its task, and leave the model frozen and in evaluation mode.

    Args:
        model: It is trained in place.
        tasks: By the names of the model's classifiers.
        settings: Those of the networks and their training.
        trainer: Runs the stages.
    """
    for stage, task in tasks.items():
        fit_classifier(model, stage, task, settings.trainer.max_epochs, settings, trainer)
    model.requires_grad_(False).eval()


def refit_classifiers(
    model: Palm, tasks: dict[str, TrainingTask], settings: TrainingConfig, trainer: StageTrainer
) -> None:
    """Train each classifier further on all its samples, with none held out.

    Args:
        model: It is trained in place.
        tasks: By the names of the model's classifiers.
        settings: Give `trainer.refit_epochs`, and the rest as for the first training.
        trainer: Runs the stages, under the prefix "refit".
    """
    trainer = trainer.with_prefix("refit")
    for stage, task in tasks.items():
        unsplit_task = task._replace(held_out=np.zeros_like(task.held_out))
        fit_classifier(model, stage, unsplit_task, settings.trainer.refit_epochs, settings, trainer)


def fit_classifier(
    model: Palm,
    stage: str,
    task: TrainingTask,
    epochs: int,
    settings: TrainingConfig,
    trainer: StageTrainer,
) -> None:
    """Train one classifier's committee: fine-tune its networks, and grow its forests anew.

    Args:
        model: It is trained in place. Its preprocessor must be fitted.
        stage: "ensemble", "filter" or "species".
        task: The classifier's samples.
        epochs: The most for each network.
        settings: Those of the networks and their training.
        trainer: Runs a stage for each network.
    """
    classifier = model.classifiers()[stage]
    store = SeriesStore(model.features, task.samples, settings.memory_bytes // 2)
    if store.is_streamed:
        log.info("The samples of %s exceed half of `memory`, and stream from disk", stage)
    labelled = LabelledSeries(store, task.classes, torch.tensor(task.held_out))
    committee_settings = _committee_settings(model, settings.model)
    for position, network in enumerate(classifier.committee()):
        name = stage
        if len(model.specs) > 1:
            name = f"{stage}/{position + 1}_{model.specs[position].encoder}"
        if isinstance(network, Forest):
            seed = trainer.reseed(name)
            _grow_forest(network, classifier, labelled, settings, seed)
        else:
            network_settings = replace(settings, model=committee_settings[position])
            member_classes = classifier.member_classes
            fine_tune(name, network, member_classes, labelled, epochs, network_settings, trainer)


def _committee_settings(model: Palm, settings: ModelSettings) -> list[ModelSettings]:
    """Return the settings of each of the model's networks."""
    committee = settings.committee_settings()
    if [entry.encoder for entry in committee] == [spec.encoder for spec in model.specs]:
        return committee
    return [settings] * len(model.specs)  # a saved model brought other encoders


def _grow_forest(
    forest: Forest,
    classifier: Classifier,
    labelled: LabelledSeries,
    settings: TrainingConfig,
    seed: int,
) -> None:
    rows = torch.nonzero(~labelled.held_out)[:, 0]
    max_samples = max_unstreamed_samples(labelled.store.preprocessor, settings.memory_bytes)
    if len(rows) > max_samples:
        log.warning(
            "A forest cannot stream, and learns from %d of %d samples", max_samples, len(rows)
        )
        rows = _thin_rows(rows, labelled.classes, classifier.class_count, max_samples)
    outputs = outputs_by_class(classifier.member_classes, classifier.class_count)
    targets = outputs[:, labelled.classes[rows]]
    forest.grow(labelled.store[rows], targets, settings.model.balance, seed)


def _thin_rows(rows: Tensor, classes: Tensor, class_count: int, target_count: int) -> Tensor:
    """Draw about `target_count` of the rows. Each class is thinned alike, and keeps a sample."""
    shuffled_rows = rows[torch.randperm(len(rows))]
    shuffled_classes = classes[shuffled_rows]
    drawn = []
    for class_index in range(class_count):
        class_rows = shuffled_rows[shuffled_classes == class_index]
        drawn.append(class_rows[: 1 + len(class_rows) * target_count // len(rows)])
    return torch.cat(drawn)
