"""Held-out predictions, cross-validation, and the accuracy metrics that sum them up."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import confusion_matrix, precision_recall_fscore_support

from palmap.core.errors import InputError
from palmap.core.samples import Samples
from palmap.data.labels.legends import build_legend, find_name
from palmap.data.samples.splits import shares_place
from palmap.data.samples.training_set import TrainingSet
from palmap.data.settings import LegendSettings
from palmap.models.calibration import calibration_error
from palmap.models.palm import Palm, Votes
from palmap.models.sample_tables import prediction_table
from palmap.models.settings import HistorySettings, HmmSettings, StageSwitch, TrainingConfig
from palmap.training.data_modules.series import SeriesDataModule
from palmap.training.model_training import train_model
from palmap.training.stage_trainer import StageTrainer


class FoldPredictions(NamedTuple):
    """Tables as from `held_out_table`, with a row for each labelled sample, in their order.

    A class that a fold's model did not know has the probability 0.

    Attributes:
        model: From each fold's model.
        distilled: From what was distilled from that, or None.
    """

    model: pd.DataFrame
    distilled: pd.DataFrame | None


def held_out_table(model: Palm, samples: Samples, votes: Votes) -> pd.DataFrame:
    """Return the predictions for each pixel-year on its own, without decoding across years.

    Args:
        model: Gives the names of the classes.
        samples: Pixel-years that the model did not train on.
        votes: The model's votes on them, on the CPU.
    """
    class_names = model.legend.classes
    return prediction_table(samples, class_names, votes.best.numpy(), votes.probabilities.numpy())


def cross_validate(
    data: SeriesDataModule,
    legend_settings: LegendSettings,
    trainer: StageTrainer,
    checkpoint: Palm | None,
) -> FoldPredictions:
    """Predict each fold with a model that saw nothing of it, not even without its labels.

    Args:
        data: Has the settings, and labelled samples with a `fold` column.
        legend_settings: Say which classes are plantation and bare soil.
        trainer: Runs each fold's stages, under the prefix "fold_NAME".
        checkpoint: A saved model from which each fold's starts, or None.
    """
    training_set = data.training_set
    labelled = training_set.labelled
    folds = labelled.column("fold")
    class_names = build_legend(labelled.column("class"), legend_settings).classes
    settings = _without_later_stages(data.settings)
    tables: list[pd.DataFrame] = []
    distilled_tables: list[pd.DataFrame] = []
    for fold in sorted(set(folds)):
        test = labelled.take(folds == fold)
        fold_set = _without_fold(training_set, fold, test)
        fold_legend = _restrict_legend(legend_settings, fold_set.labelled)
        fold_trainer = trainer.with_prefix(f"fold_{fold}")
        trained = train_model(
            fold_set, fold_legend, settings, fold_trainer, checkpoint, data.surroundings
        )
        for model, fold_tables in ((trained.model, tables), (trained.distilled, distilled_tables)):
            if model is not None:
                table = held_out_table(model, test, data.classify(model, test))
                table = table.set_axis(np.flatnonzero(folds == fold))
                fold_tables.append(_with_all_probabilities(table, class_names))
    distilled = pd.concat(distilled_tables).sort_index() if distilled_tables else None
    return FoldPredictions(pd.concat(tables).sort_index(), distilled)


def score_predictions(table: pd.DataFrame, class_names: Sequence[str]) -> dict[str, Any]:
    """Return the accuracy metrics of metrics.json, from plain counts, unweighted by area.

    A class's metric that is undefined, as when nothing is predicted as that class, is None.
    """
    labels = table["label"].to_numpy()
    predicted = table["predicted"].to_numpy()
    is_correct = labels == predicted
    probabilities = table[_probability_columns(class_names)].to_numpy()
    confidence = probabilities[np.arange(len(table)), pd.Index(class_names).get_indexer(predicted)]
    counts = confusion_matrix(labels, predicted, labels=class_names)
    precision, recall, f1, support = precision_recall_fscore_support(
        labels, predicted, labels=class_names, average=None, zero_division=np.nan
    )
    by_class = pd.DataFrame({"f1": f1, "users_accuracy": precision, "producers_accuracy": recall})
    by_class = by_class.astype(object).where(by_class.notna(), None).assign(samples=support)
    return {
        "samples": len(labels),
        "overall_accuracy": float(np.mean(is_correct)),
        "macro_f1": float(np.nanmean(f1)),
        "calibration_error": calibration_error(confidence, is_correct),
        "classes": by_class.set_axis(class_names).to_dict("index"),
        "confusion_matrix": {
            "rows": "label",
            "classes": list(class_names),
            "counts": counts.tolist(),
        },
    }


def _without_later_stages(settings: TrainingConfig) -> TrainingConfig:
    """Switch off the stages that follow the networks and leave their votes as they are."""
    crf_changes_votes = settings.crf.in_use and settings.crf.end_to_end
    return replace(
        settings,
        species=StageSwitch(enabled=False),
        hmm=HmmSettings(enabled=False),
        history=HistorySettings(enabled=False),
        crf=replace(settings.crf, enabled=crf_changes_votes),
    )


def _without_fold(training_set: TrainingSet, fold: str, test: Samples) -> TrainingSet:
    """Leave out a fold's `test` samples, and the unlabelled pixel-years at their places."""
    labelled = training_set.labelled.take(training_set.labelled.column("fold") != fold)
    classes_left = set(labelled.column("class"))
    if len(classes_left) < 2:
        raise InputError(
            f"data.folds: without fold {fold}, only the class {classes_left.pop()} is left to "
            "train on. Spread the classes over the folds."
        )
    unlabelled = training_set.unlabelled.take(~shares_place(training_set.unlabelled, test))
    return replace(training_set, labelled=labelled, unlabelled=unlabelled)


def _restrict_legend(legend_settings: LegendSettings, labelled: Samples) -> LegendSettings:
    """Mark only classes that the samples have, as a class may lie wholly in the test fold."""
    plantation = None
    if legend_settings.plantation:
        plantation = find_name(legend_settings.plantation, set(labelled.column("class")))
    return replace(legend_settings, sieve=[], plantation=plantation)


def _with_all_probabilities(table: pd.DataFrame, class_names: Sequence[str]) -> pd.DataFrame:
    """End a table with a probability column for every class, in order; 0 for those it lacks."""
    probability_columns = _probability_columns(class_names)
    leading_columns = [name for name in table.columns if name not in probability_columns]
    return table.reindex(columns=[*leading_columns, *probability_columns], fill_value=0.0)


def _probability_columns(class_names: Sequence[str]) -> list[str]:
    return [f"probability_{name}" for name in class_names]
