import itertools

import numpy as np
import pytest
import torch

from palmap.core.maps import MISSING
from palmap.kernels.chain import Chain
from palmap.kernels.partition import log_partition
from palmap.models.crf import Crf
from palmap.models.lightning_modules.crf_training import CrfTraining
from palmap.models.settings import TrainingConfig
from palmap.training.fitter import Batches, StageTrainer

YEARS, SIZE, PIXELS = 4, 3, 6
PATHS = torch.tensor(list(itertools.product(range(SIZE), repeat=YEARS)))


@pytest.fixture(params=range(3))
def case(request):
    """A random CRF with a forbidden change, evidence with a lost year, and a few labels."""
    torch.manual_seed(request.param)
    crf = Crf(SIZE)
    for parameter in crf.parameters():
        parameter.data.normal_()
    crf.forbid(["a:c"], "abc")
    probabilities = torch.randn(YEARS, SIZE, PIXELS).softmax(dim=1)
    probabilities[1, :, 0] = torch.nan
    labels = torch.randint(SIZE, (YEARS, PIXELS), dtype=torch.uint8)
    labels[torch.rand(labels.shape) < 0.5] = MISSING
    labels[:2, 1] = torch.tensor([0, 2])  # the forbidden change
    return crf, probabilities, labels


def path_scores(evidence, chain):
    """Return (path, pixel) by summing along every path."""
    along = chain.initial[PATHS[:, 0]] + chain.transition[PATHS[:, :-1], PATHS[:, 1:]].sum(dim=1)
    return evidence[torch.arange(YEARS), PATHS].sum(dim=1).double() + along[:, None]


def marginals_of(scores):
    return torch.einsum("nyk,np->ykp", torch.eye(SIZE)[PATHS], scores.softmax(dim=0).float())


def enumerated_likelihood(crf, probabilities, labels, error):
    chances = path_scores(crf.evidence(probabilities), crf.chain).softmax(dim=0)
    given = torch.where(PATHS[:, :, None] == labels, 1 - error, error / (SIZE - 1))
    return (chances * given.masked_fill(labels == MISSING, 1).prod(dim=1)).sum(dim=0).log()


def test_the_likelihood_and_its_gradients_equal_enumeration(case):
    crf, probabilities, labels = case
    inputs, weights = (
        [probabilities.requires_grad_(), *crf.parameters()],
        torch.randn(PIXELS).double(),
    )
    ours = crf.log_likelihood(probabilities, labels, 0.1)
    theirs = enumerated_likelihood(crf, probabilities, labels, 0.1)
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=0)
    gradients = (torch.autograd.grad(result @ weights, inputs) for result in (ours, theirs))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


def test_gradients_equal_finite_differences():
    torch.manual_seed(0)
    shapes = (YEARS, SIZE, 2), (SIZE,), (SIZE, SIZE)
    inputs = [torch.randn(shape).double().requires_grad_() for shape in shapes]
    # The kernel rounds its inputs to float32, which the step has to dwarf.
    assert torch.autograd.gradcheck(
        lambda e, i, t: log_partition(e, Chain(i, t)), inputs, eps=1e-2, atol=1e-4
    )


@torch.no_grad()
def test_decoding_equals_enumeration(case):
    crf, probabilities, _ = case
    probabilities[:, :, -1] = torch.nan
    classes, posteriors = crf.decode(probabilities)
    scores = path_scores(crf.evidence(probabilities), crf.chain)[:, :-1]
    assert torch.equal(classes[:, :-1].long(), PATHS[scores.argmax(dim=0)].T)
    torch.testing.assert_close(posteriors[:, :, :-1], marginals_of(scores))
    assert (classes[:, -1] == MISSING).all() and posteriors[:, :, -1].isnan().all()


@torch.no_grad()
def test_the_mean_field_equals_a_loop_over_neighbours(case):
    crf, probabilities, _ = case
    spots = list(np.ndindex(2, 3))
    touch = torch.tensor([[max(abs(y - v), abs(x - u)) == 1 for y, x in spots] for v, u in spots])
    own = crf.evidence(probabilities)
    beliefs = marginals_of(path_scores(own, crf.chain))
    for _ in range(2):
        beliefs = marginals_of(path_scores(own + 3 / 8 * beliefs @ touch.float(), crf.chain))
    _, posteriors = crf.decode(probabilities.view(YEARS, SIZE, 2, 3), 3, 2)
    torch.testing.assert_close(posteriors.flatten(2), beliefs)


def test_labels_of_three_years_in_eight_teach_the_rates_of_change():
    torch.manual_seed(0)
    rates, truth = torch.tensor([[0.8, 0.2], [0.03, 0.97]]), [torch.zeros(4000).long()]
    for _ in range(7):
        truth.append(torch.multinomial(rates[truth[-1]], 1)[:, 0])
    truth = torch.stack(truth)
    odds = 2 * (2.0 * truth - 1 + torch.randn(truth.shape)).flatten()
    chances = torch.stack([-odds, odds]).mul(2).softmax(dim=0)  # four times too sure
    labels = torch.full_like(truth, MISSING)
    labels[[0, 3, 7]] = truth[[0, 3, 7]]
    crf, recipe, rows = Crf(2), TrainingConfig(), torch.arange(truth.numel()).view_as(truth)
    recipe.crf.label_error = 1e-6
    before = (crf.decode(chances[:, rows].transpose(0, 1))[0] == truth).float().mean()
    module = CrfTraining(crf, lambda which: chances[:, which], None, 4000, recipe)
    StageTrainer(torch.device("cpu")).fit("crf", module, 1, Batches(lambda: (rows, labels), 150))
    after = (crf.decode(chances[:, rows].transpose(0, 1))[0] == truth).float().mean()
    assert after > before + 0.02
    assert crf.chain.transition[1, 0].exp() < 0.06 and crf.chain.initial[0].exp() > 0.95
