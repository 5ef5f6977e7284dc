import numpy as np
import pytest
import torch

from palmap.core.maps import MISSING
from palmap.models.hmm import decode, prior_hmm
from palmap.models.settings import HmmSettings
from palmap.training.stages.hmm import tune_hmm
from tests.models.builders import EMISSION, TRANSITION, simulate_votes

PRIOR = prior_hmm(3, stay=0.9, accuracy=0.9, unknown=True)


def test_tuning_recovers_the_truth_through_missing_years():
    _, symbols = simulate_votes(8000)
    symbols[np.random.default_rng(1).random(symbols.shape) < 0.2] = MISSING
    hmm = tune_hmm(PRIOR, symbols, HmmSettings(), measured=False)
    np.testing.assert_allclose(hmm.transition, TRANSITION, atol=0.015)
    np.testing.assert_allclose(hmm.emission, EMISSION, atol=0.015)


def test_a_rotation_is_not_frozen_where_the_classifier_is_known_to_be_good():
    # Some fields always have crop 1, and the others have it for one season; class 2 is forest.
    truth = np.hstack([np.tile(np.eye(6), 100), np.ones((6, 150)), np.full((6, 250), 2)])
    truth = truth.astype(np.uint8)
    symbols = torch.tensor(truth)
    prior = prior_hmm(3, stay=0.9, accuracy=0.97, unknown=True)

    def accuracy(settings):
        classes, _ = decode(tune_hmm(prior, truth, settings), symbols)
        return (classes == symbols).float().mean()

    assert accuracy(HmmSettings()) > 0.99
    assert accuracy(HmmSettings(anchor=0)) < 0.95


def test_a_state_keeps_showing_its_own_class():
    symbols = np.zeros((8, 500), np.uint8)
    symbols[:, :100] = np.random.default_rng(0).random((8, 100)) < 0.2
    hmm = tune_hmm(prior_hmm(2, 0.9, 0.9, unknown=False), symbols, HmmSettings(), measured=False)
    assert hmm.emission.diagonal().min() >= 0.5
    np.testing.assert_allclose(hmm.emission.sum(dim=1), 1)


def test_two_years_are_too_few_to_tune_on():
    _, symbols = simulate_votes(50, years=2)
    assert tune_hmm(PRIOR, symbols, HmmSettings()) is None


@pytest.mark.parametrize("anchor", [0, 3])
def test_gradient_ascent_arrives_where_baum_welch_does(anchor):
    _, symbols = simulate_votes(1500, years=6)
    symbols[2, ::5] = MISSING
    by_baum_welch = tune_hmm(PRIOR, symbols, HmmSettings(method="baum_welch", anchor=anchor))
    by_gradient = tune_hmm(PRIOR, symbols, HmmSettings(method="gradient", anchor=anchor))
    assert (by_baum_welch.transition - PRIOR.transition).abs().max() > 0.03
    torch.testing.assert_close(by_gradient, by_baum_welch, atol=0.01, rtol=0)
