"""The hidden Markov model across years, and its decoding (PALM, section 3.1.5).

The hidden states are the classes. The symbols that a pixel shows are its yearly votes: a class
index, the number of classes for "unknown", or MISSING for a year without a valid observation,
which carries no evidence. `hmm_estimation` estimates the probabilities.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from palmap.core.maps import MISSING
from palmap.kernels.chain import Chain
from palmap.kernels.evidence import look_up_evidence
from palmap.kernels.forward_backward import forward_backward
from palmap.kernels.viterbi import viterbi

# Emissions are never quite impossible, so that every pixel has a path the transitions allow.
MIN_PROBABILITY = 1e-20


class Hmm(NamedTuple):
    """The probabilities of an HMM, in float64, with a row for each true class.

    Attributes:
        initial: (class,) in the first year.
        transition: (class, class) from one year to the next; the paper's T.
        emission: (class, symbol), with a last column for "unknown" if that can occur; the
            paper's E.
    """

    initial: Tensor
    transition: Tensor
    emission: Tensor

    def to(self, device: torch.device) -> "Hmm":
        """Return the HMM on a device."""
        return Hmm(*(matrix.to(device) for matrix in self))

    @property
    def chain(self) -> Chain:
        """The initial and transition log-probabilities, as the kernels take them."""
        return Chain(self.initial.log(), self.transition.log())

    def log_evidence(self, symbols: Tensor) -> Tensor:
        """Turn (year, pixel) symbols into (year, class, pixel) log-likelihoods."""
        class_count, symbol_count = self.emission.shape
        # Without a column of its own, "unknown" says as little as a missing year.
        table = torch.zeros(class_count, MISSING + 1, device=symbols.device)
        table[:, :symbol_count] = self.emission.clamp(min=MIN_PROBABILITY).log()
        return look_up_evidence(table, symbols)


def prior_hmm(class_count: int, stay: float, accuracy: float, unknown: bool) -> Hmm:
    """Return the HMM in which changes, and errors, are spread evenly over the alternatives.

    Args:
        class_count: The number of classes.
        stay: The probability that a class lasts another year.
        accuracy: The probability that a vote shows the true class.
        unknown: Whether a vote can be "unknown", as a tie in the pairwise ensemble is.
    """
    symbol_count = class_count + 1 if unknown else class_count
    return Hmm(
        initial=torch.full((class_count,), 1 / class_count, dtype=torch.float64),
        transition=_spread_evenly(class_count, class_count, diagonal=stay),
        emission=_spread_evenly(class_count, symbol_count, diagonal=accuracy),
    )


def decode(hmm: Hmm, symbols: Tensor, gaps: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
    """Return the likeliest history of each pixel, by Viterbi, and each year's posteriors.

    Args:
        hmm: On the device of the symbols.
        symbols: (year, pixel) uint8 votes.
        gaps: The years from each row of `symbols` to the next, if not always one.

    Returns:
        (year, pixel) uint8 class indices and (year, class, pixel) float32 posteriors. Pixels that
        were never observed get MISSING and NaN.
    """
    evidence = hmm.log_evidence(symbols)
    never_observed = (symbols == MISSING).all(dim=0)
    chain = hmm.chain
    if len(gaps):
        transitions = [torch.linalg.matrix_power(hmm.transition, gap) for gap in gaps]
        chain = chain._replace(transition=torch.stack(transitions).log())
    classes = viterbi(evidence, chain).masked_fill_(never_observed, MISSING)
    posteriors = forward_backward(evidence, chain).marginals.masked_fill_(never_observed, torch.nan)
    return classes, posteriors


def _spread_evenly(row_count: int, column_count: int, diagonal: float) -> Tensor:
    """Return rows of probabilities whose other columns share what the diagonal leaves."""
    off_diagonal = (1 - diagonal) / max(column_count - 1, 1)
    matrix = torch.full((row_count, column_count), off_diagonal, dtype=torch.float64)
    matrix.diagonal().fill_(diagonal if column_count > 1 else 1)
    return matrix
