"""Estimates an HMM: by counting on labels, and by Baum-Welch on votes (PALM, section 3.1.5).

All are pure functions. Each estimate is drawn a little towards a `prior` HMM.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from palmap.core.maps import MISSING
from palmap.kernels.chain import Chain
from palmap.kernels.forward_backward import forward_backward
from palmap.kernels.partition import log_partition
from palmap.models.hmm import MIN_PROBABILITY, Hmm

# Each state shows its own class at least this often, or it would stop meaning that class.
_MIN_ACCURACY = 0.5
# The prior counts as this many observations a row, which steadies rare classes.
_PSEUDO_COUNTS = 10.0


def count_transitions(classes: Tensor, prior: Hmm) -> Hmm:
    """Estimate `initial` and `transition` from (year, pixel) classes, MISSING where unknown."""
    class_count = len(prior.initial)
    transition_counts = _cross_tabulate(classes[:-1], classes[1:], class_count, class_count)
    first_labelled_year = classes[(classes != MISSING).any(dim=1)][:1]
    first_classes = first_labelled_year[first_labelled_year != MISSING].long()
    initial_counts = torch.bincount(first_classes, minlength=class_count)
    return prior._replace(
        initial=_normalise_counts(initial_counts, prior.initial),
        transition=_normalise_counts(transition_counts, prior.transition),
    )


def count_emissions(classes: Tensor, symbols: Tensor, prior: Hmm) -> Hmm:
    """Estimate `emission` from true classes and the votes that they got.

    Args:
        classes: Class indices of any shape; MISSING where unknown.
        symbols: The votes, of the same shape.
        prior: Its other probabilities are returned as they are.
    """
    class_count, symbol_count = prior.emission.shape
    counts = _cross_tabulate(classes, symbols, class_count, symbol_count)
    return prior._replace(emission=enforce_min_accuracy(_normalise_counts(counts, prior.emission)))


def distinct_sequences(symbols: np.ndarray) -> tuple[Tensor, Tensor]:
    """Return the distinct sequences of the observed pixels in (year, pixel) symbols.

    Most pixels never change, so Baum-Welch on these is far quicker, and gives the same result.

    Returns:
        (year, sequence) uint8 symbols, and the (sequence,) float64 number of pixels with each.
    """
    year_count = len(symbols)
    is_observed = (symbols != MISSING).any(axis=0)
    by_pixel = np.ascontiguousarray(symbols.T[is_observed], dtype=np.uint8)
    # As one opaque value a pixel, sequences sort much faster than as rows.
    packed, counts = np.unique(by_pixel.view(f"V{year_count}"), return_counts=True)
    sequences = packed.view(np.uint8).reshape(-1, year_count).T.copy()
    return torch.from_numpy(sequences), torch.from_numpy(counts).double()


def baum_welch_step(
    hmm: Hmm, symbols: Tensor, weights: Tensor, prior: Hmm, anchor: float
) -> tuple[Hmm, float]:
    """Take one step of expectation-maximisation.

    Args:
        hmm: The current estimate.
        symbols: (year, sequence) uint8 votes.
        weights: (sequence,) float64, the number of pixels with each sequence.
        prior: The HMM from which the fit started.
        anchor: How many times as much as the votes the prior's emissions count, for a class in
            which the votes suggest more errors than the prior has.

    Returns:
        The next estimate, and the log-likelihood of `hmm` for each observed pixel-year.
    """
    posterior = forward_backward(hmm.log_evidence(symbols), hmm.chain, weights)
    assert posterior.transitions is not None
    initial_counts = posterior.marginals[0].double() @ weights
    emission_counts = _expected_emissions(hmm, symbols, posterior.marginals, weights)
    emission_counts = emission_counts + _anchor_counts(emission_counts, prior, anchor)
    estimate = Hmm(
        initial=_normalise_counts(initial_counts, prior.initial),
        transition=_normalise_counts(posterior.transitions, prior.transition),
        emission=enforce_min_accuracy(_normalise_counts(emission_counts, prior.emission)),
    )
    log_likelihood = posterior.log_likelihood @ weights / _count_observations(symbols, weights)
    return estimate, float(log_likelihood)


def log_posterior(
    hmm: Hmm, symbols: Tensor, weights: Tensor, prior: Hmm, anchor: float
) -> tuple[Tensor, Tensor]:
    """Return the objective that Baum-Welch maximises, in a form that has a gradient.

    Args:
        hmm: The current estimate.
        symbols: (year, sequence) uint8 votes.
        weights: (sequence,) float64, the number of pixels with each sequence.
        prior: The HMM from which the fit started.
        anchor: As in `baum_welch_step`.

    Returns:
        The log-posterior, and the log-likelihood within it, both for each observed pixel-year.
    """
    log_hmm = Hmm(*(matrix.clamp(min=MIN_PROBABILITY).log() for matrix in hmm))
    evidence_table = pad(log_hmm.emission.float(), (0, MISSING + 1 - hmm.emission.shape[1]))
    evidence = evidence_table[:, symbols.long()].transpose(0, 1)
    log_likelihood = log_partition(evidence, Chain(log_hmm.initial, log_hmm.transition)) @ weights

    prior_counts = Hmm(*(_PSEUDO_COUNTS * matrix for matrix in prior))
    if anchor:
        marginals = forward_backward(evidence, hmm.chain).marginals
        emission_counts = _expected_emissions(hmm, symbols, marginals, weights)
        prior_counts.emission.add_(_anchor_counts(emission_counts, prior, anchor))
    log_prior = sum(
        (counts * log_matrix).sum()
        for counts, log_matrix in zip(prior_counts, log_hmm, strict=True)
    )
    observations = _count_observations(symbols, weights)
    return (log_likelihood + log_prior) / observations, log_likelihood.detach() / observations


def enforce_min_accuracy(emission: Tensor) -> Tensor:
    """Return the likeliest emissions in which each class shows itself at least half of the time."""
    accuracy = emission.diagonal()[:, None]
    bounded = emission * (1 - _MIN_ACCURACY) / (1 - accuracy).clamp(min=_MIN_ACCURACY)
    bounded.diagonal().fill_(_MIN_ACCURACY)
    return torch.where(accuracy < _MIN_ACCURACY, bounded, emission)


def _expected_emissions(hmm: Hmm, symbols: Tensor, marginals: Tensor, weights: Tensor) -> Tensor:
    """Return how often each class is expected to have shown each symbol, as (class, symbol)."""
    class_count, symbol_count = hmm.emission.shape
    counts = weights.new_zeros(class_count, MISSING + 1)
    for year_symbols, year_marginals in zip(symbols, marginals, strict=True):
        counts.index_add_(1, year_symbols.long(), year_marginals * weights)
    return counts[:, :symbol_count]


def _anchor_counts(emission_counts: Tensor, prior: Hmm, anchor: float) -> Tensor:
    """Return the counts that hold the emissions to the error that was measured against labels.

    Votes alone cannot tell a crop rotation from a classifier's error, and left free, the fit
    calls it an error and freezes the crops. So where the votes suggest more errors for a class
    than the prior measured, the measurement counts `anchor` times as much as they do. Fewer errors
    are believed, because the labels' own errors inflate the measurement.
    """
    measured_counts = emission_counts.sum(dim=1, keepdim=True) * prior.emission
    has_more_errors = emission_counts.diagonal() < measured_counts.diagonal()
    return anchor * has_more_errors[:, None] * measured_counts


def _count_observations(symbols: Tensor, weights: Tensor) -> Tensor:
    return ((symbols != MISSING) * weights).sum()


def _cross_tabulate(rows: Tensor, columns: Tensor, row_count: int, column_count: int) -> Tensor:
    """Count each pair of indices. Those beyond the table, such as MISSING, are left out."""
    in_table = (rows < row_count) & (columns < column_count)
    cells = rows[in_table].long() * column_count + columns[in_table]
    return torch.bincount(cells, minlength=row_count * column_count).view(row_count, column_count)


def _normalise_counts(counts: Tensor, prior: Tensor) -> Tensor:
    """Turn rows of counts into probabilities, after adding the prior's pseudo-counts."""
    smoothed = counts.to(prior) + _PSEUDO_COUNTS * prior
    return smoothed / smoothed.sum(dim=-1, keepdim=True)
