"""A linear-chain conditional random field over years, on the classifier's probabilities."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.core.maps import MISSING
from palmap.kernels.chain import Chain
from palmap.kernels.forward_backward import forward_backward
from palmap.kernels.partition import log_partition
from palmap.kernels.viterbi import viterbi

_LEAST = 1e-4  # no single year rules a class out


class Crf(nn.Module):
    """Scores a history by its first class, its changes, and each observed year's evidence.

    Probabilities are (year, class, pixel), with NaN in a year without a valid observation.

    Attributes:
        initial, transition: Logits. Rows are normalised, so unobserved years at the end of a
            history change nothing.
        mixing, bias: Turn a year's log-probabilities into evidence. They learn how far a year is
            to be trusted, and which classes stand in for each other.
        allowed: (class, class) the changes that can happen, with rows for the earlier year.
    """

    allowed: Tensor

    def __init__(self, classes: int, stay: float = 0.9) -> None:
        super().__init__()
        same = torch.eye(classes)
        self.initial = nn.Parameter(torch.zeros(classes))
        self.transition = nn.Parameter(
            (same * stay + (1 - same) * (1 - stay) / (classes - 1)).log()
        )
        self.mixing, self.bias = nn.Parameter(same), nn.Parameter(torch.zeros(classes))
        self.register_buffer("allowed", torch.ones(classes, classes, dtype=torch.bool))

    def forbid(self, changes: Sequence[str], names: Sequence[str]) -> None:
        """Rule out changes that are written FROM:TO."""
        pairs = {
            f"{name_key(before)}:{name_key(after)}".replace(" ", ""): (i, j)
            for i, before in enumerate(names)
            for j, after in enumerate(names)
            if i != j
        }
        for change in changes:
            key = ":".join(map(name_key, change.split(":"))).replace(" ", "")
            if key not in pairs:
                raise InputError(
                    f"crf.forbidden has {change}, which is no change between two of the classes "
                    f"{format_list(names, 20)}."
                )
            self.allowed[pairs[key]] = False

    @property
    def chain(self) -> Chain:
        possible = self.transition.masked_fill(~self.allowed, -torch.inf)
        return Chain(self.initial.log_softmax(dim=0), possible.log_softmax(dim=1))

    def evidence(self, probabilities: Tensor) -> Tensor:
        unseen = probabilities[:, :1].isnan()
        logs = (probabilities.masked_fill(unseen, 1) + _LEAST).log()
        # A matrix product would round differently for each number of pixels.
        terms = (weights[:, None] * logs[:, k, None] for k, weights in enumerate(self.mixing.T))
        return sum(terms, start=self.bias[:, None]).masked_fill(unseen, 0)

    def log_likelihood(self, probabilities: Tensor, labels: Tensor, label_error: float) -> Tensor:
        """Return each pixel's chance of its (year, pixel) labels, summed over all true histories.

        A year whose label is MISSING may hold any class. A label is wrong with the chance
        `label_error`, so that one which shows a forbidden change is unlikely, but not impossible.
        """
        evidence, chain, size = self.evidence(probabilities), self.chain, len(self.bias)
        agrees = labels[:, None] == torch.arange(size, device=labels.device)[:, None]
        seen = torch.where(agrees, 1 - label_error, label_error / (size - 1)).log()
        seen = seen.masked_fill(labels[:, None] == MISSING, 0)
        return log_partition(evidence + seen, chain) - log_partition(evidence, chain)

    @torch.no_grad()
    def decode(
        self, probabilities: Tensor, neighbourhood: float = 0, iterations: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Return the likeliest classes and the posteriors; MISSING and NaN if never observed.

        With a `neighbourhood`, the probabilities are (year, class, y, x). In each iteration of the
        mean field, a class gains that weight times its mean posterior in the eight pixels around.
        """
        shape, flat, chain = probabilities.shape, probabilities.flatten(2), self.chain
        never = flat[:, 0].isnan().all(dim=0)
        own = evidence = self.evidence(flat)
        for _ in range(iterations if neighbourhood else 0):
            beliefs = forward_backward(evidence, chain).marginals.masked_fill_(never, 0).view(shape)
            around = avg_pool2d(beliefs, 3, 1, 1, divisor_override=1) - beliefs
            evidence = own + neighbourhood / 8 * around.flatten(2)
        classes = viterbi(evidence, chain).masked_fill_(never, MISSING)
        posteriors = forward_backward(evidence, chain).marginals.masked_fill_(never, torch.nan)
        return classes.view(shape[0], *shape[2:]), posteriors.view(shape)
