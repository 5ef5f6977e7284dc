"""Calibrates the classifiers' probabilities on their validation samples."""

import numpy as np
import torch

from palmap.models.calibration import apply_temperature, calibration_error, fit_temperature
from palmap.models.classifier import Classifier
from palmap.models.palm import Palm
from palmap.models.preprocessor import Preprocessor
from palmap.training.stage_trainer import StageTrainer
from palmap.training.tasks import TrainingTask

# The species classifier only names a species, and its probabilities are never shown.
_CALIBRATED_STAGES = "ensemble", "filter"


def calibrate_classifiers(
    model: Palm, tasks: dict[str, TrainingTask], trainer: StageTrainer
) -> None:
    """Fit the temperatures of the ensemble and the bare-soil filter.

    Args:
        model: Its classifiers are trained, and get their temperatures in place.
        tasks: By the names of the classifiers. One with no sample held out is skipped.
        trainer: Records each temperature, and the calibration error before and after.
    """
    for stage in _CALIBRATED_STAGES:
        if stage in tasks and tasks[stage].held_out.any():
            metrics = _calibrate(model.classifiers()[stage], model.features, tasks[stage])
            trainer.record(f"calibration/{stage}", metrics)


@torch.no_grad()
def _calibrate(
    classifier: Classifier, preprocessor: Preprocessor, task: TrainingTask
) -> dict[str, float]:
    """Set one classifier's temperature, and return the metrics to record."""
    samples = task.validation_samples()
    labels = task.classes[torch.tensor(task.held_out)]
    rows = np.arange(len(samples))
    decisions = [
        classifier(preprocessor.prepare_series(samples, rows[chunk])) for chunk in samples.chunks()
    ]
    predicted = torch.cat([decision.best for decision in decisions]).cpu()
    uncalibrated = torch.cat([decision.probabilities for decision in decisions], dim=1).cpu()

    temperature = fit_temperature(uncalibrated, labels)
    classifier.temperature.fill_(temperature)

    calibrated = apply_temperature(uncalibrated, temperature)
    is_correct = (predicted == labels).numpy()
    return {
        "temperature": temperature,
        "error_before": calibration_error(uncalibrated[predicted, rows].numpy(), is_correct),
        "error_after": calibration_error(calibrated[predicted, rows].numpy(), is_correct),
    }
