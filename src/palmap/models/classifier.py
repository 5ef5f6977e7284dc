"""A classifier: networks for each pair of classes, or with a softmax over all."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from palmap.core.errors import InputError
from palmap.core.limits import MAX_PAIRWISE_CLASSES
from palmap.models.calibration import with_temperature
from palmap.models.encoders import EncoderSpec
from palmap.models.networks import Network
from palmap.models.series import Series
from palmap.models.voting import Decision, class_pairs, majority_vote

_BATCH = 4096  # samples whose activations stay in the cache


class Classifier(nn.Module):
    """A committee of networks, usually of one, whose probabilities are averaged.

    Attributes:
        tasks: (member, output) the class that each output of each member stands for.
        temperature: Flattens or sharpens the probabilities, and changes no decision.
    """

    tasks: Tensor
    temperature: Tensor

    def __init__(
        self,
        specs: Sequence[EncoderSpec],
        days: Sequence[int],
        bands: int,
        classes: int,
        pairwise: bool,
    ) -> None:
        super().__init__()
        if pairwise and classes > MAX_PAIRWISE_CLASSES:
            raise InputError(
                f"The pairwise ensemble takes up to {MAX_PAIRWISE_CLASSES} classes, not {classes}. "
                "Merge some with legend.classes, or set model.ensemble=softmax."
            )
        self.classes, self.pairwise = classes, pairwise
        tasks = class_pairs(classes) if pairwise else torch.arange(classes)[None]
        self.register_buffer("tasks", tasks, persistent=False)
        self.register_buffer("temperature", torch.ones(()))
        self.networks = nn.ModuleList(spec.build(days, bands, *tasks.shape) for spec in specs)

    def committee(self) -> Iterator[Network]:
        return cast(Iterator[Network], iter(self.networks))

    def forward(self, series: Series) -> Decision:
        batch = max(256, _BATCH * 3 // max(3, len(self.tasks)))
        starts = range(0, max(len(series), 1), batch)
        logits = torch.cat([self._logits(series[start : start + batch]) for start in starts], dim=2)
        return self.decide(logits)

    def decide(self, logits: Tensor) -> Decision:
        if self.pairwise:
            vote, best, probabilities = majority_vote(logits, self.classes)
        else:
            probabilities = logits[0].softmax(dim=0)
            best = logits[0].max(dim=0).indices
            vote = best.clone()
        return Decision(vote, best, with_temperature(probabilities, self.temperature))

    def _logits(self, series: Series) -> Tensor:
        return averaged([network(series).float() for network in self.networks])


def averaged(each: Sequence[Tensor]) -> Tensor:
    """Turn each network's (..., output, sample) logits into those of their mean probabilities."""
    return torch.stack(list(each)).log_softmax(dim=-2).logsumexp(dim=0) if each[1:] else each[0]
