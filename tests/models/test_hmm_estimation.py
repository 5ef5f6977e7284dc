import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM

from palmap.core.maps import MISSING
from palmap.models import hmm_estimation
from palmap.models.hmm import prior_hmm
from palmap.models.hmm_estimation import (
    baum_welch_step,
    count_emissions,
    count_transitions,
    distinct_sequences,
)
from tests.models.builders import EMISSION, TRANSITION, simulate_votes


def test_plain_steps_equal_hmmlearn(monkeypatch):
    monkeypatch.setattr(hmm_estimation, "_PSEUDO_COUNTS", 0)
    _, symbols = simulate_votes(300, years=6)
    prior = prior_hmm(3, 0.9, 0.8, unknown=True)
    reference = CategoricalHMM(3, n_features=4, n_iter=4, tol=0, init_params="")
    reference.startprob_ = prior.initial.numpy()
    reference.transmat_ = prior.transition.numpy()
    reference.emissionprob_ = prior.emission.numpy()
    reference.fit(symbols.T.reshape(-1, 1), [6] * 300)

    sequences, counts = distinct_sequences(symbols)
    hmm = prior
    for expected in reference.monitor_.history:
        hmm, log_likelihood = baum_welch_step(hmm, sequences, counts, prior, anchor=0)
        assert log_likelihood * symbols.size == pytest.approx(expected)
    np.testing.assert_allclose(hmm.initial, reference.startprob_, atol=1e-5)
    np.testing.assert_allclose(hmm.transition, reference.transmat_, atol=1e-5)
    np.testing.assert_allclose(hmm.emission, reference.emissionprob_, atol=1e-5)


def test_counting_recovers_the_truth():
    classes, symbols = map(torch.tensor, simulate_votes(8000))
    classes[0] = MISSING
    classes[5, ::2] = MISSING
    hmm = count_transitions(classes, prior_hmm(3, 0.5, 0.6, unknown=True))
    hmm = count_emissions(classes, symbols, hmm)
    np.testing.assert_allclose(hmm.initial, TRANSITION.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(hmm.transition, TRANSITION, atol=0.01)
    np.testing.assert_allclose(hmm.emission, EMISSION, atol=0.01)
