"""Viterbi and forward-backward against the enumeration of every path, and against hmmlearn."""

import itertools

import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM
from scipy.special import logsumexp

from palmap.core.errors import InputError
from palmap.core.limits import MAX_CLASSES, MAX_STATES, MAX_YEARS
from palmap.kernels.chain import Chain
from palmap.kernels.forward_backward import forward_backward
from palmap.kernels.viterbi import viterbi


def random_problem(seed, classes, years, pixels):
    """Evidence with unobserved years, and a chain that varies by step and forbids a transition."""
    rng = np.random.default_rng(seed)
    evidence = rng.normal(scale=3, size=(years, classes, pixels)).astype(np.float32)
    evidence *= rng.random((years, 1, pixels)) > 0.2
    initial = np.log(rng.dirichlet(np.ones(classes))).astype(np.float32)
    steps = np.log(rng.dirichlet(np.ones(classes), (years - 1, classes))).astype(np.float32)
    if classes > 1:
        steps[:, 0, 1] = -np.inf
    return evidence, initial, steps


def enumerate_paths(evidence, initial, steps):
    """Return every (path, year) sequence of classes, and their (path, pixel) log-scores."""
    years, classes, _ = evidence.shape
    paths = np.array(list(itertools.product(range(classes), repeat=years)))
    year = np.arange(years)
    prior = initial[paths[:, 0]] + steps[year[:-1], paths[:, :-1], paths[:, 1:]].sum(1, dtype=float)
    return paths, prior[:, None] + evidence[year, paths].sum(axis=1, dtype=float)


# Classes, years and pixels.
SIZES = [(1, 3, 5), (2, 1, 130), (2, 8, 700), (3, 2, 1), (3, 6, 1100), (5, 4, 257)]


@pytest.mark.parametrize(("seed", "size"), list(enumerate(SIZES)))
def test_viterbi_finds_the_best_path(put, seed, size):
    evidence, initial, steps = random_problem(seed, *size)
    _, scores = enumerate_paths(evidence, initial, steps)
    path = viterbi(put(evidence), Chain(put(initial), put(steps))).cpu().numpy()
    index = np.ravel_multi_index(tuple(path), (size[0],) * size[1])
    np.testing.assert_allclose(scores[index, np.arange(size[2])], scores.max(axis=0), atol=1e-4)


@pytest.mark.parametrize(("seed", "size"), list(enumerate(SIZES)))
def test_forward_backward_sums_over_all_paths(put, seed, size):
    evidence, initial, steps = random_problem(seed, *size)
    paths, scores = enumerate_paths(evidence, initial, steps)
    weights = np.random.default_rng(seed).random(size[2])
    path_probability = np.exp(scores - logsumexp(scores, axis=0))
    visits = np.eye(size[0])[paths]

    posterior = forward_backward(put(evidence), Chain(put(initial), put(steps)), put(weights))

    marginals = np.einsum("nyk,np->ykp", visits, path_probability)
    transitions = np.einsum(
        "nyi,nyj,n->ij", visits[:, :-1], visits[:, 1:], path_probability @ weights
    )
    np.testing.assert_allclose(posterior.marginals.cpu(), marginals, atol=1e-6)
    np.testing.assert_allclose(posterior.log_likelihood.cpu(), logsumexp(scores, axis=0), atol=1e-5)
    np.testing.assert_allclose(posterior.transitions.cpu(), transitions, atol=1e-4)


@pytest.mark.parametrize(("classes", "years"), [(3, 14), (32, 64), (MAX_CLASSES, MAX_YEARS)])
def test_agrees_with_hmmlearn_up_to_the_limits(put, classes, years):
    rng = np.random.default_rng(classes)
    peer = CategoricalHMM(classes, n_features=classes + 1)
    peer.startprob_ = rng.dirichlet(np.ones(classes))
    peer.transmat_ = rng.dirichlet(np.ones(classes), classes)
    peer.emissionprob_ = rng.dirichlet(np.ones(classes + 1), classes)
    observed = rng.integers(classes + 1, size=(12, years))
    evidence = np.log(peer.emissionprob_)[:, observed].transpose(2, 0, 1)
    chain = Chain(put(np.log(peer.startprob_)), put(np.log(peer.transmat_)))

    path = viterbi(put(evidence), chain).cpu().numpy()
    posterior = forward_backward(put(evidence), chain)

    for pixel, symbols in enumerate(observed[:, :, None]):
        states = path[:, pixel]
        score = np.log(peer.startprob_[states[0]]) + evidence[np.arange(years), states, pixel].sum()
        score += np.log(peer.transmat_[states[:-1], states[1:]]).sum()
        assert score == pytest.approx(peer.decode(symbols)[0], abs=1e-3)
        likelihood, marginals = peer.score_samples(symbols)
        assert posterior.log_likelihood[pixel].item() == pytest.approx(likelihood, abs=1e-3)
        np.testing.assert_allclose(posterior.marginals[:, :, pixel].cpu(), marginals, atol=1e-5)


def test_ties_go_to_the_lowest_class(put):
    flat = Chain(put(np.zeros(3)), put(np.zeros((3, 3))))
    assert not viterbi(put(np.zeros((4, 3, 9))), flat).any()


def test_extreme_and_impossible_evidence_give_no_nan(put):
    frozen = Chain(put([0.0, -np.inf]), put(np.eye(2)).log())
    evidence = np.zeros((2, 2, 2))
    evidence[1, 0] = -5000, -np.inf
    posterior = forward_backward(put(evidence), frozen)
    assert posterior.log_likelihood.tolist() == [-5000, -np.inf]
    assert posterior.marginals[:, 0].tolist() == [[1, 0], [1, 0]]
    assert not posterior.marginals[:, 1].any()


@pytest.mark.parametrize("kernel", [viterbi, forward_backward])
@pytest.mark.parametrize(("years", "classes"), [(MAX_YEARS + 1, 2), (2, MAX_STATES + 1)])
def test_refuses_input_past_the_limits(kernel, years, classes):
    chain = Chain(torch.zeros(classes), torch.zeros(classes, classes))
    with pytest.raises(InputError, match=f"1 to {MAX_STATES} classes and 1 to {MAX_YEARS} years"):
        kernel(torch.zeros(years, classes, 1), chain)


def test_evidence_far_behind_the_leader_keeps_double_precision():
    behind = -torch.linspace(0, 600, 5000)
    evidence = torch.stack([torch.zeros_like(behind), behind])[None]
    chain = Chain(torch.tensor([-650.0, 0.0]), torch.zeros(0, 2, 2))
    log_likelihood = forward_backward(evidence, chain).log_likelihood
    np.testing.assert_allclose(
        log_likelihood, np.logaddexp(-650, behind.double().numpy()), 0, 1e-12
    )
