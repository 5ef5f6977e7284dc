"""The paper's search for a forest's size, depth and features a split (section 3.2)."""

from itertools import product

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import GroupKFold

from palmap.core.errors import InputError
from palmap.core.progress import progress

TREES = range(10, 151, 10)
DEPTHS = (*range(5, 100, 10), None)
FEATURES = (*range(1, 20, 2), None)  # None is the square root of their number
_FOLDS = 5


def search_grid(
    inputs: np.ndarray, classes: np.ndarray, groups: np.ndarray, seed: int
) -> dict[str, int | None]:
    """Return the forest's options that are most accurate in cross-validation over whole groups.

    Few of the forests need growing: a small one is the start of a large one, and a depth that no
    tree reaches is no limit.

    Args:
        inputs: (sample, feature) values.
        classes: (sample,) labels.
        groups: (sample,) the polygon or place of each.
        seed: Of every forest.
    """
    if len(set(groups)) < _FOLDS:
        raise InputError(f"grid_search=true needs {_FOLDS} polygons or places in the source.")
    _, classes = np.unique(classes, return_inverse=True)
    feature_counts = [count for count in FEATURES if (count or 0) <= inputs.shape[1]]
    hits = np.zeros((len(TREES), len(DEPTHS), len(feature_counts)))
    folds = GroupKFold(_FOLDS).split(inputs, classes, groups)
    with progress("Searching the grid", _FOLDS * len(feature_counts)) as advance:
        for (train, test), (feature_index, features) in product(folds, enumerate(feature_counts)):
            deepest_tree = np.inf
            for depth_index, depth in reversed(list(enumerate(DEPTHS))):
                if depth is None or depth < deepest_tree:
                    forest = RandomForestClassifier(
                        TREES[-1],
                        max_depth=depth,
                        max_features=features or "sqrt",
                        random_state=seed,
                    ).fit(inputs[train], classes[train])
                    deepest_tree = max(tree.get_depth() for tree in forest.estimators_)
                    predicted = _predict_at_each_size(forest, inputs[test])
                hits[:, depth_index, feature_index] += (predicted == classes[test]).sum(axis=1)
            advance()
    size_index, depth_index, feature_index = map(int, np.unravel_index(hits.argmax(), hits.shape))
    return {
        "trees": TREES[size_index],
        "depth": DEPTHS[depth_index],
        "features": feature_counts[feature_index],
    }


def _predict_at_each_size(forest: RandomForestClassifier, inputs: np.ndarray) -> np.ndarray:
    """Return (size, sample) classes, from the first trees of a forest for each size in TREES."""
    running_votes = np.cumsum([tree.predict_proba(inputs) for tree in forest.estimators_], axis=0)
    return np.asarray(forest.classes_[running_votes[np.array(TREES) - 1].argmax(axis=2)])
