import itertools

import numpy as np
import pytest
import torch

from palmap.core.maps import MISSING
from palmap.kernels.chain import Chain
from palmap.kernels.partition import log_partition
from palmap.models.crf import Crf

YEARS = 4
CLASSES = 3
PIXELS = 6
PATHS = torch.tensor(list(itertools.product(range(CLASSES), repeat=YEARS)))


@pytest.fixture(params=range(3))
def case(request):
    """A random CRF with a forbidden change, evidence with a lost year, and a few labels."""
    torch.manual_seed(request.param)
    crf = Crf(CLASSES)
    for parameter in crf.parameters():
        parameter.data.normal_()
    crf.forbid(["a:c"], "abc")
    probabilities = torch.randn(YEARS, CLASSES, PIXELS).softmax(dim=1)
    probabilities[1, :, 0] = torch.nan
    labels = torch.randint(CLASSES, (YEARS, PIXELS), dtype=torch.uint8)
    labels[torch.rand(labels.shape) < 0.5] = MISSING
    labels[:2, 1] = torch.tensor([0, 2])  # the forbidden change
    return crf, probabilities, labels


def path_scores(evidence, chain):
    """Return (path, pixel) scores by summing along every path."""
    transitions = chain.transition[PATHS[:, :-1], PATHS[:, 1:]].sum(dim=1)
    chain_scores = chain.initial[PATHS[:, 0]] + transitions
    return evidence[torch.arange(YEARS), PATHS].sum(dim=1).double() + chain_scores[:, None]


def enumerated_marginals(scores):
    return torch.einsum("nyk,np->ykp", torch.eye(CLASSES)[PATHS], scores.softmax(dim=0).float())


def enumerated_likelihood(crf, probabilities, labels, label_error):
    path_probabilities = path_scores(crf.evidence(probabilities), crf.chain).softmax(dim=0)
    is_label = PATHS[:, :, None] == labels
    by_year = torch.where(is_label, 1 - label_error, label_error / (CLASSES - 1))
    label_probabilities = by_year.masked_fill(labels == MISSING, 1).prod(dim=1)
    return (path_probabilities * label_probabilities).sum(dim=0).log()


def test_the_likelihood_and_its_gradients_equal_enumeration(case):
    crf, probabilities, labels = case
    inputs = [probabilities.requires_grad_(), *crf.parameters()]
    weights = torch.randn(PIXELS).double()
    actual = crf.log_likelihood(probabilities, labels, 0.1)
    expected = enumerated_likelihood(crf, probabilities, labels, 0.1)
    torch.testing.assert_close(actual, expected, atol=1e-5, rtol=0)
    torch.testing.assert_close(
        torch.autograd.grad(actual @ weights, inputs),
        torch.autograd.grad(expected @ weights, inputs),
        atol=1e-4,
        rtol=1e-4,
    )


def test_gradients_equal_finite_differences():
    shapes = (YEARS, CLASSES, 2), (CLASSES,), (CLASSES, CLASSES)
    inputs = [torch.randn(shape).double().requires_grad_() for shape in shapes]

    def partition(evidence, initial, transition):
        return log_partition(evidence, Chain(initial, transition))

    # The kernel rounds its inputs to float32, which the step has to dwarf.
    assert torch.autograd.gradcheck(partition, inputs, eps=1e-2, atol=1e-4)


@torch.no_grad()
def test_decoding_equals_enumeration(case):
    crf, probabilities, _ = case
    probabilities[:, :, -1] = torch.nan
    classes, posteriors = crf.decode(probabilities)
    scores = path_scores(crf.evidence(probabilities), crf.chain)[:, :-1]
    assert torch.equal(classes[:, :-1].long(), PATHS[scores.argmax(dim=0)].T)
    torch.testing.assert_close(posteriors[:, :, :-1], enumerated_marginals(scores))
    assert (classes[:, -1] == MISSING).all()
    assert posteriors[:, :, -1].isnan().all()


@torch.no_grad()
def test_the_mean_field_equals_a_loop_over_neighbours(case):
    crf, probabilities, _ = case
    pixels = np.array(list(np.ndindex(2, 3)))
    are_neighbours = torch.tensor(np.abs(pixels[:, None] - pixels).max(axis=2) == 1)
    evidence = crf.evidence(probabilities)
    expected = enumerated_marginals(path_scores(evidence, crf.chain))
    for _ in range(2):
        mean_field = 3 / 8 * expected @ are_neighbours.float()
        expected = enumerated_marginals(path_scores(evidence + mean_field, crf.chain))
    image = probabilities.view(YEARS, CLASSES, 2, 3)
    _, posteriors = crf.decode(image, neighbourhood=3, iterations=2)
    torch.testing.assert_close(posteriors.flatten(2), expected)
