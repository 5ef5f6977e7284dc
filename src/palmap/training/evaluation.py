"""Held-out predictions, cross-validation, and the figures that sum them up."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import confusion_matrix, precision_recall_fscore_support

from palmap.core.errors import InputError
from palmap.core.samples import Samples
from palmap.data.labels.legends import build_legend, find_name
from palmap.data.samples.splits import same_place
from palmap.data.samples.training_set import TrainingSet
from palmap.data.settings import LegendSettings
from palmap.models.calibration import calibration_error
from palmap.models.palm import Palm, Votes
from palmap.models.sample_tables import prediction_table
from palmap.models.settings import HmmSettings, StageSwitch, TrainingConfig
from palmap.training.fitter import StageTrainer
from palmap.training.model_training import train_model


def held_out_table(model: Palm, samples: Samples, votes: Votes) -> pd.DataFrame:
    """Lay out the votes on each pixel-year on its own, without any smoothing."""
    classes = model.legend.classes
    return prediction_table(samples, classes, votes.best.numpy(), votes.probabilities.numpy())


def cross_validate(
    data: TrainingSet,
    settings: LegendSettings,
    recipe: TrainingConfig,
    fitter: StageTrainer,
    saved: Palm | None,
) -> pd.DataFrame:
    """Predict each fold with a model that saw nothing of it, not even without its labels."""
    folds = data.labelled.column("fold")
    classes = build_legend(data.labelled.column("class"), settings).classes
    columns = [f"probability_{name}" for name in classes]
    # Of the stages after the networks, only a CRF that is trained end to end changes their votes.
    crf = replace(recipe.crf, enabled=recipe.crf.in_use and recipe.crf.end_to_end)
    recipe = replace(
        recipe, species=StageSwitch(enabled=False), hmm=HmmSettings(enabled=False), crf=crf
    )
    parts = []
    for fold in sorted(set(folds)):
        test, training = data.labelled.take(folds == fold), data.labelled.take(folds != fold)
        present = set(training.column("class"))
        if len(present) < 2:
            raise InputError(
                f"data.folds: without fold {fold}, only the class {present.pop()} is left to train "
                "on. Spread the classes over the folds."
            )
        unlabelled = data.unlabelled.take(~same_place(data.unlabelled, test))
        rest = replace(data, labelled=training, unlabelled=unlabelled)
        # A class may lie wholly in this fold, so the legend can mark only what is left.
        plantation = find_name(settings.plantation, present) if settings.plantation else None
        marks = replace(settings, sieve=[], plantation=plantation)
        model = train_model(rest, marks, recipe, fitter.with_prefix(f"fold_{fold}"), saved).model
        table = held_out_table(model, test, model.classify(test))
        table = table.set_axis(np.flatnonzero(folds == fold))
        others = [name for name in table.columns if name not in columns]
        parts.append(table.reindex(columns=[*others, *columns], fill_value=0.0))
    return pd.concat(parts).sort_index()


def score_predictions(table: pd.DataFrame, classes: Sequence[str]) -> dict[str, Any]:
    """Score a table of predictions by plain counts, unweighted by area. Undefined is None."""
    labels, predicted = table["label"].to_numpy(), table["predicted"].to_numpy()
    probabilities = table[[f"probability_{name}" for name in classes]].to_numpy()
    confidence = probabilities[np.arange(len(table)), pd.Index(classes).get_indexer(predicted)]
    matrix = confusion_matrix(labels, predicted, labels=classes)
    users, producers, f1, support = precision_recall_fscore_support(
        labels, predicted, labels=classes, average=None, zero_division=np.nan
    )
    figures = pd.DataFrame({"f1": f1, "users_accuracy": users, "producers_accuracy": producers})
    figures = figures.astype(object).where(figures.notna(), None).assign(samples=support)
    return {
        "samples": len(labels),
        "overall_accuracy": float(np.mean(labels == predicted)),
        "macro_f1": float(np.nanmean(f1)),
        "calibration_error": calibration_error(confidence, labels == predicted),
        "classes": figures.set_axis(classes).to_dict("index"),
        "confusion_matrix": {"rows": "label", "classes": list(classes), "counts": matrix.tolist()},
    }
