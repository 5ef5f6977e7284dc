import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold

from palmap.methods.active_learning import grid_search
from palmap.methods.active_learning.curves import against_random, mean_curves
from palmap.methods.active_learning.settings import STRATEGIES
from palmap.methods.active_learning.strategies import choose, uncertainty


def test_the_three_uncertainties_follow_their_equations():
    chances = np.random.default_rng(0).dirichlet(np.ones(4), 50).T
    *_, second, first = np.sort(chances, axis=0)
    expected = {
        "least_confident": (1 - first) * 4 / 3,
        "margin": 1 - first + second,
        "entropy": stats.entropy(chances, base=4),
    }
    for measure, values in expected.items():
        np.testing.assert_allclose(uncertainty(chances, measure), values)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_batch_is_distinct_and_spread_out_if_the_strategy_says_so(strategy):
    rng, cluster = np.random.default_rng(0), np.arange(60) // 4
    inputs, scores = np.eye(15)[cluster] + rng.normal(0, 0.01, (60, 15)), np.linspace(1, 0, 60)
    taken = choose(strategy, scores, inputs.__getitem__, 3, rng)
    assert len(set(taken)) == 3
    if strategy in ("least_confident", "margin", "entropy"):
        assert taken.tolist() == [0, 1, 2]
    elif "random" not in strategy:
        assert set(cluster[taken]) == {0, 1, 2}
    apart = choose(strategy, scores, inputs.__getitem__, 99, rng, lambda i: cluster == cluster[i])
    assert sorted(cluster[apart]) == list(range(15))


def test_the_grid_search_finds_what_scikit_learns_does(monkeypatch):
    grid = {"TREES": (2, 5, 9), "DEPTHS": (1, 3, 50, None), "FEATURES": (1, 4)}
    for name, values in grid.items():
        monkeypatch.setattr(grid_search, name, values)
    inputs, groups = np.random.default_rng(0).normal(size=(100, 5)), np.arange(100) // 4
    classes = (inputs[:, 0] * inputs[:, 1] > 0).astype(int)
    names = "n_estimators", "max_depth", "max_features"
    oracle = GridSearchCV(
        RandomForestClassifier(random_state=3),
        dict(zip(names, grid.values(), strict=True)),
        cv=GroupKFold(5),
    ).fit(inputs, classes, groups=groups)
    best = dict(
        zip(names, grid_search.search_grid(inputs, classes, groups, 3).values(), strict=True)
    )
    score = oracle.cv_results_["mean_test_score"][oracle.cv_results_["params"].index(best)]
    assert score == pytest.approx(oracle.best_score_)


def test_curves_are_compared_repeat_by_repeat():
    figures = np.random.default_rng(0).random((2, 8, 3))
    index = pd.MultiIndex.from_product(
        [["margin", "random"], range(8), [0, 10, 20]], names=["strategy", "repeat", "labels_added"]
    )
    curve = pd.DataFrame(
        {"overall_accuracy": figures.ravel(), "macro_f1": 0.5}, index
    ).reset_index()
    curve = curve.assign(stage=1, region="east", domain="target")
    ours, theirs = figures[:, :, 1:].mean(axis=2)
    assert against_random(curve)["p_value"].tolist() == pytest.approx(
        [stats.wilcoxon(ours, theirs).pvalue, 1]
    )
    figures[0, 0, 2] = figures[0, 0, 1]  # this repeat stops early
    last = mean_curves(curve.drop(2)).query("strategy == 'margin'").iloc[-1]
    expected = figures[0, :, 2].mean(), figures[0, :, 2].std(ddof=1)
    assert (last["overall_accuracy"], last["overall_accuracy_sd"]) == pytest.approx(expected)
