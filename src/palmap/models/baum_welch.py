"""Tunes an HMM on votes, without labels."""

import numpy as np
import pytorch_lightning as pl
from torch import Tensor

from palmap.core.maps import MISSING
from palmap.models.fitting import Batches, Fitter
from palmap.models.hmm import Hmm, baum_welch_step, distinct_sequences
from palmap.models.settings import HmmSettings

_ANCHOR = 3.0
_CONVERGED = 1e-6  # nats a pixel-year
# With fewer years, a change cannot be told from an error.
_MIN_YEARS = 3


class BaumWelch(pl.LightningModule):
    """An epoch is one step of expectation-maximisation over all sequences."""

    def __init__(self, start: Hmm, anchor: float) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.start = self.hmm = start
        self.anchor, self.likelihood = anchor, -np.inf

    def training_step(self, batch: tuple[Tensor, Tensor]) -> dict[str, float]:
        self.hmm, likelihood = baum_welch_step(self.hmm, *batch, self.start, self.anchor)
        self.trainer.should_stop = abs(likelihood - self.likelihood) < _CONVERGED
        self.likelihood = likelihood
        return {"log_likelihood": likelihood}

    def configure_optimizers(self) -> None:
        return None


def tune_hmm(
    start: Hmm, symbols: np.ndarray, settings: HmmSettings, fitter: Fitter, measured: bool = True
) -> Hmm | None:
    """Tune on (year, pixel) symbols. Return None if they are too few to learn from.

    Args:
        measured: Whether the emissions of `start` come from labels, and not from a stated prior.
    """
    if not ((symbols != MISSING).sum(axis=0) >= _MIN_YEARS).any():
        return None
    sequences = distinct_sequences(symbols)
    anchor = _ANCHOR * measured if settings.anchor is None else settings.anchor
    module = BaumWelch(start.to(fitter.device), anchor)
    fitter.fit("hmm", module, settings.iterations, Batches(lambda: sequences, 1))
    return module.hmm
