"""Two ways to tune an HMM on votes, without labels: Baum-Welch, and gradient ascent.

A batch is all the distinct (year, sequence) symbols, with the number of pixels that show each.
"""

import math

import torch
from torch import Tensor, nn

from palmap.models.hmm import Hmm
from palmap.models.hmm_estimation import baum_welch_step, enforce_min_accuracy, log_posterior
from palmap.models.lightning_modules.stage import StageModule

_TOLERANCE_NATS = 1e-6  # for each pixel-year
_LEARNING_RATE = 0.1
# A short memory of the gradients' size lets the logit of a rare change keep falling.
_ADAM_BETAS = 0.8, 0.95


class BaumWelch(StageModule):
    """Takes one step of expectation-maximisation an epoch, until the likelihood stops changing.

    Attributes:
        prior: The HMM to start from.
        anchor: The weight of the prior's emissions, as in `baum_welch_step`.
        hmm: The current estimate.
    """

    follows_gradient = False

    def __init__(self, prior: Hmm, anchor: float) -> None:
        super().__init__(["log_likelihood"])
        self.epoch_means["log_likelihood"].set_dtype(torch.float64)  # type: ignore[operator]
        self.automatic_optimization = False
        self.prior = prior
        self.anchor = anchor
        self.hmm = prior
        self.last_log_likelihood = -math.inf

    def training_step(self, batch: tuple[Tensor, Tensor]) -> None:
        symbols, counts = batch
        self.hmm, log_likelihood = baum_welch_step(
            self.hmm, symbols, counts, self.prior, self.anchor
        )
        self.trainer.should_stop = abs(log_likelihood - self.last_log_likelihood) < _TOLERANCE_NATS
        self.last_log_likelihood = log_likelihood
        self.track("log_likelihood", torch.tensor(log_likelihood, dtype=torch.float64))

    def configure_optimizers(self) -> None:
        return None


class GradientAscent(StageModule):
    """Climbs to the same estimate as Baum-Welch, with Adam.

    Attributes:
        prior: The HMM to start from.
        anchor: The weight of the prior's emissions, as in `baum_welch_step`.
        logits: Those of the initial, the transition and the emission probabilities.
    """

    def __init__(self, prior: Hmm, anchor: float) -> None:
        super().__init__(["log_likelihood"])
        self.prior = prior
        self.anchor = anchor
        self.logits = nn.ParameterList(matrix.log() for matrix in prior)

    @property
    def hmm(self) -> Hmm:
        """The current estimate, with a gradient."""
        initial, transition, emission = (logits.softmax(dim=-1) for logits in self.logits)
        return Hmm(initial, transition, enforce_min_accuracy(emission))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        symbols, counts = batch
        objective, log_likelihood = log_posterior(
            self.hmm, symbols, counts, self.prior, self.anchor
        )
        self.track("log_likelihood", log_likelihood)
        return -objective

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), _LEARNING_RATE, betas=_ADAM_BETAS)
