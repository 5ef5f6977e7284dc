"""Temperature scaling (Guo and others 2017), and the error that it lowers."""

import numpy as np
import torch
from torch import Tensor

_LEAST = 1e-12
_BINS = 15
_WIDEST = 5.0  # a temperature stays within this factor of 1


def with_temperature(probabilities: Tensor, temperature: Tensor | float) -> Tensor:
    """Raise (class, sample) probabilities to the power 1 / temperature, and normalise them."""
    return (probabilities.clamp(min=_LEAST).log() / temperature).softmax(dim=0)


def fit_temperature(probabilities: Tensor, classes: Tensor) -> float:
    """Return the temperature under which held-out classes are likeliest.

    As in Platt scaling, one label in n + 2 is taken to be wrong. Otherwise a few samples that
    are all classified rightly would ask for certainty.
    """
    from scipy.optimize import minimize_scalar  # prediction starts without it

    size, count = probabilities.shape
    targets = torch.full((size, count), 1 / (count + 2) / (size - 1), dtype=torch.float64)
    targets[classes, torch.arange(count)] = 1 - 1 / (count + 2)

    def loss(exponent: float) -> float:
        scaled = with_temperature(probabilities.double(), _WIDEST**exponent)
        return -float((targets * scaled.log()).sum())

    return float(_WIDEST ** minimize_scalar(loss, bounds=(-1, 1), method="bounded").x)


def calibration_error(confidence: np.ndarray, right: np.ndarray) -> float:
    """Return the mean gap between confidence and accuracy, over 15 bins of equal width."""
    bins = np.minimum((confidence * _BINS).astype(int), _BINS - 1)
    return float(np.abs(np.bincount(bins, confidence - right)).sum() / len(right))
