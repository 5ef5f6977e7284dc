"""Canonical variate analysis, directed at forest against non-forest (section 7.1.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

_KEPT = 0.98  # of the separation, by the simplest coefficients that will do
_LARGEST = (*range(1, 20), 20, 30, 50, 100, 300, 1000)  # coefficient, as tried in turn


class Scatter(NamedTuple):
    """(band, band) matrices: of the contrasts between sites, and of the variation within them."""

    between: np.ndarray
    within: np.ndarray

    def share(self, vector: np.ndarray) -> float:
        """Return how much of the best separation an index keeps."""
        best = linalg.eigvalsh(self.between, self.within)[-1]
        return float(vector @ self.between @ vector / (vector @ self.within @ vector) / best)


def directed_scatter(
    values: np.ndarray, forest: np.ndarray, sites: np.ndarray, weights: np.ndarray | None = None
) -> Scatter:
    """Contrast each non-forest site with forest as a whole, from (pixel, band) values.

    Differences between forest sites count as variation within, and those between non-forest sites
    do not count at all.

    Args:
        weights: How much each non-forest pixel pulls its site's contrast.
    """
    groups = np.unique(np.where(forest, -1, sites), return_inverse=True)[1]
    pulls = np.where(forest, 0, 1.0 if weights is None else weights)

    def sums(factors: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(groups, factors * band) for band in values.T])

    means = sums(np.ones(len(values))) / np.bincount(groups)[:, None]
    spread, totals = values - means[groups], np.bincount(groups, pulls)
    contrasts = sums(pulls) / np.maximum(totals, 1e-12)[:, None] - means[0]
    within = spread.T @ spread / len(values)
    # A band that is constant, or a copy of another, would make it singular.
    within += np.diag(1e-6 * np.diag(within) + 1e-9 * values.var(axis=0).max() + 1e-30)
    return Scatter(contrasts.T * totals @ contrasts / totals.sum(), within)


def canonical_vectors(scatters: Sequence[Scatter]) -> np.ndarray:
    """Return the (root, band) vectors of one or several years, the most separating first."""
    between, within = np.sum(scatters, axis=0)
    return np.asarray(linalg.eigh(between, within)[1].T[::-1])


def smoothed(vector: np.ndarray, scatters: Sequence[Scatter]) -> np.ndarray:
    """Return the smallest whole coefficients that separate nearly as well, over all the years."""

    def share(candidate: np.ndarray) -> float:
        return float(np.mean([own.share(candidate) for own in scatters])) if candidate.any() else 0

    steps = np.r_[np.zeros((1, len(vector))), np.eye(len(vector)), -np.eye(len(vector))]
    direction = vector / vector[np.abs(vector).argmax()]
    for largest in _LARGEST:
        best, before = np.round(direction * largest), np.zeros_like(vector)
        while (best != before).any():
            before, best = (
                best,
                max((c for c in best + steps if abs(c).max() <= largest), key=share),
            )
        if share(best) >= _KEPT * share(vector):
            break
    return np.asarray(best.astype(int) // np.gcd.reduce(best.astype(int)))
