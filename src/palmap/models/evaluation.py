"""Held-out predictions, cross-validation, and the figures that sum them up."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import confusion_matrix, precision_recall_fscore_support

from palmap.core.errors import InputError
from palmap.core.maps import MISSING
from palmap.core.samples import Samples
from palmap.data.legends import build_legend, find_name
from palmap.data.settings import LegendSettings
from palmap.data.training_set import TrainingSet
from palmap.models.fitting import Fitter
from palmap.models.palm import Palm
from palmap.models.settings import Recipe, Switch
from palmap.models.training import train_networks


def names_at(indices: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Return the name of each index; empty for MISSING."""
    return np.array([*names, *[""] * (MISSING + 1 - len(names))], dtype=object)[indices]


def prediction_table(
    samples: Samples, classes: Sequence[str], best: np.ndarray, probabilities: np.ndarray
) -> pd.DataFrame:
    """Lay out predictions.csv, from class indices and (class, sample) probabilities."""
    info = samples.info
    columns = {"sample_id": info["sample_id"], "year": info["year"].astype(int)}
    columns["predicted"] = names_at(best, classes)
    if (labels := info.get("class", info["label"])).ne("").any():
        columns["label"] = labels
    if "fold" in info:
        columns["fold"] = info["fold"]
    for name, row in zip(classes, probabilities, strict=True):
        columns[f"probability_{name}"] = row.astype(float).round(6)
    return pd.DataFrame(columns)


def predict_held_out(model: Palm, samples: Samples) -> pd.DataFrame:
    """Classify each pixel-year on its own, without the HMM."""
    votes = model.classify(samples)
    classes = model.legend.classes
    return prediction_table(samples, classes, votes.best.numpy(), votes.probabilities.numpy())


def cross_validate(
    data: TrainingSet, settings: LegendSettings, recipe: Recipe, fitter: Fitter
) -> pd.DataFrame:
    """Predict each fold with a model that saw nothing of it, not even without its labels."""
    folds = data.labelled.column("fold")
    classes = build_legend(data.labelled.column("class"), settings).classes
    columns = [f"probability_{name}" for name in classes]
    recipe = replace(recipe, species=Switch(enabled=False))
    parts = []
    for fold in sorted(set(folds)):
        test, training = data.labelled.take(folds == fold), data.labelled.take(folds != fold)
        present = set(training.column("class"))
        if len(present) < 2:
            raise InputError(
                f"data.folds: without fold {fold}, only the class {present.pop()} is left to train "
                "on. Spread the classes over the folds."
            )
        unlabelled = data.unlabelled.take(~_same_place(data.unlabelled, test))
        rest = replace(data, labelled=training, unlabelled=unlabelled)
        # A class may lie wholly in this fold, so the legend can mark only what is left.
        plantation = find_name(settings.plantation, present) if settings.plantation else None
        marks = replace(settings, sieve=[], plantation=plantation)
        model, _ = train_networks(rest, marks, recipe, fitter.under(f"fold_{fold}"))
        table = predict_held_out(model, test).set_axis(np.flatnonzero(folds == fold))
        others = [name for name in table.columns if name not in columns]
        parts.append(table.reindex(columns=[*others, *columns], fill_value=0.0))
    return pd.concat(parts).sort_index()


def score(labels: np.ndarray, predicted: np.ndarray, classes: Sequence[str]) -> dict[str, Any]:
    """Return accuracies from plain counts, unweighted by area. Undefined ones are None."""
    matrix = confusion_matrix(labels, predicted, labels=classes)
    users, producers, f1, support = precision_recall_fscore_support(
        labels, predicted, labels=classes, zero_division=np.nan
    )
    figures = pd.DataFrame({"f1": f1, "users_accuracy": users, "producers_accuracy": producers})
    figures = figures.astype(object).where(figures.notna(), None).assign(samples=support)
    return {
        "samples": len(labels),
        "overall_accuracy": float(np.mean(labels == predicted)),
        "macro_f1": float(np.nanmean(f1)),
        "classes": figures.set_axis(classes).to_dict("index"),
        "confusion_matrix": {"rows": "label", "classes": list(classes), "counts": matrix.tolist()},
    }


def _same_place(samples: Samples, others: Samples) -> np.ndarray:
    """Tell which samples share a pixel (or, in a table, a group) with any of `others`."""
    keys = ["tile", "row", "col"] if "tile" in samples.info else ["group"]
    mine, theirs = (pd.MultiIndex.from_frame(part.info[keys]) for part in (samples, others))
    return np.asarray(mine.isin(theirs))
