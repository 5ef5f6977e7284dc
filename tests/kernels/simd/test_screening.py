from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.special import expit

from palmap.kernels.simd import screening
from palmap.kernels.simd.screening import UNSURE, Int16Screen

SIZES = [(322, 158, 64, 20, 2), (16, 1, 2), (111, 17), (17, 3, 5), (33, 49, 301, 7)]


def logits_of(layers, inputs):
    """NumPy in double precision is the oracle."""
    values = np.float64(inputs).T
    for layer, (weight, bias) in enumerate(zip(*layers, strict=True)):
        values = weight.numpy() @ (expit(values) if layer else values) + bias.numpy()
    return values


def network(sizes, rng):
    """Return layers whose outputs are level on average, so that each wins somewhere."""
    weights = [torch.tensor(rng.normal(0, 2 * a**-0.5, (b, a))).float() for a, b in pairwise(sizes)]
    biases = [torch.tensor(rng.normal(size=(b, 1))).float() for b in sizes[1:]]
    usual = logits_of((weights, biases), rng.normal(size=(200, sizes[0]))).mean(1, keepdims=True)
    biases[-1] -= torch.tensor(usual).float()
    return weights, biases


def screened(layers, inputs):
    return Int16Screen(*layers)(torch.tensor(np.float32(inputs)), torch.arange(len(inputs))).numpy()


@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_most_rows_are_sure_and_those_are_right(sizes):
    rng = np.random.default_rng(0)
    layers, inputs = network(sizes, rng), np.float32(rng.normal(size=(900, sizes[0])))
    rows = rng.integers(900, size=611)
    found = Int16Screen(*layers)(torch.tensor(inputs), torch.tensor(rows)).numpy()
    sure = found != UNSURE
    assert sure.mean() > 0.7 and len(set(found[sure])) > 1
    np.testing.assert_array_equal(found[sure], logits_of(layers, inputs[rows]).argmax(0)[sure])


@pytest.mark.parametrize("sizes", SIZES, ids=str)
@pytest.mark.parametrize("gain", [1, 30])
def test_is_never_sure_of_the_wrong_side_of_a_border(sizes, gain):
    rng = np.random.default_rng(1)
    layers = network(sizes, rng)
    one, other = rng.normal(0, gain, (2, 300, sizes[0]))
    first = logits_of(layers, one).argmax(0)
    differ = first != logits_of(layers, other).argmax(0)
    one, other, first = one[differ], other[differ], first[differ]
    assert len(one) > 30
    for _ in range(30):
        middle = np.float64(np.float32((one + other) / 2))
        best, found = logits_of(layers, middle).argmax(0), screened(layers, middle)
        assert np.all((found == best) | (found == UNSURE))
        same = (best == first)[:, None]
        one, other = np.where(same, middle, one), np.where(same, other, middle)
    assert np.all(found == UNSURE)


@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_extreme_rows_are_right_or_unsure(sizes):
    rng = np.random.default_rng(2)
    layers, inputs = network(sizes, rng), rng.normal(size=(600, sizes[0]))
    inputs[np.arange(200), rng.integers(sizes[0], size=200)] *= 50  # beyond an int16, once scaled
    inputs[200:400] *= 10.0 ** rng.integers(-30, 30, (200, 1))
    aligned = layers[0][0].numpy()[rng.integers(sizes[1], size=199)]  # the largest sums
    inputs[400:599], inputs[599] = aligned * rng.choice([-9, 9], (199, 1)), 0
    found, best = screened(layers, inputs), logits_of(layers, np.float32(inputs)).argmax(0)
    assert np.all((found == best) | (found == UNSURE))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_is_unsure_of_what_is_not_a_number(bad):
    rng = np.random.default_rng(3)
    layers, inputs = network((20, 8, 2), rng), rng.normal(size=(20, 20))
    assert np.all(screened(layers, inputs + np.diag([bad] * 20)) == UNSURE)
    layers[0][1][0, 0] = bad
    assert np.all(screened(layers, inputs) == UNSURE)


def test_stops_paying_once_too_many_rows_are_unsure(monkeypatch):
    monkeypatch.setattr(screening, "_saving", lambda: 0.25)
    always_level = Int16Screen([torch.ones(2, 16)], [torch.zeros(2, 1)])
    assert always_level.pays()
    always_level(torch.ones(500, 16), torch.arange(500))
    assert not always_level.pays()


def test_refuses_what_it_would_read_out_of_bounds():
    with pytest.raises(ValueError, match="at least 16 inputs"):
        Int16Screen([torch.ones(2, 15)], [torch.ones(2, 1)])
    with pytest.raises(IndexError):
        Int16Screen([torch.ones(2, 16)], [torch.ones(2, 1)])(torch.ones(4, 16), torch.tensor([4]))
