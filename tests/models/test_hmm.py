import numpy as np
import torch

from palmap.core.maps import MISSING
from palmap.models.hmm import decode, prior_hmm

UNKNOWN = 2


def test_missing_years_are_inferred_and_unseen_pixels_stay_empty():
    histories = [
        [1, 1, MISSING, 1, 1],
        [MISSING, MISSING, MISSING, MISSING, 1],
        [MISSING] * 5,
        [0, 0, 1, 0, 0],
        [1, UNKNOWN, 1, 0, 0],
    ]
    symbols = torch.tensor(histories, dtype=torch.uint8).T
    classes, posteriors = decode(prior_hmm(2, 0.9, 0.9, unknown=True), symbols)
    assert classes.T.tolist() == [[1] * 5, [1] * 5, [MISSING] * 5, [0] * 5, [1, 1, 1, 0, 0]]
    assert posteriors.isnan().all(dim=(0, 1)).tolist() == [False, False, True, False, False]


def test_votes_that_the_hmm_rules_out_still_get_an_allowed_path():
    one_way = torch.tensor([[0.9, 0.1], [0, 1]], dtype=torch.float64)
    hmm = prior_hmm(2, 0.9, 0.9, unknown=False)
    hmm = hmm._replace(transition=one_way, emission=torch.eye(2).double())
    classes, posteriors = decode(hmm, torch.tensor([[0], [1], [1], [0], [1]], dtype=torch.uint8))
    assert classes[:, 0].tolist() == [0, 1, 1, 1, 1]
    np.testing.assert_allclose(posteriors.sum(dim=1), 1, atol=1e-6)
