"""Temperature scaling (Guo and others 2017), and the calibration error that it lowers."""

import numpy as np
import torch
from torch import Tensor

_MIN_PROBABILITY = 1e-12
_CONFIDENCE_BINS = 15
_MAX_TEMPERATURE = 5.0  # and its inverse is the lowest


def apply_temperature(probabilities: Tensor, temperature: Tensor | float) -> Tensor:
    """Raise (class, sample) probabilities to the power 1 / temperature, and normalise them."""
    return (probabilities.clamp(min=_MIN_PROBABILITY).log() / temperature).softmax(dim=0)


def fit_temperature(probabilities: Tensor, labels: Tensor) -> float:
    """Return the temperature under which the labels of held-out samples are likeliest.

    As in Platt scaling, one label in n + 2 is taken to be wrong. Otherwise a few samples that
    are all classified rightly would ask for certainty.

    Args:
        probabilities: (class, sample) before calibration.
        labels: (sample,) class indices.
    """
    from scipy.optimize import minimize_scalar  # prediction starts without it

    class_count, sample_count = probabilities.shape
    label_error = 1 / (sample_count + 2)
    targets = torch.full(probabilities.shape, label_error / (class_count - 1), dtype=torch.float64)
    targets[labels, torch.arange(sample_count)] = 1 - label_error

    def cross_entropy(exponent: float) -> float:
        calibrated = apply_temperature(probabilities.double(), _MAX_TEMPERATURE**exponent)
        return -float((targets * calibrated.log()).sum())

    best_exponent = minimize_scalar(cross_entropy, bounds=(-1, 1), method="bounded").x
    return float(_MAX_TEMPERATURE**best_exponent)


def calibration_error(confidence: np.ndarray, is_correct: np.ndarray) -> float:
    """Return the mean gap between confidence and accuracy, over 15 bins of equal width.

    Args:
        confidence: (sample,) the probability of the predicted class.
        is_correct: (sample,) bool, whether that class is the label.
    """
    bins = np.minimum((confidence * _CONFIDENCE_BINS).astype(int), _CONFIDENCE_BINS - 1)
    summed_gaps = np.bincount(bins, weights=confidence - is_correct)
    return float(np.abs(summed_gaps).sum() / len(is_correct))
