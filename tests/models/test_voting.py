import itertools

import numpy as np
import pytest
import torch

from palmap.models.voting import class_pairs, majority_vote


@pytest.mark.parametrize("class_count", [2, 3, 5])
def test_votes_equal_a_plain_count(class_count):
    pairs = list(itertools.combinations(range(class_count), 2))
    unknown = class_count
    logits = torch.randn(len(pairs), 2, 300)
    decision = majority_vote(logits, class_count)
    for sample in range(300):
        wins = np.zeros(class_count)
        summed_probabilities = np.zeros(class_count)
        for pair, probabilities in zip(pairs, logits[:, :, sample].softmax(1), strict=True):
            wins[pair[probabilities.argmax()]] += 1
            summed_probabilities[list(pair)] += probabilities.numpy()
        leaders = np.flatnonzero(wins == wins.max())
        assert decision.vote[sample] == (leaders[0] if len(leaders) == 1 else unknown)
        assert decision.best[sample] == leaders[summed_probabilities[leaders].argmax()]
    assert (decision.vote == unknown).any() == (class_count > 2)


def test_consistent_pairs_give_back_their_probabilities():
    truth = torch.randn(4, 20).softmax(dim=0)
    torch.testing.assert_close(majority_vote(truth.log()[class_pairs(4)], 4).probabilities, truth)
