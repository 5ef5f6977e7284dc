"""Deep belief networks, folded into feed-forward networks."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from palmap.kernels.simd.dense import SigmoidNetwork
from palmap.models.networks import ALL, Member, Network
from palmap.models.series import Series


class Dbn(Network):
    """Sigmoid networks whose weights are stacked: an ensemble costs one matrix product a layer."""

    def __init__(
        self,
        days: Sequence[int],
        bands: int,
        members: int,
        outputs: int,
        *,
        hidden: Sequence[int] = (158, 64, 20),
    ) -> None:
        super().__init__()
        shapes = list(pairwise([len(days) * bands, *hidden, outputs]))
        self.weights = nn.ParameterList(
            torch.randn(members, after, before) * (2 / (before + after)) ** 0.5
            for before, after in shapes
        )
        self.biases = nn.ParameterList(torch.zeros(members, after, 1) for _, after in shapes)

    def forward(self, series: Series, members: slice = ALL) -> Tensor:
        x = series.values.flatten(-2).mT
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if members != ALL:
                weight, bias = weight[members], bias[members]
            if x.dim() == 2:
                x = torch.addmm(bias.flatten(0, 1), weight.flatten(0, 1), x)
                x = x.unflatten(0, weight.shape[:2])
            else:
                x = torch.baddbmm(bias, weight, x.sigmoid() if layer else x)
        return x

    def ready(self, member: int) -> Member:
        if not self._in_kernels():
            return super().ready(member)
        own = self.tensors_of(member)
        network = SigmoidNetwork(own[::2], own[1::2])
        return lambda series, rows: network(series.values.flatten(1), rows)

    def _in_kernels(self) -> bool:
        return not (self.weights[0].is_cuda or torch.is_autocast_enabled("cpu"))

    def tensors_of(self, member: int) -> list[Tensor]:
        layers = zip(self.weights, self.biases, strict=True)
        return [tensor.detach()[member] for layer in layers for tensor in layer]


Encoder = Dbn
