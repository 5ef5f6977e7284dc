"""Restricted Boltzmann machines, trained by contrastive divergence (PALM, section 3.1.3)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, softplus

from palmap.models.lightning_modules.stage import StageModule
from palmap.models.settings import PretrainSettings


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
