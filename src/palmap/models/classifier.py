"""A classifier made of DBNs: one for each pair of classes, or one with a softmax over all."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from palmap.core.errors import InputError
from palmap.core.limits import MAX_PAIRWISE_CLASSES
from palmap.models.dbn import Dbn
from palmap.models.voting import Decision, class_pairs, majority_vote

_BATCH = 4096  # samples whose activations stay in the cache


class Classifier(nn.Module):
    """`tasks` holds, as (member, output), the class that each output of each member stands for."""

    tasks: Tensor

    def __init__(self, inputs: int, hidden: Sequence[int], classes: int, pairwise: bool) -> None:
        super().__init__()
        if pairwise and classes > MAX_PAIRWISE_CLASSES:
            raise InputError(
                f"The pairwise ensemble takes up to {MAX_PAIRWISE_CLASSES} classes, not {classes}. "
                "Merge some with legend.classes, or set model.ensemble=softmax."
            )
        self.classes, self.pairwise = classes, pairwise
        tasks = class_pairs(classes) if pairwise else torch.arange(classes)[None]
        self.register_buffer("tasks", tasks, persistent=False)
        self.network = Dbn(len(tasks), inputs, hidden, tasks.shape[1])

    def logits(self, series: Tensor) -> Tensor:
        """Return (member, output, sample) for any number of (sample, slot, band) series."""
        batch = max(256, _BATCH * 3 // max(3, len(self.tasks)))
        return torch.cat([self.network(part) for part in series.split(batch)], dim=2)

    @torch.no_grad()
    def forward(self, series: Tensor) -> Decision:
        logits = self.logits(series)
        if self.pairwise:
            return majority_vote(logits, self.classes)
        probabilities = logits[0].softmax(dim=0)
        best = probabilities.max(dim=0).indices
        return Decision(best, best.clone(), probabilities)
