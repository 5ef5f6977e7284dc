"""Calibrates the classifiers' probabilities on their validation samples."""

import numpy as np
import torch
from torch import Tensor

from palmap.models.calibration import apply_temperature, calibration_error, fit_temperature
from palmap.models.classifier import Classifier
from palmap.models.palm import Palm
from palmap.models.preprocessor import Preprocessor
from palmap.training.data_modules.series import SeriesDataModule
from palmap.training.stage_trainer import StageTrainer
from palmap.training.tasks import TrainingTask

# The species classifier only names a species, and its probabilities are never shown.
_CALIBRATED_STAGES = "ensemble", "filter"


def calibrate_classifiers(model: Palm, data: SeriesDataModule, trainer: StageTrainer) -> None:
    """Fit the temperatures of the ensemble, the bare-soil filter and the spatial decoder.

    Args:
        model: Its classifiers are trained, and get their temperatures in place.
        data: Has the classifiers' tasks. One with no sample held out is skipped.
        trainer: Records each temperature, and the calibration error before and after.
    """
    tasks = data.tasks
    for stage in _CALIBRATED_STAGES:
        if stage in tasks and tasks[stage].held_out.any():
            classifier = model.classifiers()[stage]
            predicted, probabilities = _classify(classifier, model.features, tasks[stage])
            metrics = _calibrate(classifier.temperature, predicted, probabilities, tasks[stage])
            trainer.record(f"calibration/{stage}", metrics)
    if model.spatial and data.surroundings:
        task = tasks["ensemble"]
        probabilities = data.surroundings.probabilities(model, task.validation_samples())
        predicted = probabilities.argmax(dim=0)
        metrics = _calibrate(model.spatial.temperature, predicted, probabilities, task)
        trainer.record("calibration/spatial", metrics)


@torch.no_grad()
def _classify(
    classifier: Classifier, preprocessor: Preprocessor, task: TrainingTask
) -> tuple[Tensor, Tensor]:
    """Return the (sample,) classes and (class, sample) probabilities of the held-out samples."""
    samples = task.validation_samples()
    rows = np.arange(len(samples))
    decisions = [
        classifier(preprocessor.prepare_series(samples, rows[chunk])) for chunk in samples.chunks()
    ]
    predicted = torch.cat([decision.best for decision in decisions]).cpu()
    return predicted, torch.cat([decision.probabilities for decision in decisions], dim=1).cpu()


def _calibrate(
    temperature: Tensor, predicted: Tensor, uncalibrated: Tensor, task: TrainingTask
) -> dict[str, float]:
    """Set a temperature in place from the held-out samples, and return the metrics to record."""
    labels = task.classes[torch.tensor(task.held_out)]
    fitted = fit_temperature(uncalibrated, labels)
    temperature.fill_(fitted)

    calibrated = apply_temperature(uncalibrated, fitted)
    is_correct = (predicted == labels).numpy()
    rows = np.arange(len(labels))
    return {
        "temperature": fitted,
        "error_before": calibration_error(uncalibrated[predicted, rows].numpy(), is_correct),
        "error_after": calibration_error(calibrated[predicted, rows].numpy(), is_correct),
    }
