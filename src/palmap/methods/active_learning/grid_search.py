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
    """Return the options that are most accurate in cross-validation over whole groups.

    Few of the forests need growing: a small one is the start of a large one, and a depth that no
    tree reaches is no limit.
    """
    if len(set(groups)) < _FOLDS:
        raise InputError(f"grid_search=true needs {_FOLDS} polygons or places in the source.")
    classes = np.unique(classes, return_inverse=True)[1]
    choices = [count for count in FEATURES if (count or 0) <= inputs.shape[1]]
    right = np.zeros((len(TREES), len(DEPTHS), len(choices)))
    folds = GroupKFold(_FOLDS).split(inputs, classes, groups)
    with progress("Searching the grid", _FOLDS * len(choices)) as advance:
        for (train, test), (column, features) in product(folds, enumerate(choices)):
            reached = np.inf
            for row, depth in reversed(list(enumerate(DEPTHS))):
                if depth is None or depth < reached:
                    forest = RandomForestClassifier(
                        TREES[-1],
                        max_depth=depth,
                        max_features=features or "sqrt",
                        random_state=seed,
                    ).fit(inputs[train], classes[train])
                    reached = max(tree.get_depth() for tree in forest.estimators_)
                    votes = np.cumsum(
                        [t.predict_proba(inputs[test]) for t in forest.estimators_], 0
                    )
                    predicted = forest.classes_[votes[np.array(TREES) - 1].argmax(axis=2)]
                right[:, row, column] += (predicted == classes[test]).sum(axis=1)
            advance()
    trees, row, column = np.unravel_index(right.argmax(), right.shape)
    return {"trees": TREES[trees], "depth": DEPTHS[row], "features": choices[column]}
