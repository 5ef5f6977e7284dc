from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.special import expit

from palmap.kernels.simd.dense import SigmoidNetwork


@pytest.mark.parametrize("sizes", [(322, 158, 64, 20, 2), (3, 1, 2), (111, 17), (16, 48, 49, 64)])
@pytest.mark.parametrize("gain", [3, 1000])
def test_equals_numpy_in_double_precision(sizes, gain):
    rng = np.random.default_rng(0)
    weights = [torch.tensor(rng.normal(0, a**-0.5, (b, a))).float() for a, b in pairwise(sizes)]
    biases = [torch.tensor(rng.normal(size=(b, 1))).float() for b in sizes[1:]]
    inputs = torch.tensor(rng.normal(0, gain, (300, sizes[0]))).float()
    rows = rng.integers(300, size=211)
    expected = inputs.double().numpy()[rows].T
    for layer, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        expected = weight.numpy() @ (expit(expected) if layer else expected) + bias.numpy()
    network = SigmoidNetwork(weights, biases)
    logits = network(inputs, torch.tensor(rows))
    np.testing.assert_allclose(logits, expected, atol=3e-6 * gain)
    assert torch.equal(network(inputs, torch.tensor(rows[200:201])), logits[:, 200:201])


def test_refuses_what_it_would_read_out_of_bounds():
    network = SigmoidNetwork([torch.ones(2, 3)], [torch.ones(2, 1)])
    with pytest.raises(IndexError):
        network(torch.ones(4, 3), torch.tensor([4]))
    with pytest.raises(ValueError, match="do not fit"):
        network(torch.ones(4, 2), torch.tensor([0]))
