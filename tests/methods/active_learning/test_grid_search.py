import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold

from palmap.methods.active_learning import grid_search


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
