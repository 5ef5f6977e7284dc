import itertools

import pytest
import torch

from palmap.models import RBM
from palmap.models.series import Series
from tests.models.builders import blank_model, plain_trainer


def all_states(unit_count):
    return torch.tensor(list(itertools.product((0.0, 1.0), repeat=unit_count)))


@pytest.mark.parametrize("gaussian", [True, False])
@torch.no_grad()
def test_free_energy_and_conditionals_equal_the_sum_over_hidden_states(gaussian):
    rbm = RBM(blank_model(days=[0, 9], hidden=[3] if gaussian else [4, 3]), 1 if gaussian else 2)
    for parameter in rbm.parameters():
        parameter.normal_()
    hidden = all_states(3)
    if gaussian:
        visible = torch.randn(5, 4)
        visible_term = ((visible - rbm.visible_bias) ** 2).sum(1) / 2
    else:
        visible = all_states(4)
        visible_term = -visible @ rbm.visible_bias
    energy = visible_term[:, None] - visible @ rbm.weight.T @ hidden.T - hidden @ rbm.hidden_bias
    torch.testing.assert_close(rbm.free_energy(visible), -(-energy).logsumexp(dim=1))
    torch.testing.assert_close(rbm(visible), (-energy).softmax(dim=1) @ hidden)
    if not gaussian:
        torch.testing.assert_close(rbm.reconstruct(hidden), (-energy).softmax(dim=0).T @ visible)


def test_contrastive_divergence_raises_the_exact_likelihood():
    modes = torch.tensor([[1.0, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]])
    model = blank_model(days=[0, 9, 18], hidden=[6, 4])
    model.ensemble.networks[0].weights[0].data[0] = 50 * torch.eye(6)  # passes signs on as bits
    series = Series((2 * modes - 1).repeat(32, 1).view(64, 3, 2), torch.ones(64, 3).bool())
    rbm = RBM(model, layer=2, learning_rate=0.05)
    plain_trainer(1).fit(rbm, iter([series] * 150))
    log_partition = (-rbm.free_energy(all_states(6))).logsumexp(dim=0)
    log_likelihood = -rbm.free_energy(modes) - log_partition
    assert log_likelihood.exp().sum() > 0.7  # it starts at 2 in 64
