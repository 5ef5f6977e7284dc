"""The majority vote of pairwise classifiers, and the bare-soil filter that corrects it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# The filter's second output stands for bare soil, and its first for plantation.
_BARE_SOIL_OUTPUT = 1
_MAX_LOG_ODDS = 30  # keeps the odds, and their sums, finite in float32


class Decision(NamedTuple):
    """The class that a classifier gives each sample, with the probabilities of all classes.

    Attributes:
        vote: (sample,) the class with the most votes. A tie is "unknown", whose index is the
            number of classes.
        best: (sample,) the vote, with a tie going to the tied class of the highest summed
            probability.
        probabilities: (class, sample), summing to one.
    """

    vote: Tensor
    best: Tensor
    probabilities: Tensor


def class_pairs(class_count: int) -> Tensor:
    """Return the (pair, 2) classes that each member of a pairwise ensemble tells apart."""
    return torch.combinations(torch.arange(class_count))


def majority_vote(logits: Tensor, class_count: int) -> Decision:
    """Count the votes of one-against-one classifiers (PALM, section 3.1.1).

    Probabilities are coupled as p_i ~ 1 / (1 + sum_j odds(j against i)), which recovers them
    exactly when the pairs are consistent with each other.

    Args:
        logits: (pair, 2, sample), for the pairs of `class_pairs`.
        class_count: The number of classes.
    """
    first_classes, second_classes = class_pairs(class_count).to(logits.device).T
    log_odds = (logits[:, 0] - logits[:, 1]).float().clamp(-_MAX_LOG_ODDS, _MAX_LOG_ODDS)

    def sum_by_class(for_first: Tensor, for_second: Tensor) -> Tensor:
        """Add up what each pair gives to its first and its second class, as (class, sample)."""
        total = log_odds.new_zeros(class_count, log_odds.shape[1])
        total.index_add_(0, first_classes, for_first)
        return total.index_add_(0, second_classes, for_second)

    wins = sum_by_class((log_odds >= 0).float(), (log_odds < 0).float())
    is_leading = wins == wins.amax(dim=0)
    summed_probabilities = sum_by_class(log_odds.sigmoid(), (-log_odds).sigmoid())
    best = summed_probabilities.masked_fill(~is_leading, -1).max(dim=0).indices
    is_tie = is_leading.sum(dim=0) > 1
    vote = best.masked_fill(is_tie, class_count)
    coupled = 1 / (1 + sum_by_class((-log_odds).exp(), log_odds.exp()))
    return Decision(vote, best, coupled / coupled.sum(dim=0))


def reassign_bare_soil(
    decision: Decision, run_filter: Callable[[Tensor], Decision], plantation: int, bare_soil: int
) -> Decision:
    """Move the plantation votes that the filter takes for bare soil (PALM, section 3.1.4).

    Args:
        decision: The ensemble's. It is left as it is.
        run_filter: Returns the filter's decision on the samples at some positions of `decision`.
        plantation: The index of the plantation class.
        bare_soil: The index of the class to which bare soil belongs.

    Returns:
        The corrected decision. A tie stays "unknown" even where its best class moves.
    """
    vote = decision.vote.clone()
    best = decision.best.clone()
    probabilities = decision.probabilities.clone()
    candidates = torch.nonzero(best == plantation)[:, 0]
    filter_decision = run_filter(candidates)
    bare_share = filter_decision.probabilities[_BARE_SOIL_OUTPUT]
    moved_probability = decision.probabilities[plantation, candidates] * bare_share
    probabilities[plantation, candidates] -= moved_probability
    probabilities[bare_soil, candidates] += moved_probability
    bare_samples = candidates[filter_decision.best == _BARE_SOIL_OUTPUT]
    best[bare_samples] = bare_soil
    vote[bare_samples[vote[bare_samples] == plantation]] = bare_soil
    return Decision(vote, best, probabilities)
