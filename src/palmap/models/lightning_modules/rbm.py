"""Restricted Boltzmann machines, trained by contrastive divergence (PALM, section 3.1.3)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, softplus
from torchmetrics import MeanSquaredError

from palmap.core.errors import InputError, check_range
from palmap.models.encoders.dbn import Dbn
from palmap.models.lightning_modules.stage import PartModule
from palmap.models.palm import Palm
from palmap.models.series import Series
from palmap.models.settings import PretrainSettings

_INITIAL_WEIGHT_STD = 0.01


class RBM(PartModule):
    """Pretrains one hidden layer of a model's deep belief networks, without labels.

    Train the layers in order: each takes the hidden probabilities of the one before it. The hidden
    units are binary. The visible ones are Gaussian with unit variance in the first layer, and
    binary in the others. The energy is -h'Wv - c'h, plus |v - b|^2 / 2 if Gaussian, or minus b'v.

    A batch is a `Series`. The metrics are `reconstruction_error` and `validation_loss`, which is
    that error on held-out series.

    Args:
        model: Every member of each of its classifiers gets the layer.
        layer: The hidden layer, counted from 1.
        network: The position of the DBN in the model's committee.
        learning_rate: For Adam.
        gibbs_steps: The steps of contrastive divergence.

    Attributes:
        weight: (hidden, visible) W.
        visible_bias: (visible,) b.
        hidden_bias: (hidden,) c.
    """

    learning_rate_key = "pretrain.learning_rate"

    def __init__(
        self,
        model: Palm,
        layer: int = 1,
        *,
        network: int = 0,
        learning_rate: float = PretrainSettings.learning_rate,
        gibbs_steps: int = PretrainSettings.gibbs_steps,
    ) -> None:
        super().__init__(model, ["reconstruction_error"])
        check_range("network", network, 0, len(model.specs) - 1)
        dbn = model.ensemble.networks[network]
        if not isinstance(dbn, Dbn):
            raise InputError(
                f"An RBM pretrains the encoder dbn, and the model has "
                f"{model.specs[network].encoder}. Train that with FineTuning alone."
            )
        check_range("layer", layer, 1, len(dbn.weights) - 1)
        self.layer = layer
        self.spec = model.specs[network]
        self.gaussian = layer == 1
        self.learning_rate = learning_rate
        self.gibbs_steps = gibbs_steps
        hidden_count, visible_count = dbn.weights[layer - 1].shape[1:]
        self.weight = nn.Parameter(_INITIAL_WEIGHT_STD * torch.randn(hidden_count, visible_count))
        self.visible_bias = nn.Parameter(torch.zeros(visible_count))
        self.hidden_bias = nn.Parameter(torch.zeros(hidden_count))
        self.validation_loss = MeanSquaredError()
        # Views of the model's layers, which may still be trained before this one is.
        self._lower_layers = dbn.weights[: layer - 1], dbn.biases[: layer - 1]

    def visible_units(self, series: Series) -> Tensor:
        """Return this layer's (sample, visible) inputs."""
        units = series.values.flatten(1)
        for weights, biases in zip(*self._lower_layers, strict=True):
            weight, bias = (tensor.detach()[0].to(units.device) for tensor in (weights, biases))
            units = torch.sigmoid(linear(units, weight, bias[:, 0]))
        return units

    @torch.no_grad()
    def start_at_means(self, series: Series) -> None:
        """Give binary visible units the mean of some series, so that W need not learn it."""
        if not self.gaussian:
            means = self.visible_units(series).mean(dim=0).cpu()
            self.visible_bias.copy_(torch.logit(means, eps=1e-3))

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

    def training_step(self, series: Series) -> Tensor:
        visible = self.visible_units(series)
        reconstruction = self._run_gibbs_chain(visible)
        self.track("reconstruction_error", (visible - reconstruction).square().mean())
        # With the reconstruction held fixed, this has the gradient of contrastive divergence.
        return (self.free_energy(visible) - self.free_energy(reconstruction)).mean()

    def validation_step(self, series: Series) -> None:  # type: ignore[override]
        visible = self.visible_units(series)
        self.validation_loss.update(self.reconstruct(self(visible)), visible)

    def on_validation_epoch_end(self) -> None:
        self.log("validation_loss", self.validation_loss, prog_bar=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.adam(self.learning_rate)

    @torch.no_grad()
    def update_model(self) -> None:
        for dbn in self.model.networks_like(self.spec):
            assert isinstance(dbn, Dbn)
            dbn.weights[self.layer - 1].copy_(self.weight)
            dbn.biases[self.layer - 1].copy_(self.hidden_bias[:, None])

    @torch.no_grad()
    def _run_gibbs_chain(self, visible: Tensor) -> Tensor:
        # Hidden states are sampled; the visible mean stands in for a noisier sample.
        for _ in range(self.gibbs_steps):
            probabilities = self(visible)
            hidden = (torch.rand_like(probabilities) < probabilities).to(probabilities.dtype)
            visible = self.reconstruct(hidden)
        return visible
