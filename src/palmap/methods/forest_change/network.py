"""The conditional probability network (section 7.3), on the shared temporal kernels."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from palmap.kernels.chain import Chain
from palmap.kernels.forward_backward import forward_backward
from palmap.methods.forest_change.settings import CpnSettings

# Haze misleads neighbours alike. So together they count as no more than two dates, which is
# too little to show a clearing and a regrowth in successive years.
_MOST_POOLED = 2
_DIAGONAL = 0.25


def chain_of(years: Sequence[int], change: float) -> Chain:
    """The yearly transitions, raised to the power of each gap."""
    step = np.array([[1 - change, change], [change, 1 - change]])
    powers = [np.linalg.matrix_power(step, gap) for gap in np.diff(years)]
    return Chain(torch.full((2,), 0.5).log(), torch.tensor(np.reshape(powers, (-1, 2, 2))).log())


def refine(single: Tensor, years: Sequence[int], settings: CpnSettings) -> Tensor:
    """Return the probability of forest given all years, from that of each alone.

    Args:
        single: (year, y, x), with NaN in a gap. A pixel with nothing but gaps stays NaN.
    """
    accuracies = [settings.by_year.get(str(year), settings.accuracy) for year in years]
    right = single.new_tensor(accuracies)[:, None, None]
    if_forest = single * (2 * right - 1) + (1 - right)
    odds = (if_forest / (1 - if_forest)).log_().nan_to_num_(0)
    never, chain = single.isnan().all(dim=0), chain_of(years, settings.change)
    if settings.pooling:
        most = single.new_tensor([_MOST_POOLED * math.log(a / (1 - a)) for a in accuracies])
        odds = odds + settings.pooling * _around(odds)
        odds.clamp_(-most[:, None, None], most[:, None, None])
    evidence = single.new_zeros(len(years), 2, *single.shape[1:])
    evidence[:, 1] = odds
    for round_ in range(1 + settings.iterations * bool(settings.potts), 0, -1):
        forest = forward_backward(evidence.flatten(2), chain).marginals[:, 1].view_as(single)
        if round_ > 1:
            leaning = forest.sub(0.5).masked_fill_(never, 0)
            evidence[:, 1] = odds + 2 * settings.potts * _around(leaning)
    return forest.masked_fill(never, torch.nan)


def _around(values: Tensor) -> Tensor:
    """Sum the neighbours, in an order that does not depend on where a block begins.

    Those at the corners count for less, which spares the corners of clearings.
    """
    upright = torch.zeros_like(values)
    upright[:, 1:] = values[:, :-1]
    upright[:, :-1] += values[:, 1:]
    beside = upright * _DIAGONAL + values
    upright[:, :, 1:] += beside[:, :, :-1]
    upright[:, :, :-1] += beside[:, :, 1:]
    return upright
