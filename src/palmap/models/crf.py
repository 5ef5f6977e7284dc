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

_PROBABILITY_FLOOR = 1e-4  # no single year rules a class out
_NEIGHBOUR_COUNT = 8


class Crf(nn.Module):
    """Scores a history by its first class, its changes, and each observed year's evidence.

    Args:
        class_count: The number of classes.
        stay: The probability, before training, that a class lasts another year.

    Attributes:
        initial: (class,) logits of the first year's class.
        transition: (class, class) logits, with rows for the earlier year. Rows are normalised, so
            unobserved years at the end of a history change nothing.
        mixing, bias: (class, class) and (class,), which turn a year's log-probabilities into
            evidence. They learn how far a year is to be trusted, and which classes stand in for
            each other.
        allowed: (class, class) the changes that can happen, with rows for the earlier year.
    """

    allowed: Tensor

    def __init__(self, class_count: int, stay: float = 0.9) -> None:
        super().__init__()
        identity = torch.eye(class_count)
        transition = identity * stay + (1 - identity) * (1 - stay) / (class_count - 1)
        self.initial = nn.Parameter(torch.zeros(class_count))
        self.transition = nn.Parameter(transition.log())
        self.mixing = nn.Parameter(identity)
        self.bias = nn.Parameter(torch.zeros(class_count))
        self.register_buffer("allowed", torch.ones(class_count, class_count, dtype=torch.bool))

    def forbid(self, changes: Sequence[str], class_names: Sequence[str]) -> None:
        """Rule out changes that are written FROM:TO, in any case and spacing."""
        cell_by_change = {
            f"{name_key(before)}:{name_key(after)}".replace(" ", ""): (row, column)
            for row, before in enumerate(class_names)
            for column, after in enumerate(class_names)
            if row != column
        }
        for change in changes:
            key = ":".join(map(name_key, change.split(":"))).replace(" ", "")
            if key not in cell_by_change:
                raise InputError(
                    f"crf.forbidden has {change}, which is no change between two of the classes "
                    f"{format_list(class_names, 20)}."
                )
            self.allowed[cell_by_change[key]] = False

    @property
    def chain(self) -> Chain:
        """The initial and transition log-probabilities, without the forbidden changes."""
        transition = self.transition.masked_fill(~self.allowed, -torch.inf)
        return Chain(self.initial.log_softmax(dim=0), transition.log_softmax(dim=1))

    def evidence(self, probabilities: Tensor) -> Tensor:
        """Turn (year, class, pixel) probabilities into log-potentials; zeros where they are NaN."""
        is_unobserved = probabilities[:, :1].isnan()
        log_probabilities = (probabilities.masked_fill(is_unobserved, 1) + _PROBABILITY_FLOOR).log()
        # A matrix product would round differently for each number of pixels.
        terms = (
            weights[:, None] * log_probabilities[:, source_class, None]
            for source_class, weights in enumerate(self.mixing.T)
        )
        return sum(terms, start=self.bias[:, None]).masked_fill(is_unobserved, 0)

    def log_likelihood(self, probabilities: Tensor, labels: Tensor, label_error: float) -> Tensor:
        """Return the log-probability of each pixel's labels, summed over all true histories.

        Args:
            probabilities: (year, class, pixel); NaN in a year without a valid observation.
            labels: (year, pixel) class indices. A year whose label is MISSING may hold any class.
            label_error: The probability that a label is wrong. With it, labels that show a
                forbidden change are unlikely, but not impossible.

        Returns:
            (pixel,) float64, with a gradient.
        """
        evidence = self.evidence(probabilities)
        chain = self.chain
        class_count = len(self.bias)
        is_label = labels[:, None] == torch.arange(class_count, device=labels.device)[:, None]
        label_evidence = torch.where(is_label, 1 - label_error, label_error / (class_count - 1))
        label_evidence = label_evidence.log().masked_fill(labels[:, None] == MISSING, 0)
        return log_partition(evidence + label_evidence, chain) - log_partition(evidence, chain)

    @torch.no_grad()
    def decode(
        self, probabilities: Tensor, neighbourhood: float = 0, iterations: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Return the likeliest history of each pixel, and each year's posteriors.

        Args:
            probabilities: (year, class, pixel), or (year, class, y, x), which a `neighbourhood`
                needs; NaN in a year without a valid observation.
            neighbourhood: In each iteration, a class gains this weight times its mean posterior
                in the eight pixels around.
            iterations: The rounds of that mean-field update.

        Returns:
            (year, ...) uint8 class indices and (year, class, ...) float32 posteriors. Pixels that
            were never observed get MISSING and NaN.
        """
        shape = probabilities.shape
        probabilities = probabilities.flatten(2)
        chain = self.chain
        never_observed = probabilities[:, 0].isnan().all(dim=0)

        def posteriors_from(evidence: Tensor, fill: float) -> Tensor:
            marginals = forward_backward(evidence, chain).marginals
            return marginals.masked_fill_(never_observed, fill).view(shape)

        pixel_evidence = self.evidence(probabilities)
        evidence = pixel_evidence
        if neighbourhood:
            for _ in range(iterations):
                neighbour_sums = _sum_neighbours(posteriors_from(evidence, fill=0)).flatten(2)
                evidence = pixel_evidence + neighbourhood / _NEIGHBOUR_COUNT * neighbour_sums
        classes = viterbi(evidence, chain).masked_fill_(never_observed, MISSING)
        return classes.view(shape[0], *shape[2:]), posteriors_from(evidence, fill=torch.nan)


def _sum_neighbours(layers: Tensor) -> Tensor:
    """Sum (year, class, y, x) values over the eight pixels around each pixel."""
    return avg_pool2d(layers, kernel_size=3, stride=1, padding=1, divisor_override=1) - layers
