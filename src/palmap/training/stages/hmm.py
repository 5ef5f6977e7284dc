"""Tunes an HMM on votes, without labels."""

import numpy as np
import torch

from palmap.core.maps import MISSING
from palmap.models.hmm import Hmm, distinct_sequences
from palmap.models.lightning_modules.hmm_tuning import (
    BaumWelch,
    GradientAscent,
)
from palmap.models.settings import HmmSettings
from palmap.training.fitter import Batches, StageTrainer

_ANCHOR = 3.0
# With fewer years, a change cannot be told from an error.
_MIN_YEARS = 3
_GRADIENT_STEPS = 5  # an epoch


def tune_hmm(
    start: Hmm,
    symbols: np.ndarray,
    settings: HmmSettings,
    fitter: StageTrainer | None = None,
    measured: bool = True,
) -> Hmm | None:
    """Tune on (year, pixel) symbols. Return None if they are too few to learn from.

    Args:
        measured: Whether the emissions of `start` come from labels, and not from a stated prior.
    """
    if not ((symbols != MISSING).sum(axis=0) >= _MIN_YEARS).any():
        return None
    fitter = fitter or StageTrainer(torch.device("cpu"))
    sequences, start = distinct_sequences(symbols), start.to(fitter.device)
    anchor = _ANCHOR * measured if settings.anchor is None else settings.anchor
    by_gradient = settings.method == "gradient"
    module = GradientAscent(start, anchor) if by_gradient else BaumWelch(start, anchor)
    batches = Batches(lambda: sequences, _GRADIENT_STEPS if by_gradient else 1)
    fitter.single_process().fit("hmm", module, settings.iterations, batches)
    return Hmm(*(part.detach() for part in module.hmm))
