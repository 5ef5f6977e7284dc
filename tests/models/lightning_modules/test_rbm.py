import itertools

import pytest
import torch

from palmap.models.lightning_modules.rbm import RBM
from palmap.models.settings import PretrainSettings
from palmap.training.stage_trainer import Batches, StageTrainer


def all_states(unit_count):
    return torch.tensor(list(itertools.product((0.0, 1.0), repeat=unit_count)))


@pytest.mark.parametrize("gaussian", [True, False])
@torch.no_grad()
def test_free_energy_and_conditionals_equal_the_sum_over_hidden_states(gaussian):
    rbm = RBM(4, 3, gaussian, PretrainSettings())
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
    rbm = RBM(6, 4, gaussian=False, settings=PretrainSettings(learning_rate=0.05))
    StageTrainer(torch.device("cpu")).fit("rbm", rbm, 1, Batches(lambda: modes.repeat(32, 1), 150))
    log_partition = (-rbm.free_energy(all_states(6))).logsumexp(dim=0)
    log_likelihood = -rbm.free_energy(modes) - log_partition
    assert log_likelihood.exp().sum() > 0.7  # it starts at 2 in 64
