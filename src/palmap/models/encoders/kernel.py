"""Kernel ridge regression onto the classes, which makes the most of a few hundred samples."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot

from palmap.core.errors import check_range
from palmap.models.networks import ALL, GrownNetwork
from palmap.models.preprocessor import Unwhitening
from palmap.models.series import Series
from palmap.models.statistics import with_interval_statistics

# The factors between the regression's outputs and logits, among which leave-one-out chooses.
_LOGIT_SCALES = torch.logspace(0, 1.3, 20, dtype=torch.float64)


class Encoder(GrownNetwork):
    """A Gaussian kernel on the series and their statistics, both before and after whitening.

    Args:
        days: (slot,) the calendar's days since the start of the mapping year.
        bands: The number of bands.
        members: The number of members.
        outputs: The number of outputs of each member.
        ridge: The weight of the penalty, against a kernel whose diagonal is 1.
        samples: The most to learn from. The fit takes their cube in time.

    Attributes:
        centre, scale: Move and scale the inputs, so that the kernel is exp(-distance^2).
        support: (sample, input) the training samples after that.
        coefficients, bias: (member, output, sample) and (member, output), which give the logits.
    """

    centre: Tensor
    scale: Tensor
    support: Tensor
    coefficients: Tensor
    bias: Tensor

    def __init__(
        self,
        days: Sequence[int],
        bands: int,
        members: int,
        outputs: int,
        *,
        ridge: float = 0.1,
        samples: int = 4000,
    ) -> None:
        super().__init__()
        check_range("model.options.ridge", ridge, 1e-4)
        check_range("model.options.samples", samples, 10, 20_000)
        self.ridge = ridge
        self.max_samples = samples
        input_count = with_interval_statistics(torch.zeros(1, len(days), 2 * bands)).shape[1]
        self.unwhitening = Unwhitening(bands)
        self.register_buffer("centre", torch.zeros(input_count))
        self.register_buffer("scale", torch.ones(()))
        self.register_buffer("support", torch.zeros(1, input_count))
        self.register_buffer("coefficients", torch.zeros(members, outputs, 1))
        self.register_buffer("bias", torch.zeros(members, outputs))

    def grow(self, series: Series, targets: Tensor, balance: float, seed: int) -> None:
        inputs = self._inputs(series)
        self.centre.copy_(inputs.mean(dim=0))
        # Two samples at the usual distance from each other then have a kernel of 1 / e.
        self.scale.copy_((2 * inputs.var(dim=0, correction=0).sum()).clamp(min=1e-12).rsqrt())
        self.support = (inputs - self.centre) * self.scale
        kernel = self._kernel(self.support)
        self.coefficients = kernel.new_zeros(*self.bias.shape, len(series))
        for member, member_targets in enumerate(targets.to(kernel.device)):
            rows = torch.nonzero(member_targets >= 0)[:, 0]
            coefficients, bias = self._solve(kernel[rows][:, rows], member_targets[rows], balance)
            self.coefficients[member, :, rows] = coefficients.T.float()
            self.bias[member] = bias.float()

    def forward(self, series: Series, members: slice = ALL) -> Tensor:
        with torch.autocast(self.support.device.type, enabled=False):  # distances need 32 bits
            kernel = self._kernel((self._inputs(series) - self.centre) * self.scale)
            return self.coefficients[members] @ kernel.T + self.bias[members, :, None]

    def _inputs(self, series: Series) -> Tensor:
        values = series.values
        return with_interval_statistics(torch.cat([values, self.unwhitening(values)], dim=2))

    def _kernel(self, inputs: Tensor) -> Tensor:
        """Return the (input, support sample) kernel."""
        norms = inputs.square().sum(dim=1, keepdim=True) + self.support.square().sum(dim=1)
        return torch.addmm(-norms, inputs, self.support.T, alpha=2).clamp_(max=0).exp_()

    def _solve(self, kernel: Tensor, targets: Tensor, balance: float) -> tuple[Tensor, Tensor]:
        """Return one member's (sample, output) coefficients and its (output,) bias."""
        weights = targets.bincount().double()[targets] ** -balance
        weights /= weights.mean()
        indicators = one_hot(targets, self.bias.shape[1]).double()
        means = weights @ indicators / weights.sum()
        factor = torch.linalg.cholesky(kernel + torch.diag(self.ridge / weights).float())
        inverse = torch.cholesky_inverse(factor)
        coefficients = (inverse @ (indicators - means).float()).double()
        # What each sample would get from a fit without it (Rasmussen and Williams 2006, eq. 5.12).
        left_out = indicators - coefficients / inverse.diagonal()[:, None]
        losses = [
            weights @ cross_entropy(scale * left_out, targets, reduction="none")
            for scale in _LOGIT_SCALES.tolist()
        ]
        logit_scale = float(_LOGIT_SCALES[int(torch.stack(losses).argmin())])
        return logit_scale * coefficients, logit_scale * means

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """Give the buffers their sizes, which only the fit decides."""
        sample_count = len(state[prefix + "support"])
        self.support = self.support.new_empty(sample_count, self.support.shape[1])
        self.coefficients = self.coefficients.new_empty(*self.bias.shape, sample_count)
        super()._load_from_state_dict(state, prefix, *args)
