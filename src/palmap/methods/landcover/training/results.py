"""Scores a trained model on held-out samples, and writes the files of its run."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from palmap.core.samples import Samples
from palmap.data.json_files import write_json
from palmap.data.samples.training_set import TrainingSet
from palmap.data.tables.table import write_table
from palmap.methods.landcover.settings import LandCoverSettings
from palmap.methods.landcover.training.run import DISTILLED_FOLDER, TrainingRun
from palmap.models.checkpoint import save_model
from palmap.training.evaluation import FoldPredictions, held_out_table, score_predictions
from palmap.training.model_training import TrainedModel
from palmap.training.stage_trainer import StageTrainer

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class HeldOutScores:
    """How well a model does on samples that it did not train on.

    Attributes:
        held_out_by: "cross-validation" if there are folds, else "validation split".
        samples: The samples that were held out.
        predictions: A row for each of them.
        metrics: The accuracy, F1 scores and so on of those predictions.
        objective: The score that a sweeper maximises. It is always that of the validation split.
        distilled_metrics: Those of the distilled model. Only folds can give them, as it learns from
            the model after that has seen all samples.
    """

    held_out_by: str
    samples: Samples
    predictions: pd.DataFrame
    metrics: dict[str, Any]
    objective: float
    distilled_metrics: dict[str, Any] | None = None

    def summary_line(self) -> str:
        """Return the main scores as one line for the user."""
        return (
            f"Held out by {self.held_out_by}: "
            f"overall accuracy {self.metrics['overall_accuracy']:.3f}, "
            f"macro F1 {self.metrics['macro_f1']:.3f}, "
            f"calibration error {self.metrics['calibration_error']:.3f}"
        )


def score_model(
    trained: TrainedModel,
    fold_predictions: FoldPredictions | None,
    training_set: TrainingSet,
    settings: LandCoverSettings,
) -> HeldOutScores:
    """Score the cross-validation if there is one, and else the validation split.

    Args:
        trained: The model, with its votes on the validation split.
        fold_predictions: A row for each labelled sample, from the model that did not see its fold.
        training_set: All samples.
        settings: Its `objective` names the score that a sweeper maximises.
    """
    legend = trained.model.legend
    predictions = held_out_table(trained.model, trained.validation, trained.votes)
    metrics = score_predictions(predictions, legend.classes)
    if settings.objective == "plantation_f1":
        objective = float(metrics["classes"][legend.plantation]["f1"] or 0.0)
    else:
        objective = float(metrics[settings.objective])
    if fold_predictions is None:
        return HeldOutScores(
            "validation split", trained.validation, predictions, metrics, objective
        )
    predictions, distilled = fold_predictions
    return HeldOutScores(
        "cross-validation",
        training_set.labelled,
        predictions,
        score_predictions(predictions, legend.classes),
        objective,
        None if distilled is None else score_predictions(distilled, legend.classes),
    )


def summary_lines(run: TrainingRun, trained: TrainedModel, scores: HeldOutScores) -> list[str]:
    """Return the main scores, and where any distilled model is."""
    lines = [scores.summary_line()]
    if trained.distilled:
        metrics = scores.distilled_metrics
        score = f", with a macro F1 of {metrics['macro_f1']:.3f}," if metrics else ""
        folder = run.out / DISTILLED_FOLDER
        lines.append(
            f"The distilled model{score} maps far faster: predict with checkpoint={folder}"
        )
    return lines


def write_learning_curves(run: TrainingRun, stage_trainer: StageTrainer) -> None:
    """Write what each stage logged in each epoch, as logs/metrics.csv."""
    logs_folder = run.folder / "logs"
    logs_folder.mkdir()
    write_table(logs_folder / "metrics.csv", pd.DataFrame(stage_trainer.curves, dtype=object))


def save_results(
    run: TrainingRun, trained: TrainedModel, scores: HeldOutScores, training_set: TrainingSet
) -> None:
    """Write model/, metrics.json and predictions.csv, and hand them to the tracker.

    Args:
        run: Has the folder to write in, and the tracker.
        trained: The model, and any distilled one, which goes to distilled/.
        scores: Its scores and predictions on held-out samples.
        training_set: All samples, whose labels are counted.
    """
    label_counts = training_set.labelled.info["label"].value_counts().sort_index()
    metrics = {
        "format_version": FORMAT_VERSION,
        "held_out_by": scores.held_out_by,
        **scores.metrics,
        "objective": scores.objective,
        "samples_by_label": label_counts.to_dict(),
    }
    if scores.distilled_metrics:
        metrics["distilled"] = scores.distilled_metrics
    if trained.distilled:
        save_model(trained.distilled, run.folder / DISTILLED_FOLDER)
    model = trained.model
    model_folder = run.folder / "model"
    save_model(model, model_folder)
    write_json(run.folder / "metrics.json", metrics)
    write_table(run.folder / "predictions.csv", scores.predictions)
    located_predictions = scores.predictions.assign(
        longitude=scores.samples.column("longitude"), latitude=scores.samples.column("latitude")
    )
    run.tracker.log_result(
        model,
        model_folder,
        metrics,
        located_predictions,
        training_set.preview,
        partial(trained.data.classify, model),
    )
