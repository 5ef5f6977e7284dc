"""The conditional probability network (section 7.3), on the shared temporal kernels.

Each pixel is a hidden Markov chain of non-forest and forest. Its neighbours act in two ways: their
evidence is pooled with its own, and their classes pull on it through a mean-field Potts term.

The report's chain has those two states, and changes either way at one rate. The default is the
model of histories: cleared land takes years to be forest again, and the canopy index has a say.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from palmap.data.canopy.index import OPEN_LAND_CONTRAST
from palmap.kernels.chain import Chain
from palmap.kernels.forward_backward import forward_backward
from palmap.kernels.neighbours import sum_neighbours
from palmap.methods.forest_change.canopy import CanopyStatistics
from palmap.methods.forest_change.settings import CpnSettings
from palmap.models.history.decoding import HistoryDecoder
from palmap.models.history.model import HistoryModel, prior_history_model
from palmap.models.history.phases import TRANSITIONS, Cover

# Haze misleads neighbours alike. So together they count as no more than this many dates.
_MAX_POOLED_DATES = 2  # too few to show a clearing and a regrowth in successive years
# In histories they count less as their errors are more alike, or a patch of errors in the first or
# the last year would pass for a change. With a canopy index they need count no more than one date.
_POOLED_DATES_PER_PATCHINESS = -0.75
_MAX_POOLED_DATES_WITH_CANOPY = 1
# Neighbours at the corners count for less, which spares the corners of clearings.
_DIAGONAL_WEIGHT = 0.25
_FOREST = 1  # the chain's state; 0 is non-forest
# In histories, the shares of `cpn.change`. Land is cleared in a day, but turns to forest slowly.
_CLEARING_SHARES = {"cleared": 2 / 3, "partly cleared": 1 / 3}
_REGROWTH_SHARE = 1 / 60
# The index falls on other land too. If that were rare, a fall would overrule a year's class.
_SCRUB_CLEARING_SHARE = 1 / 4


def refine_probabilities(
    single_date: Tensor,
    years: Sequence[int],
    settings: CpnSettings,
    canopy: tuple[np.ndarray, CanopyStatistics] | None = None,
    patchiness: float = 0.0,
) -> Tensor:
    """Return the probability of forest given all years, from that of each year alone.

    Args:
        single_date: (year, y, x) probabilities, NaN in a gap.
        years: The year of each layer, ascending. Years may be absent.
        settings: The network's probabilities and weights.
        canopy: For histories, the (year, y, x) canopy index and its statistics, if there is one.
        patchiness: For histories, what `measure_patchiness` gives for the region.

    Returns:
        (year, y, x) probabilities with the gaps filled. A pixel with nothing but gaps stays NaN.
    """
    accuracies = [settings.by_year.get(str(year), settings.accuracy) for year in years]
    log_odds = _single_date_log_odds(single_date, accuracies)
    if settings.pooling:
        max_dates: float = _MAX_POOLED_DATES
        if canopy:
            max_dates = _MAX_POOLED_DATES_WITH_CANOPY
        elif settings.uses_histories:
            max_dates += _POOLED_DATES_PER_PATCHINESS * patchiness
        log_odds = _pool_neighbours(log_odds, accuracies, settings.pooling, max_dates)
    never_observed = single_date.isnan().all(dim=0)
    if settings.uses_histories:
        return _decode_histories(
            log_odds.masked_fill(never_observed, torch.nan), years, settings, canopy
        )
    probability = _decode_two_states(log_odds, never_observed, years, settings)
    return probability.masked_fill(never_observed, torch.nan)


def _decode_histories(
    log_odds: Tensor,
    years: Sequence[int],
    settings: CpnSettings,
    canopy: tuple[np.ndarray, CanopyStatistics] | None,
) -> Tensor:
    """Return the (year, y, x) probability of forest, from each date's log-odds of it."""
    rows = np.subtract(years, years[0])
    forest = np.full((rows[-1] + 1, *log_odds.shape[1:]), np.nan, np.float32)
    index = forest.copy()
    forest[rows] = (1 / (1 + log_odds.neg().exp())).cpu().numpy()
    statistics = None
    if canopy:
        values, statistics = canopy
        index[rows] = values - statistics.forest_values[:, None, None]

    model = _history_model(settings.change, statistics).to(log_odds.device)
    decoder = HistoryDecoder(model, np.stack([1 - forest, forest], axis=1), index)
    neighbour_weights = 4 + 4 * _DIAGONAL_WEIGHT  # so that `potts` pulls as it does on two states
    decoder.consult_neighbours(settings.potts * neighbour_weights, settings.potts_rounds)
    return torch.as_tensor(decoder.class_probabilities()[rows, _FOREST], device=log_odds.device)


def _history_model(change: float, statistics: CanopyStatistics | None) -> HistoryModel:
    """Return the model of histories for the classes non-forest and forest."""
    clearing = {phase: share * change for phase, share in _CLEARING_SHARES.items()}
    scrub_clearing = {phase: _SCRUB_CLEARING_SHARE * rate for phase, rate in clearing.items()}
    regrowth = {Cover.FOREST: _REGROWTH_SHARE * change}
    transitions = TRANSITIONS | {
        Cover.FOREST: TRANSITIONS[Cover.FOREST] | clearing,
        Cover.OPEN: TRANSITIONS[Cover.OPEN] | regrowth | (scrub_clearing if statistics else {}),
    }
    model = prior_history_model(
        covers=(Cover.OPEN, Cover.FOREST),
        class_levels=(0, 0),
        index=statistics.canopy_index if statistics else None,
        transitions=transitions,
    )
    # The evidence allows for errors already, so every state simply looks like its class.
    model.parameters.looks.copy_(torch.as_tensor(model.state_classes))
    # The rules alone say what is forest, for a plantation's canopy may be as dense. So the index
    # behaves alike in both classes, and only its changes count.
    model.parameters.spread[1 - _FOREST] = model.parameters.spread[_FOREST]
    model.parameters.level_spread[: len(model.covers)] = OPEN_LAND_CONTRAST
    return replace(model, ordinary_step=statistics.ordinary_step) if statistics else model


def _decode_two_states(
    log_odds: Tensor, never_observed: Tensor, years: Sequence[int], settings: CpnSettings
) -> Tensor:
    """Return the same from the report's chain. `never_observed` (y, x) pixels pull on no other."""
    chain = _forest_chain(years, settings.change)
    log_evidence = log_odds.new_zeros(len(years), 2, *log_odds.shape[1:])

    def posterior(forest_log_odds: Tensor) -> Tensor:
        log_evidence[:, _FOREST] = forest_log_odds
        marginals = forward_backward(log_evidence.flatten(2), chain).marginals
        return marginals[:, _FOREST].view_as(log_odds)

    probability = posterior(log_odds)
    for _ in range(settings.potts_rounds):
        leaning = probability.sub(0.5).masked_fill_(never_observed, 0)
        probability = posterior(
            log_odds + 2 * settings.potts * sum_neighbours(leaning, _DIAGONAL_WEIGHT)
        )
    return probability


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


def _pool_neighbours(
    log_odds: Tensor, accuracies: Sequence[float], weight: float, max_dates: float
) -> Tensor:
    limits = [max_dates * math.log(accuracy / (1 - accuracy)) for accuracy in accuracies]
    limit = log_odds.new_tensor(limits)[:, None, None]
    pooled = log_odds + weight * sum_neighbours(log_odds, _DIAGONAL_WEIGHT)
    return pooled.clamp_(-limit, limit)
