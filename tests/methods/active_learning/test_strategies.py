import numpy as np
import pytest
from scipy import stats

from palmap.methods.active_learning.settings import STRATEGIES
from palmap.methods.active_learning.strategies import choose_batch, uncertainty


def test_the_three_uncertainties_follow_their_equations():
    probabilities = np.random.default_rng(0).dirichlet(np.ones(4), 50).T
    *_, second, first = np.sort(probabilities, axis=0)
    expected = {
        "least_confident": (1 - first) * 4 / 3,
        "margin": 1 - first + second,
        "entropy": stats.entropy(probabilities, base=4),
    }
    for measure, values in expected.items():
        np.testing.assert_allclose(uncertainty(probabilities, measure), values)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_batch_is_distinct_and_spread_out_if_the_strategy_says_so(strategy):
    rng, cluster = np.random.default_rng(0), np.arange(60) // 4
    inputs, scores = np.eye(15)[cluster] + rng.normal(0, 0.01, (60, 15)), np.linspace(1, 0, 60)
    taken = choose_batch(strategy, scores, inputs.__getitem__, 3, rng)
    assert len(set(taken)) == 3
    if strategy in ("least_confident", "margin", "entropy"):
        assert taken.tolist() == [0, 1, 2]
    elif "random" not in strategy:
        assert set(cluster[taken]) == {0, 1, 2}
    apart = choose_batch(
        strategy, scores, inputs.__getitem__, 99, rng, lambda i: cluster == cluster[i]
    )
    assert sorted(cluster[apart]) == list(range(15))
