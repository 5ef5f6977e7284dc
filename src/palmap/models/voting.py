"""Combines one-against-one classifiers (PALM, section 3.1.1)."""

from typing import NamedTuple

import torch
from torch import Tensor


class Decision(NamedTuple):
    """What a classifier makes of each sample.

    Attributes:
        vote: The class with the most votes; or the number of classes, "unknown", for a tie.
        best: The vote, with a tie going to the tied class of the highest summed probability.
        probabilities: (class, sample), summing to one.
    """

    vote: Tensor
    best: Tensor
    probabilities: Tensor


def class_pairs(classes: int) -> Tensor:
    """Return the (pair, 2) classes that each member tells apart."""
    return torch.combinations(torch.arange(classes))


def majority_vote(logits: Tensor, classes: int) -> Decision:
    """Count the votes in (pair, 2, sample) logits, whose pairs are those of `class_pairs`.

    Probabilities are coupled as p_i ~ 1 / (1 + sum_j odds(j against i)), which recovers them
    exactly when the pairs are consistent with each other.
    """
    first, second = class_pairs(classes).to(logits.device).T
    margin = (logits[:, 0] - logits[:, 1]).float().clamp(-30, 30)

    def by_class(of_first: Tensor, of_second: Tensor) -> Tensor:
        total = margin.new_zeros(classes, margin.shape[1])
        return total.index_add_(0, first, of_first).index_add_(0, second, of_second)

    wins = by_class((margin >= 0).float(), (margin < 0).float())
    leading = wins == wins.amax(dim=0)
    summed = by_class(margin.sigmoid(), (-margin).sigmoid())
    best = summed.masked_fill(~leading, -1).max(dim=0).indices
    coupled = 1 / (1 + by_class((-margin).exp(), margin.exp()))
    vote = best.masked_fill(leading.sum(dim=0) > 1, classes)
    return Decision(vote, best, coupled / coupled.sum(dim=0))
