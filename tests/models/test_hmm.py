import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM

from palmap.core.maps import MISSING
from palmap.models import hmm as module
from palmap.models.hmm import (
    baum_welch_step,
    count_emissions,
    count_transitions,
    decode,
    distinct_sequences,
    prior_hmm,
)
from palmap.models.settings import HmmSettings
from palmap.training.fitter import StageTrainer
from palmap.training.stages.hmm import tune_hmm

CPU = StageTrainer(torch.device("cpu"))
TRANSITION = np.array([[0.97, 0.01, 0.02], [0.04, 0.9, 0.06], [0.1, 0.02, 0.88]])
EMISSION = np.array([[0.8, 0.1, 0.05, 0.05], [0.1, 0.85, 0.03, 0.02], [0.1, 0.1, 0.75, 0.05]])


def simulate(pixels, years=12):
    rng = np.random.default_rng(0)

    def draw(rows):
        return (rng.random((*rows.shape[:-1], 1)) > rows.cumsum(-1)).sum(-1).astype(np.uint8)

    states = [rng.integers(3, size=pixels, dtype=np.uint8)]
    for _ in range(years - 1):
        states.append(draw(TRANSITION[states[-1]]))
    return np.array(states), draw(EMISSION[np.array(states)])


def test_plain_steps_equal_hmmlearn(monkeypatch):
    monkeypatch.setattr(module, "_PSEUDO_COUNTS", 0)
    symbols, start = simulate(300, years=6)[1], prior_hmm(3, 0.9, 0.8, unknown=True)
    peer = CategoricalHMM(3, n_features=4, n_iter=4, tol=0, init_params="")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = (part.numpy() for part in start)
    peer.fit(symbols.T.reshape(-1, 1), [6] * 300)
    hmm = start
    for expected in peer.monitor_.history:
        hmm, likelihood = baum_welch_step(hmm, *distinct_sequences(symbols), start, anchor=0)
        assert likelihood * symbols.size == pytest.approx(expected)
    for mine, theirs in zip(
        hmm, (peer.startprob_, peer.transmat_, peer.emissionprob_), strict=True
    ):
        np.testing.assert_allclose(mine, theirs, atol=1e-5)


def test_tuning_recovers_the_truth_through_missing_years():
    symbols = simulate(8000)[1]
    symbols[np.random.default_rng(1).random(symbols.shape) < 0.2] = MISSING
    hmm = tune_hmm(prior_hmm(3, 0.9, 0.9, True), symbols, HmmSettings(), CPU, measured=False)
    np.testing.assert_allclose(hmm.transition, TRANSITION, atol=0.015)
    np.testing.assert_allclose(hmm.emission, EMISSION, atol=0.015)


def test_counting_recovers_the_truth():
    states, symbols = map(torch.tensor, simulate(8000))
    states[0] = states[5, ::2] = MISSING
    hmm = count_emissions(states, symbols, count_transitions(states, prior_hmm(3, 0.5, 0.6, True)))
    np.testing.assert_allclose(hmm.initial, TRANSITION.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(hmm.transition, TRANSITION, atol=0.01)
    np.testing.assert_allclose(hmm.emission, EMISSION, atol=0.01)


def test_a_rotation_is_not_frozen_where_the_classifier_is_known_to_be_good():
    # Some fields always have crop 1, and the others have it for one season; class 2 is forest.
    truth = np.hstack([np.tile(np.eye(6), 100), np.ones((6, 150)), np.full((6, 250), 2)])
    truth = truth.astype(np.uint8)
    start, symbols = prior_hmm(3, 0.9, 0.97, True), torch.tensor(truth)

    def accuracy(**settings):
        hmm = tune_hmm(start, truth, HmmSettings(**settings), CPU)
        return (decode(hmm, symbols)[0] == symbols).float().mean()

    assert accuracy() > 0.99 and accuracy(anchor=0) < 0.95


def test_a_state_keeps_showing_its_own_class():
    symbols = np.zeros((8, 500), np.uint8)
    symbols[:, :100] = np.random.default_rng(0).random((8, 100)) < 0.2
    hmm = tune_hmm(prior_hmm(2, 0.9, 0.9, False), symbols, HmmSettings(), CPU, measured=False)
    assert hmm.emission.diagonal().min() >= 0.5
    np.testing.assert_allclose(hmm.emission.sum(dim=1), 1)


def test_missing_years_are_inferred_and_unseen_pixels_stay_empty():
    m, unknown = MISSING, 2
    symbols = [[1, 1, m, 1, 1], [m, m, m, m, 1], [m] * 5, [0, 0, 1, 0, 0], [1, unknown, 1, 0, 0]]
    symbols = torch.tensor(symbols, dtype=torch.uint8).T
    classes, posteriors = decode(prior_hmm(2, 0.9, 0.9, True), symbols)
    assert classes.T.tolist() == [[1] * 5, [1] * 5, [m] * 5, [0] * 5, [1, 1, 1, 0, 0]]
    assert posteriors.isnan().all(dim=(0, 1)).tolist() == [False, False, True, False, False]


def test_votes_that_the_hmm_rules_out_still_get_an_allowed_path():
    one_way = torch.tensor([[0.9, 0.1], [0, 1]], dtype=torch.float64)
    hmm = prior_hmm(2, 0.9, 0.9, False)._replace(transition=one_way, emission=torch.eye(2).double())
    classes, posteriors = decode(hmm, torch.tensor([[0], [1], [1], [0], [1]], dtype=torch.uint8))
    assert classes[:, 0].tolist() == [0, 1, 1, 1, 1]
    np.testing.assert_allclose(posteriors.sum(dim=1), 1, atol=1e-6)


def test_two_years_are_too_few_to_tune_on():
    assert tune_hmm(prior_hmm(3, 0.9, 0.9, True), simulate(50, 2)[1], HmmSettings(), CPU) is None


@pytest.mark.parametrize("anchor", [0, 3])
def test_gradient_ascent_arrives_where_baum_welch_does(anchor):
    symbols, start = simulate(1500, years=6)[1], prior_hmm(3, 0.9, 0.9, unknown=True)
    symbols[2, ::5] = MISSING
    by_steps, by_gradient = (
        tune_hmm(start, symbols, HmmSettings(method=method, anchor=anchor), CPU)
        for method in ("baum_welch", "gradient")
    )
    assert (by_steps.transition - start.transition).abs().max() > 0.03
    torch.testing.assert_close(by_gradient, by_steps, atol=0.01, rtol=0)
