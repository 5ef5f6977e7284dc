"""Runs a classifier for prediction, so that a pixel's result depends on no other pixel.

Each member of an ensemble runs alone, whether or not the others are needed. What follows the
networks is padded, because torch rounds the remainder of a vector in another way than the rest.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from palmap.models.classifier import Classifier, averaged
from palmap.models.networks import BATCH, padded
from palmap.models.series import Series
from palmap.models.voting import Decision

_DECIDED_AT_ONCE = 2**19  # members times pixels


def decide(classifier: Classifier, series: Series, rows: Tensor) -> Decision:
    """Classify the series at `rows`, with every member."""
    if not len(rows):
        return Decision(rows, rows, series.values.new_empty(classifier.classes, 0))
    members, parts = range(len(classifier.tasks)), []
    for part in rows.split(max(1, _DECIDED_AT_ONCE // len(members) // BATCH) * BATCH):
        logits = [_logits(classifier, series, part, member) for member in members]
        parts.append(classifier.decide(torch.stack(logits)))
    return Decision(*(torch.cat(part, -1)[..., : len(rows)] for part in zip(*parts, strict=True)))


def vote(
    classifier: Classifier,
    series: Series,
    rows: Tensor,
    order: Sequence[int],
    likely: Tensor | None = None,
) -> Decision:
    """Return the same votes as `decide`, with no probabilities, from fewer members.

    A class that beats every other has won, whatever the other pairs say. It is found by a knockout,
    and only pixels that have no such class go to all members. A winner among the first two to play
    costs one network for each other class, which is the least there can be.

    Args:
        order: The classes, best with the commonest first. It changes only the speed.
        likely: A guess at each row's class, which then plays first.
    """
    nothing = series.values.new_empty(0, len(rows))
    if not classifier.pairwise:
        return decide(classifier, series, rows)._replace(probabilities=nothing)
    if likely is not None:
        votes, best = torch.empty_like(rows), torch.empty_like(rows)
        firsts = torch.where(torch.isin(likely, likely.new_tensor(order[2:])), likely, order[0])
        for first in firsts.unique().tolist():
            own, seeded = firsts == first, [first, *(k for k in order if k != first)]
            votes[own], best[own], _ = vote(classifier, series, rows[own], seeded)
        return Decision(votes, best, nothing)
    member_of = {(a, b): member for member, (a, b) in enumerate(classifier.tasks.tolist())}

    def beats(one: int, other: int, which: Tensor) -> Tensor:
        if not len(which):
            return which.bool()
        logits = _logits(
            classifier, series, rows[which], member_of[min(one, other), max(one, other)]
        )
        return (logits[0] >= logits[1])[: len(which)] ^ (one > other)

    leader, ousted = torch.full_like(rows, order[0]), torch.full_like(rows, -1)
    for turn, challenger in enumerate(order[1:], 1):
        for holder in order[:turn]:
            held = torch.nonzero(leader == holder)[:, 0]
            lost = held[beats(challenger, holder, held)]
            leader[lost], ousted[lost] = challenger, holder
    unbeaten = torch.ones_like(rows, dtype=torch.bool)
    for turn, winner in enumerate(order):
        for earlier in order[:turn]:
            unmet = torch.nonzero((leader == winner) & (ousted != earlier) & unbeaten)[:, 0]
            unbeaten[unmet] = beats(winner, earlier, unmet)
    votes, open_ = leader.clone(), torch.nonzero(~unbeaten)[:, 0]
    votes[open_], leader[open_], _ = decide(classifier, series, rows[open_])
    return Decision(votes, leader, nothing)


def _logits(classifier: Classifier, series: Series, rows: Tensor, member: int) -> Tensor:
    each = (network.at(series, rows, member) for network in classifier.committee())
    return averaged([padded(logits, BATCH) for logits in each])
