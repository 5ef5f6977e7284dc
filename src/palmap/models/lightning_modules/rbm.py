"""Restricted Boltzmann machines, trained by contrastive divergence (PALM, section 3.1.3)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, softplus

from palmap.models.series import Series
from palmap.models.settings import PretrainSettings
from palmap.training.fitter import Batches, StageModule, StageTrainer

_BATCH = 256
_MIN_STEPS, _MAX_STEPS = 20, 100  # an epoch; a small table still gets some hundreds of updates


class Rbm(StageModule):
    """Binary hidden units over binary visible units, or Gaussian ones of unit variance.

    The energy is -h'Wv - c'h, plus |v - b|^2 / 2 if Gaussian, or minus b'v if binary.
    """

    rate_key = "pretrain.learning_rate"

    def __init__(self, visible: int, hidden: int, gaussian: bool, settings: PretrainSettings):
        super().__init__()
        self.gaussian, self.settings = gaussian, settings
        self.weight = nn.Parameter(0.01 * torch.randn(hidden, visible))
        self.visible_bias = nn.Parameter(torch.zeros(visible))
        self.hidden_bias = nn.Parameter(torch.zeros(hidden))

    def forward(self, visible: Tensor) -> Tensor:
        """Return P(h = 1 | v)."""
        return torch.sigmoid(linear(visible, self.weight, self.hidden_bias))

    def reconstruct(self, hidden: Tensor) -> Tensor:
        """Return E[v | h]."""
        mean = linear(hidden, self.weight.T, self.visible_bias)
        return mean if self.gaussian else torch.sigmoid(mean)

    def free_energy(self, visible: Tensor) -> Tensor:
        """Return -log of the sum over h of exp(-energy)."""
        if self.gaussian:
            own = (visible - self.visible_bias).square().sum(dim=-1) / 2
        else:
            own = -visible @ self.visible_bias
        return own - softplus(linear(visible, self.weight, self.hidden_bias)).sum(dim=-1)

    def training_step(self, visible: Tensor) -> dict[str, Tensor]:
        with torch.no_grad():
            # Hidden states are sampled; the visible mean stands in for a noisier sample.
            fantasy = visible
            for _ in range(self.settings.gibbs_steps):
                hidden = self(fantasy)
                fantasy = self.reconstruct((torch.rand_like(hidden) < hidden).to(hidden.dtype))
        # With the fantasy held fixed, this difference has the contrastive divergence gradient.
        loss = (self.free_energy(visible) - self.free_energy(fantasy)).mean()
        return {"loss": loss, "reconstruction_error": (visible - fantasy).square().mean()}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.settings.learning_rate, fused=True)


def train_stack(
    inputs: Tensor, hidden: Sequence[int], settings: PretrainSettings, fitter: StageTrainer
) -> list[Rbm]:
    """Train a stack greedily on (sample, feature) inputs, each RBM on the one before it."""
    stack: list[Rbm] = []
    for layer, size in enumerate(hidden, 1):
        fitter.reseed(stage := f"rbm{layer}")
        rbm = Rbm(inputs.shape[1], size, gaussian=not stack, settings=settings)
        if stack:  # start at the data's means, so that the weights need not learn them
            rbm.visible_bias.data = torch.logit(inputs.mean(dim=0).cpu(), eps=1e-3)
        fitter.fit(stage, rbm, settings.epochs, random_batches(inputs, fitter))
        with torch.no_grad():
            inputs = rbm(inputs)
        stack.append(rbm)
    return stack


def random_batches(samples: Tensor | Series, fitter: StageTrainer) -> Batches:
    """Return an epoch of pretraining."""
    steps, size = (
        min(max(len(samples) // _BATCH, _MIN_STEPS), _MAX_STEPS),
        fitter.local_batch_size(_BATCH),
    )
    return Batches(lambda: samples[torch.randint(len(samples), (size,))], steps)
