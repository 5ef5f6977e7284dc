"""A classifier of series: a member for each pair of classes, or one softmax over all of them."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from palmap.core.errors import InputError
from palmap.core.limits import MAX_PAIRWISE_CLASSES
from palmap.models.calibration import apply_temperature
from palmap.models.encoders import EncoderSpec
from palmap.models.networks import Network
from palmap.models.series import Series
from palmap.models.voting import Decision, class_pairs, majority_vote

# The activations of a batch should stay in the cache, so many members get a smaller one.
_MIN_BATCH_SIZE = 256
_MAX_BATCH_SIZE = 4096
_MAX_SAMPLES_TIMES_MEMBERS = 3 * _MAX_BATCH_SIZE


class Classifier(nn.Module):
    """A committee of networks, usually of one, whose probabilities are averaged.

    Args:
        specs: The encoder of each network.
        days: (slot,) the calendar's days since the start of the mapping year.
        band_count: The number of bands.
        class_count: The number of classes.
        pairwise: Whether each pair of classes has a member (PALM, section 3.1.1), rather than one
            member having an output for every class.

    Attributes:
        networks: The committee.
        member_classes: (member, output) the class that each output of each member stands for.
        temperature: Flattens or sharpens the probabilities, and changes no decision.
    """

    member_classes: Tensor
    temperature: Tensor

    def __init__(
        self,
        specs: Sequence[EncoderSpec],
        days: Sequence[int],
        band_count: int,
        class_count: int,
        pairwise: bool,
    ) -> None:
        super().__init__()
        if pairwise and class_count > MAX_PAIRWISE_CLASSES:
            raise InputError(
                f"The pairwise ensemble takes up to {MAX_PAIRWISE_CLASSES} classes, not "
                f"{class_count}. Merge some with legend.classes, or set model.ensemble=softmax."
            )
        self.class_count = class_count
        self.pairwise = pairwise
        member_classes = class_pairs(class_count) if pairwise else torch.arange(class_count)[None]
        self.register_buffer("member_classes", member_classes, persistent=False)
        self.register_buffer("temperature", torch.ones(()))
        member_count, output_count = member_classes.shape
        self.networks = nn.ModuleList(
            spec.build(days, band_count, member_count, output_count) for spec in specs
        )

    @property
    def member_count(self) -> int:
        """The number of members in each network."""
        return len(self.member_classes)

    def committee(self) -> Iterator[Network]:
        """Iterate over the networks, under their proper type."""
        return cast(Iterator[Network], iter(self.networks))

    def forward(self, series: Series) -> Decision:
        """Classify series, with gradients. For prediction, a `Predictor` is faster."""
        batch_size = _MAX_SAMPLES_TIMES_MEMBERS // self.member_count
        batch_size = min(max(batch_size, _MIN_BATCH_SIZE), _MAX_BATCH_SIZE)
        starts = range(0, max(len(series), 1), batch_size)
        batches = (series[start : start + batch_size] for start in starts)
        logits = torch.cat([self._committee_logits(batch) for batch in batches], dim=2)
        return self.decide(logits)

    def decide(self, logits: Tensor) -> Decision:
        """Turn (member, output, sample) logits into classes and calibrated probabilities."""
        if self.pairwise:
            vote, best, probabilities = majority_vote(logits, self.class_count)
        else:
            probabilities = logits[0].softmax(dim=0)
            best = logits[0].max(dim=0).indices
            vote = best.clone()
        return Decision(vote, best, apply_temperature(probabilities, self.temperature))

    def _committee_logits(self, series: Series) -> Tensor:
        return average_logits([network(series).float() for network in self.networks])


def average_logits(network_logits: Sequence[Tensor]) -> Tensor:
    """Turn each network's (..., output, sample) logits into those of their mean probabilities."""
    if len(network_logits) == 1:
        return network_logits[0]
    return torch.stack(list(network_logits)).log_softmax(dim=-2).logsumexp(dim=0)


def outputs_by_class(member_classes: Tensor, class_count: int) -> Tensor:
    """Return the (member, class) output that stands for each class, or -1 if a member has none."""
    member_count, output_count = member_classes.shape
    outputs = torch.arange(output_count).expand(member_count, output_count)
    return torch.full((member_count, class_count), -1).scatter(1, member_classes.cpu(), outputs)
