"""Runs a classifier for prediction, so that a pixel's result depends on no other pixel.

Each member of an ensemble runs alone, whether or not the others are needed. What follows the
networks is padded, because torch rounds the remainder of a vector in another way than the rest.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from palmap.models.classifier import Classifier, averaged
from palmap.models.networks import BATCH, Member, padded
from palmap.models.series import Series
from palmap.models.voting import Decision

_DECIDED_AT_ONCE = 2**19  # members times pixels
_KEPT = 16  # members that stay ready, each of which may hold a copy of its weights


class Predictor:
    """Serves one thread, for as long as the classifier's weights stay the same."""

    def __init__(self, classifier: Classifier) -> None:
        self.classifier = classifier
        self._ready: dict[int, list[Member]] = {}
        self._members = {tuple(task): n for n, task in enumerate(classifier.tasks.tolist())}

    def decide(self, series: Series, rows: Tensor) -> Decision:
        """Classify the series at `rows`, with every member."""
        if not len(rows):
            return Decision(rows, rows, series.values.new_empty(self.classifier.classes, 0))
        members, parts = self._members.values(), []
        for part in rows.split(max(1, _DECIDED_AT_ONCE // len(members) // BATCH) * BATCH):
            logits = torch.stack([self._logits(series, part, member) for member in members])
            parts.append(self.classifier.decide(padded(logits, BATCH)))
        joined = (torch.cat(part, -1) for part in zip(*parts, strict=True))
        return Decision(*(part[..., : len(rows)] for part in joined))

    def vote(
        self, series: Series, rows: Tensor, order: Sequence[int] = (), likely: Tensor | None = None
    ) -> Decision:
        """Return the same votes as `decide`, with no probabilities, from fewer members.

        A class that beats every other has won, whatever the other pairs say. It is found by a
        knockout, and only pixels that have no such class go to all members. A winner among the
        first two to play costs one network for each other class, which is the least there can be.

        Args:
            order: The classes, best with the commonest first. It changes only the speed.
            likely: A guess at each row's class, which then plays first.
        """
        nothing, classes = series.values.new_empty(0, len(rows)), self.classifier.classes
        if not len(rows):
            return Decision(rows, rows, nothing)
        if not self.classifier.pairwise:
            best = self._best(series, rows, 0)
            return Decision(best, best, nothing)
        order, votes = list(order or range(classes)), torch.empty_like(rows)
        unseeded = torch.ones_like(rows, dtype=torch.bool)
        likely = torch.full_like(rows, order[0]) if likely is None else likely
        for first in order[2:]:
            own, seeded = _where(likely == first), [first, *(k for k in order if k != first)]
            votes[own], unseeded[own] = self._knockout(series, rows[own], seeded), False
        own = _where(unseeded)
        votes[own] = self._knockout(series, rows[own], order)
        best, open_ = votes.clone(), _where(votes == classes)
        votes[open_], best[open_], _ = self.decide(series, rows[open_])
        return Decision(votes, best, nothing)

    def _knockout(self, series: Series, rows: Tensor, order: Sequence[int]) -> Tensor:
        """Return the class that beats every other, or else the number of classes."""

        def match(one: int, other: int, which: Tensor) -> tuple[Tensor, Tensor]:
            """Split positions into those where `one` wins, and the rest."""
            if not len(which):
                return which, which
            member = self._members[min(one, other), max(one, other)]
            won = self._best(series, rows.index_select(0, which), member) == int(one > other)
            return _kept(which, won), _kept(which, ~won)

        if not len(rows):
            return rows
        leads = {order[0]: torch.arange(len(rows), device=rows.device)}
        ousted, winners = torch.full_like(rows, -1), torch.full_like(rows, len(order))
        for challenger in order[1:]:
            gained = []
            for holder, held in leads.items():
                lost, leads[holder] = match(challenger, holder, held)
                ousted.index_fill_(0, lost, holder)
                gained.append(lost)
            leads[challenger] = torch.cat(gained)
        for turn, (leader, held) in enumerate(leads.items()):
            for earlier in order[:turn]:
                met = ousted.index_select(0, held) == earlier
                won, _ = match(leader, earlier, _kept(held, ~met))
                held = torch.cat([_kept(held, met), won])
            winners.index_fill_(0, held, leader)
        return winners

    def _best(self, series: Series, rows: Tensor, member: int) -> Tensor:
        """Return a member's largest output, or the first of equal ones."""
        logits = self._logits(series, rows, member)
        return (logits[0] < logits[1]).long() if len(logits) == 2 else logits.max(dim=0).indices

    def _logits(self, series: Series, rows: Tensor, member: int) -> Tensor:
        committee = self._ready.get(member) or [
            n.ready(member) for n in self.classifier.committee()
        ]
        if len(self._ready) < _KEPT:
            self._ready[member] = committee
        each = [network(series, rows) for network in committee]
        return (
            averaged([padded(own, BATCH) for own in each])[:, : len(rows)] if each[1:] else each[0]
        )


def _where(marked: Tensor) -> Tensor:
    return torch.nonzero(marked)[:, 0]


def _kept(values: Tensor, marked: Tensor) -> Tensor:
    if values.is_cuda:
        return values[marked]
    return torch.from_numpy(values.numpy().compress(marked.numpy()))  # torch branches on each
