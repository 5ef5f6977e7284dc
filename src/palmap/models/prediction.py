"""Runs a classifier for prediction, so that a pixel's result depends on no other pixel.

Each member of an ensemble runs alone, whether or not the others are needed. What follows the
networks is padded, because torch rounds the remainder of a vector in another way than the rest.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from palmap.models.classifier import Classifier, average_logits
from palmap.models.networks import CPU_BATCH_SIZE, MemberFunction, pad_to_multiple
from palmap.models.series import Series
from palmap.models.voting import Decision

_MAX_PIXELS_TIMES_MEMBERS = 2**19  # that are decided at once
_MAX_CACHED_MEMBERS = 16  # each may hold a copy of its weights


class Predictor:
    """Classifies rows of series. It serves one thread, while the weights stay the same."""

    def __init__(self, classifier: Classifier) -> None:
        self.classifier = classifier
        self._member_functions: dict[int, list[MemberFunction]] = {}
        self._member_by_classes = {
            tuple(classes): member
            for member, classes in enumerate(classifier.member_classes.tolist())
        }

    def decide(self, series: Series, rows: Tensor) -> Decision:
        """Classify the series at `rows` with every member, which also gives probabilities."""
        if not len(rows):
            return Decision(rows, rows, series.values.new_empty(self.classifier.class_count, 0))
        members = range(self.classifier.member_count)
        # Chunks are whole batches, so that only the last is padded.
        chunk_batches = max(1, _MAX_PIXELS_TIMES_MEMBERS // len(members) // CPU_BATCH_SIZE)
        decisions = []
        for chunk_rows in rows.split(chunk_batches * CPU_BATCH_SIZE):
            logits = torch.stack([self._logits(series, chunk_rows, member) for member in members])
            decisions.append(self.classifier.decide(pad_to_multiple(logits, CPU_BATCH_SIZE)))
        padded_fields = (torch.cat(chunks, dim=-1) for chunks in zip(*decisions, strict=True))
        return Decision(*(field[..., : len(rows)] for field in padded_fields))

    def vote(
        self,
        series: Series,
        rows: Tensor,
        class_order: Sequence[int] = (),
        likely_classes: Tensor | None = None,
    ) -> Decision:
        """Return the same votes as `decide`, from fewer members.

        A class that beats every other has won, whatever the other pairs say. It is found by a
        knockout, and only pixels that have no such class go to all members. A winner among the
        first two to play costs one network for each other class, which is the least there can be.
        The probabilities follow from the winner's odds against each other class.

        Args:
            series: The series of a chunk of pixels.
            rows: (row,) the positions in `series` to classify.
            class_order: The order in which the classes play, best with the commonest first. It
                changes only the speed.
            likely_classes: (row,) a guess at each row's class, which then plays among the first
                two. It too changes only the speed.
        """
        if not len(rows):
            return self.decide(series, rows)
        if not self.classifier.pairwise:
            logits = self._logits(series, rows, member=0).float()
            largest, best = logits.max(dim=0)
            return Decision(best, best, self._probabilities(logits - largest))

        class_count = self.classifier.class_count
        class_order = list(class_order or range(class_count))
        votes, log_odds = self._seeded_knockouts(series, rows, class_order, likely_classes)
        decision = Decision(votes, votes.clone(), self._probabilities(log_odds))
        undecided = _true_positions(votes == class_count)
        for field, full_field in zip(decision, self.decide(series, rows[undecided]), strict=True):
            field[..., undecided] = full_field.to(field.dtype)
        return decision

    def _probabilities(self, log_odds: Tensor) -> Tensor:
        """Turn (class, row) log-odds against the best class into calibrated probabilities."""
        odds = (log_odds / self.classifier.temperature).exp_()
        return odds / sum(odds[1:], start=odds[0])  # torch's own sum follows the number of rows

    def _seeded_knockouts(
        self, series: Series, rows: Tensor, class_order: list[int], likely_classes: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Group the rows so that each one's likely class plays early, and run their knockouts."""
        if likely_classes is None:
            return self._knockout(series, rows, class_order)
        winners = torch.empty_like(rows)
        log_odds = torch.empty(len(class_order), len(rows), device=rows.device)

        def run_group(positions: Tensor, order: list[int]) -> None:
            group_winners, group_log_odds = self._knockout(series, rows[positions], order)
            winners.index_copy_(0, positions, group_winners)
            log_odds.index_copy_(1, positions, group_log_odds)

        is_unseeded = torch.ones_like(rows, dtype=torch.bool)
        for favourite in class_order[2:]:
            positions = _true_positions(likely_classes == favourite)
            run_group(
                positions, [favourite, *(rival for rival in class_order if rival != favourite)]
            )
            is_unseeded[positions] = False
        run_group(_true_positions(is_unseeded), class_order)
        return winners, log_odds

    def _knockout(
        self, series: Series, rows: Tensor, class_order: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        """Return the class that beats every other at each row, or else the number of classes.

        With it come the (class, row) log-odds of each class's last defeat, which is by that winner.
        """
        log_odds = torch.zeros(len(class_order), len(rows), device=rows.device)

        def play(challenger: int, opponent: int, positions: Tensor) -> tuple[Tensor, Tensor]:
            """Split positions in `rows` into those where the challenger wins, and the rest."""
            if not len(positions):
                return positions, positions
            first, second = sorted((challenger, opponent))
            member = self._member_by_classes[first, second]
            first_logits, second_logits = self._logits(
                series, rows.index_select(0, positions), member
            )
            margins = first_logits.float() - second_logits.float()
            log_odds[first].index_copy_(0, positions, margins.clamp(max=0))
            log_odds[second].index_copy_(0, positions, margins.neg().clamp_(max=0))
            has_won = (margins < 0) == (challenger == second)
            return _select(positions, has_won), _select(positions, ~has_won)

        if not len(rows):
            return rows, log_odds

        # Each class in turn plays the leader of every row, and takes the lead where it wins.
        led_positions = {class_order[0]: torch.arange(len(rows), device=rows.device)}
        former_leaders = torch.full_like(rows, -1)
        for challenger in class_order[1:]:
            gains = []
            for leader, positions in led_positions.items():
                taken, led_positions[leader] = play(challenger, leader, positions)
                former_leaders.index_fill_(0, taken, leader)
                gains.append(taken)
            led_positions[challenger] = torch.cat(gains)

        # A last leader has beaten all later classes, and the leader before it. It plays the rest.
        winners = torch.full_like(rows, len(class_order))
        for turn, (leader, positions) in enumerate(led_positions.items()):
            for opponent in class_order[:turn]:
                is_beaten = former_leaders.index_select(0, positions) == opponent
                won, _ = play(leader, opponent, _select(positions, ~is_beaten))
                positions = torch.cat([_select(positions, is_beaten), won])
            winners.index_fill_(0, positions, leader)
        return winners, log_odds

    def _logits(self, series: Series, rows: Tensor, member: int) -> Tensor:
        """Return a member's (output, row) logits, averaged over the committee."""
        network_logits = [predict(series, rows) for predict in self._functions_of(member)]
        if len(network_logits) == 1:
            return network_logits[0]
        padded_logits = [pad_to_multiple(logits, CPU_BATCH_SIZE) for logits in network_logits]
        return average_logits(padded_logits)[:, : len(rows)]

    def _functions_of(self, member: int) -> list[MemberFunction]:
        """Return the function that runs a member, for each network of the committee."""
        if member in self._member_functions:
            return self._member_functions[member]
        functions = [network.ready(member) for network in self.classifier.committee()]
        if len(self._member_functions) < _MAX_CACHED_MEMBERS:
            self._member_functions[member] = functions
        return functions


def _true_positions(mask: Tensor) -> Tensor:
    return torch.nonzero(mask)[:, 0]


def _select(values: Tensor, mask: Tensor) -> Tensor:
    """Return `values[mask]`. On a CPU NumPy is faster, because torch branches on each element."""
    if values.is_cuda:
        return values[mask]
    return torch.from_numpy(values.numpy().compress(mask.numpy()))
