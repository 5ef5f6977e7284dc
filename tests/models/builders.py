"""Generated inputs that the tests of several models share."""

import numpy as np
import torch
from pytorch_lightning import Trainer

from palmap.core.calendar import Calendar
from palmap.core.legend import Legend
from palmap.models.encoders import EncoderSpec
from palmap.models.palm import Palm
from palmap.models.series import Series

DAYS = tuple(range(0, 365, 30))

# The true HMM of `simulate_votes`. The last symbol is "unknown".
TRANSITION = np.array([[0.97, 0.01, 0.02], [0.04, 0.9, 0.06], [0.1, 0.02, 0.88]])
EMISSION = np.array([[0.8, 0.1, 0.05, 0.05], [0.1, 0.85, 0.03, 0.02], [0.1, 0.1, 0.75, 0.05]])


def wave_series():
    """Return 300 two-band waves of random phase on `DAYS`, with 30 % of the dates lost."""
    torch.manual_seed(0)
    angles = torch.tensor(DAYS) / 58 + 6.3 * torch.rand(300, 1)
    values = torch.stack([angles.sin(), angles.cos()], dim=2)
    return Series(values, valid=torch.rand(angles.shape) > 0.3)


def simulate_votes(pixels, years=12):
    """Return (year, pixel) true classes, and the symbols that they show."""
    rng = np.random.default_rng(0)

    def draw(probabilities):
        uniform = rng.random((*probabilities.shape[:-1], 1))
        return (uniform > probabilities.cumsum(-1)).sum(-1).astype(np.uint8)

    classes = [rng.integers(3, size=pixels, dtype=np.uint8)]
    for _ in range(years - 1):
        classes.append(draw(TRANSITION[classes[-1]]))
    classes = np.array(classes)
    return classes, draw(EMISSION[classes])


def blank_model(encoder="dbn", days=DAYS, bands="ab", classes="xyz", pairwise=False, **options):
    """Return an untrained model whose normalisation changes nothing."""
    specs = [EncoderSpec(encoder, options)]
    return Palm(bands, Calendar(1, tuple(days)), Legend(tuple(classes)), specs, pairwise)


def plain_trainer(epochs, **arguments):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(max_epochs=epochs, enable_model_summary=False, **quiet | arguments)
