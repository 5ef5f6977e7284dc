"""The hidden Markov model across years (PALM, section 3.1.5), as pure functions.

A pixel's symbols are its yearly votes: a class index, the class count for "unknown", or MISSING
for a year without a valid observation, which carries no evidence.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from palmap.core.maps import MISSING
from palmap.kernels.chain import Chain
from palmap.kernels.evidence import look_up_evidence
from palmap.kernels.forward_backward import forward_backward
from palmap.kernels.partition import log_partition
from palmap.kernels.viterbi import viterbi

# Emissions are never quite impossible, so that every pixel has a path the transitions allow.
_LEAST_EMISSION = 1e-20
# Each state shows its own class at least this often, or it would stop meaning that class.
_LEAST_ACCURACY = 0.5
# The starting values count as this many observations a row, which steadies rare classes.
_PSEUDO_COUNTS = 10.0


class Hmm(NamedTuple):
    """Probabilities in float64, with a row for each true class.

    Attributes:
        initial: (class,) in the first year.
        transition: (class, class) from one year to the next.
        emission: (class, symbol), with a last column for "unknown" if that can occur.
    """

    initial: Tensor
    transition: Tensor
    emission: Tensor

    def to(self, device: torch.device) -> "Hmm":
        return Hmm(*(part.to(device) for part in self))

    @property
    def chain(self) -> Chain:
        return Chain(self.initial.log(), self.transition.log())

    def log_evidence(self, symbols: Tensor) -> Tensor:
        """Turn (year, pixel) symbols into (year, class, pixel) log-likelihoods."""
        # Without a column of its own, "unknown" says as little as a missing year.
        table = torch.zeros(len(self.initial), MISSING + 1, device=symbols.device)
        table[:, : self.emission.shape[1]] = self.emission.clamp(min=_LEAST_EMISSION).log()
        return look_up_evidence(table, symbols)


def prior_hmm(classes: int, stay: float, accuracy: float, unknown: bool) -> Hmm:
    """Return the HMM in which changes, and errors, are spread evenly over the alternatives."""
    initial = torch.full((classes,), 1 / classes, dtype=torch.float64)
    return Hmm(initial, _even(classes, classes, stay), _even(classes, classes + unknown, accuracy))


def count_transitions(classes: Tensor, start: Hmm) -> Hmm:
    """Estimate `initial` and `transition` from (year, pixel) classes, MISSING where unknown."""
    size = len(start.initial)
    steps = _cross_counts(classes[:-1], classes[1:], size, size)
    known_years = classes[(classes != MISSING).any(dim=1)][:1]
    first = torch.bincount(known_years[known_years != MISSING].long(), minlength=size)
    return start._replace(
        initial=_estimate(first, start.initial), transition=_estimate(steps, start.transition)
    )


def count_emissions(classes: Tensor, symbols: Tensor, start: Hmm) -> Hmm:
    """Estimate `emission` from true classes and the symbols seen for them."""
    counts = _cross_counts(classes, symbols, *start.emission.shape)
    return start._replace(emission=keep_identity(_estimate(counts, start.emission)))


def distinct_sequences(symbols: np.ndarray) -> tuple[Tensor, Tensor]:
    """Return the distinct columns of (year, pixel) symbols that show something, and their counts.

    Most pixels never change, so Baum-Welch on these is far quicker, and gives the same result.
    """
    seen = np.ascontiguousarray(symbols.T[(symbols != MISSING).any(axis=0)], dtype=np.uint8)
    packed, counts = np.unique(seen.view(f"V{len(symbols)}"), return_counts=True)
    sequences = packed.view(np.uint8).reshape(-1, len(symbols)).T.copy()
    return torch.from_numpy(sequences), torch.from_numpy(counts).double()


def baum_welch_step(
    hmm: Hmm, symbols: Tensor, weights: Tensor, start: Hmm, anchor: float
) -> tuple[Hmm, float]:
    """Return the next estimate, and the log-likelihood of `hmm` for each observed pixel-year."""
    result = forward_backward(hmm.log_evidence(symbols), hmm.chain, weights)
    assert result.transitions is not None
    emitted = _emitted(hmm, symbols, result.marginals, weights)
    emitted = emitted + _anchoring(emitted, start, anchor)
    counts = result.marginals[0].double() @ weights, result.transitions, emitted
    initial, transition, emission = map(_estimate, counts, start)
    likelihood = result.log_likelihood @ weights / ((symbols != MISSING) * weights).sum()
    return Hmm(initial, transition, keep_identity(emission)), float(likelihood)


def log_posterior(
    hmm: Hmm, symbols: Tensor, weights: Tensor, start: Hmm, anchor: float
) -> tuple[Tensor, Tensor]:
    """Return what Baum-Welch maximises, with a gradient, and the log-likelihood within it.

    Both are for each observed pixel-year.
    """
    logs = Hmm(*(part.clamp(min=_LEAST_EMISSION).log() for part in hmm))
    table = pad(logs.emission.float(), (0, MISSING + 1 - hmm.emission.shape[1]))
    evidence = table[:, symbols.long()].transpose(0, 1)
    likelihood = log_partition(evidence, Chain(logs.initial, logs.transition)) @ weights
    counts = [_PSEUDO_COUNTS * part for part in start]
    if anchor:
        marginals = forward_backward(evidence, hmm.chain).marginals
        counts[2] += _anchoring(_emitted(hmm, symbols, marginals, weights), start, anchor)
    prior = sum((count * log).sum() for count, log in zip(counts, logs, strict=True))
    observed = ((symbols != MISSING) * weights).sum()
    return (likelihood + prior) / observed, likelihood.detach() / observed


def _emitted(hmm: Hmm, symbols: Tensor, marginals: Tensor, weights: Tensor) -> Tensor:
    """Return how often each class is expected to have shown each symbol."""
    emitted = weights.new_zeros(len(hmm.initial), MISSING + 1)
    for year, beliefs in zip(symbols, marginals, strict=True):
        emitted.index_add_(1, year.long(), beliefs * weights)
    return emitted[:, : hmm.emission.shape[1]]


def _anchoring(emitted: Tensor, start: Hmm, anchor: float) -> Tensor:
    """Return the counts that hold the emissions to the error that was measured against labels.

    Votes alone cannot tell a crop rotation from a classifier's error, and left free, the fit
    calls it an error and freezes the crops. So where the votes suggest more errors for a class
    than `start` measured, the measurement counts `anchor` times as much as they do. Fewer errors
    are believed, because the labels' own errors inflate the measurement.
    """
    expected = emitted.sum(dim=1, keepdim=True) * start.emission
    return anchor * (emitted.diagonal() < expected.diagonal())[:, None] * expected


def decode(hmm: Hmm, symbols: Tensor, gaps: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
    """Return the Viterbi classes (year, pixel) and the posteriors (year, class, pixel).

    Pixels that were never observed get MISSING and NaN.

    Args:
        gaps: The years from each row of `symbols` to the next, if not always one.
    """
    evidence, never = hmm.log_evidence(symbols), (symbols == MISSING).all(dim=0)
    chain = hmm.chain
    if len(gaps):
        steps = [torch.linalg.matrix_power(hmm.transition, gap) for gap in gaps]
        chain = chain._replace(transition=torch.stack(steps).log())
    classes = viterbi(evidence, chain).masked_fill_(never, MISSING)
    return classes, forward_backward(evidence, chain).marginals.masked_fill_(never, torch.nan)


def _even(rows: int, columns: int, diagonal: float) -> Tensor:
    matrix = torch.full((rows, columns), (1 - diagonal) / max(columns - 1, 1), dtype=torch.float64)
    matrix.diagonal().fill_(diagonal if columns > 1 else 1)
    return matrix


def _cross_counts(rows: Tensor, columns: Tensor, height: int, width: int) -> Tensor:
    known = (rows < height) & (columns < width)
    cells = rows[known].long() * width + columns[known]
    return torch.bincount(cells, minlength=height * width).view(height, width)


def _estimate(counts: Tensor, prior: Tensor) -> Tensor:
    total = counts.to(prior) + _PSEUDO_COUNTS * prior
    return total / total.sum(dim=-1, keepdim=True)


def keep_identity(emission: Tensor) -> Tensor:
    """Raise diagonals under the least accuracy to it: the likeliest rows within that bound."""
    own = emission.diagonal()[:, None]
    bounded = emission * (1 - _LEAST_ACCURACY) / (1 - own).clamp(min=_LEAST_ACCURACY)
    bounded.diagonal().fill_(_LEAST_ACCURACY)
    return torch.where(own < _LEAST_ACCURACY, bounded, emission)
