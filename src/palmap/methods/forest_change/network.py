"""The conditional probability network (section 7.3), on the shared temporal kernels.

Each pixel is a hidden Markov chain of non-forest and forest. Its neighbours act in two ways: their
evidence is pooled with its own, and their classes pull on it through a mean-field Potts term.
"""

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
_MAX_POOLED_DATES = 2
# Neighbours at the corners count for less, which spares the corners of clearings.
_DIAGONAL_WEIGHT = 0.25
_FOREST = 1  # the chain's state; 0 is non-forest


def refine_probabilities(
    single_date: Tensor, years: Sequence[int], settings: CpnSettings
) -> Tensor:
    """Return the probability of forest given all years, from that of each year alone.

    Args:
        single_date: (year, y, x) probabilities, NaN in a gap.
        years: The year of each layer, ascending. Years may be absent.
        settings: The network's probabilities and weights.

    Returns:
        (year, y, x) probabilities with the gaps filled. A pixel with nothing but gaps stays NaN.
    """
    accuracies = [settings.by_year.get(str(year), settings.accuracy) for year in years]
    log_odds = _single_date_log_odds(single_date, accuracies)
    if settings.pooling:
        log_odds = _pool_neighbours(log_odds, accuracies, settings.pooling)
    never_observed = single_date.isnan().all(dim=0)
    chain = _forest_chain(years, settings.change)
    log_evidence = single_date.new_zeros(len(years), 2, *single_date.shape[1:])

    def posterior(forest_log_odds: Tensor) -> Tensor:
        log_evidence[:, _FOREST] = forest_log_odds
        marginals = forward_backward(log_evidence.flatten(2), chain).marginals
        return marginals[:, _FOREST].view_as(single_date)

    probability = posterior(log_odds)
    for _ in range(settings.potts_rounds):
        leaning = probability.sub(0.5).masked_fill_(never_observed, 0)
        probability = posterior(log_odds + 2 * settings.potts * _neighbour_sum(leaning))
    return probability.masked_fill(never_observed, torch.nan)


def _forest_chain(years: Sequence[int], change_probability: float) -> Chain:
    """Return the chain whose transitions are the yearly ones, raised to the power of each gap."""
    stay_probability = 1 - change_probability
    yearly = np.array(
        [[stay_probability, change_probability], [change_probability, stay_probability]]
    )
    transitions = [np.linalg.matrix_power(yearly, gap) for gap in np.diff(years)]
    initial = torch.full((2,), 0.5)
    return Chain(initial.log(), torch.tensor(np.reshape(transitions, (-1, 2, 2))).log())


def _single_date_log_odds(single_date: Tensor, accuracies: Sequence[float]) -> Tensor:
    """Return each date's evidence for forest, given how often it is right. A gap gives 0."""
    accuracy = single_date.new_tensor(accuracies)[:, None, None]
    if_forest = single_date * (2 * accuracy - 1) + (1 - accuracy)
    return (if_forest / (1 - if_forest)).log_().nan_to_num_(0)


def _pool_neighbours(log_odds: Tensor, accuracies: Sequence[float], weight: float) -> Tensor:
    limits = [_MAX_POOLED_DATES * math.log(accuracy / (1 - accuracy)) for accuracy in accuracies]
    limit = log_odds.new_tensor(limits)[:, None, None]
    pooled = log_odds + weight * _neighbour_sum(log_odds)
    return pooled.clamp_(-limit, limit)


def _neighbour_sum(layers: Tensor) -> Tensor:
    """Sum each pixel's eight neighbours, in an order that is the same wherever a block begins."""
    total = torch.zeros_like(layers)
    total[:, 1:] = layers[:, :-1]
    total[:, :-1] += layers[:, 1:]
    column = total * _DIAGONAL_WEIGHT + layers  # what a pixel adds to those left and right of it
    total[:, :, 1:] += column[:, :, :-1]
    total[:, :, :-1] += column[:, :, 1:]
    return total
