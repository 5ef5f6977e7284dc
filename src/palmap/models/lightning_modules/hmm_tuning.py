"""Tunes an HMM on votes, without labels: by Baum-Welch, or by gradient."""

import numpy as np
import torch
from torch import Tensor, nn

from palmap.models.hmm import Hmm, baum_welch_step, keep_identity, log_posterior
from palmap.models.lightning_modules.stage import StageModule

_CONVERGED = 1e-6  # nats a pixel-year
_GRADIENT_RATE = 0.1


class BaumWelch(StageModule):
    """An epoch is one step of expectation-maximisation over all sequences."""

    def __init__(self, start: Hmm, anchor: float) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.start = self.hmm = start
        self.anchor, self.likelihood = anchor, -np.inf

    def training_step(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        self.hmm, likelihood = baum_welch_step(self.hmm, *batch, self.start, self.anchor)
        self.trainer.should_stop = abs(likelihood - self.likelihood) < _CONVERGED
        self.likelihood = likelihood
        return {"log_likelihood": torch.tensor(likelihood, dtype=torch.float64)}

    def configure_optimizers(self) -> None:
        return None


class GradientAscent(StageModule):
    """Climbs to the same estimate as Baum-Welch, on the logits of the probabilities."""

    def __init__(self, start: Hmm, anchor: float) -> None:
        super().__init__()
        self.start, self.anchor = start, anchor
        self.logits = nn.ParameterList(part.log() for part in start)

    @property
    def hmm(self) -> Hmm:
        initial, transition, emission = (logits.softmax(dim=-1) for logits in self.logits)
        return Hmm(initial, transition, keep_identity(emission))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        posterior, likelihood = log_posterior(self.hmm, *batch, self.start, self.anchor)
        return {"loss": -posterior, "log_likelihood": likelihood}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # A short memory of the gradients' size lets the logit of a rare change keep falling.
        return torch.optim.Adam(self.parameters(), _GRADIENT_RATE, betas=(0.8, 0.95))
