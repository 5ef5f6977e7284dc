"""Restricted Boltzmann machines, trained by contrastive divergence (PALM, section 3.1.3)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, softplus

from palmap.models.lightning_modules.stage import StageModule
from palmap.models.settings import PretrainSettings

_INITIAL_WEIGHT_STD = 0.01


class RBM(StageModule):
    """Binary hidden units over binary visible units, or Gaussian ones of unit variance.

    The energy is -h'Wv - c'h, plus |v - b|^2 / 2 if Gaussian, or minus b'v if binary.

    Args:
        visible_count: The number of visible units.
        hidden_count: The number of hidden units.
        gaussian: Whether the visible units are Gaussian, as reflectance needs.
        settings: Gives the Gibbs steps and the learning rate.

    Attributes:
        weight: (hidden, visible) W.
        visible_bias: (visible,) b.
        hidden_bias: (hidden,) c.
    """

    learning_rate_key = "pretrain.learning_rate"

    def __init__(
        self, visible_count: int, hidden_count: int, gaussian: bool, settings: PretrainSettings
    ) -> None:
        super().__init__()
        self.gaussian = gaussian
        self.settings = settings
        self.weight = nn.Parameter(_INITIAL_WEIGHT_STD * torch.randn(hidden_count, visible_count))
        self.visible_bias = nn.Parameter(torch.zeros(visible_count))
        self.hidden_bias = nn.Parameter(torch.zeros(hidden_count))

    def forward(self, visible: Tensor) -> Tensor:
        """Return the (sample, hidden) probabilities P(h = 1 | v)."""
        return torch.sigmoid(linear(visible, self.weight, self.hidden_bias))

    def reconstruct(self, hidden: Tensor) -> Tensor:
        """Return the (sample, visible) means E[v | h]."""
        activation = linear(hidden, self.weight.T, self.visible_bias)
        return activation if self.gaussian else torch.sigmoid(activation)

    def free_energy(self, visible: Tensor) -> Tensor:
        """Return the (sample,) free energy: -log of the sum over h of exp(-energy)."""
        if self.gaussian:
            visible_term = (visible - self.visible_bias).square().sum(dim=-1) / 2
        else:
            visible_term = -visible @ self.visible_bias
        hidden_term = softplus(linear(visible, self.weight, self.hidden_bias)).sum(dim=-1)
        return visible_term - hidden_term

    def training_step(self, visible: Tensor) -> dict[str, Tensor]:
        reconstruction = self._run_gibbs_chain(visible)
        # With the reconstruction held fixed, this has the gradient of contrastive divergence.
        loss = (self.free_energy(visible) - self.free_energy(reconstruction)).mean()
        return {"loss": loss, "reconstruction_error": (visible - reconstruction).square().mean()}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.settings.learning_rate, fused=True)

    @torch.no_grad()
    def _run_gibbs_chain(self, visible: Tensor) -> Tensor:
        # Hidden states are sampled; the visible mean stands in for a noisier sample.
        for _ in range(self.settings.gibbs_steps):
            probabilities = self(visible)
            hidden = (torch.rand_like(probabilities) < probabilities).to(probabilities.dtype)
            visible = self.reconstruct(hidden)
        return visible
