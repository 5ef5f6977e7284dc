"""Deep belief networks, folded into feed-forward networks."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from palmap.models.rbm import Rbm


class Dbn(nn.Module):
    """`members` independent sigmoid networks of one shape.

    Their weights are stacked, so that a whole ensemble costs one matrix product a layer.
    """

    def __init__(self, members: int, inputs: int, hidden: Sequence[int], outputs: int) -> None:
        super().__init__()
        shapes = list(pairwise([inputs, *hidden, outputs]))
        self.weights = nn.ParameterList(
            torch.randn(members, after, before) * (2 / (before + after)) ** 0.5
            for before, after in shapes
        )
        self.biases = nn.ParameterList(torch.zeros(members, after, 1) for _, after in shapes)

    @torch.no_grad()
    def fold(self, stack: Sequence[Rbm]) -> None:
        """Start every member's hidden layers from the recognition weights of the RBMs."""
        for weight, bias, rbm in zip(self.weights, self.biases, stack, strict=False):
            weight.copy_(rbm.weight)
            bias.copy_(rbm.hidden_bias[:, None])

    def forward(self, series: Tensor) -> Tensor:
        """Return (member, output, sample) logits.

        Args:
            series: (sample, slot, band) for all members, or (member, sample, slot, band).
        """
        x = series.flatten(-2).mT
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if x.dim() == 2:
                x = torch.addmm(bias.flatten(0, 1), weight.flatten(0, 1), x)
                x = x.unflatten(0, weight.shape[:2])
            else:
                x = torch.baddbmm(bias, weight, x.sigmoid() if layer else x)
        return x
