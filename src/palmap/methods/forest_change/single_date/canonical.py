"""Canonical variate analysis, directed at forest against non-forest (section 7.1.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

_MIN_SEPARATION_SHARE = 0.98  # that whole coefficients must keep of the exact ones' separation
_COEFFICIENT_BOUNDS = (*range(1, 20), 20, 30, 50, 100, 300, 1000)  # as tried in turn


class Scatter(NamedTuple):
    """The (band, band) scatter matrices of one year's training pixels.

    Attributes:
        between: That of the contrasts between the non-forest sites and forest.
        within: That of the variation within forest, and within each non-forest site.
    """

    between: np.ndarray
    within: np.ndarray

    def separation_share(self, coefficients: np.ndarray) -> float:
        """Return an index's separation of the classes, as a share of the best index's."""
        between = coefficients @ self.between @ coefficients
        within = coefficients @ self.within @ coefficients
        best_separation = linalg.eigvalsh(self.between, self.within)[-1]
        return float(between / within / best_separation)


def directed_scatter(
    spectra: np.ndarray, is_forest: np.ndarray, site: np.ndarray, weights: np.ndarray | None = None
) -> Scatter:
    """Contrast each non-forest site with forest as a whole.

    Differences between forest sites count as variation within, and those between non-forest sites
    do not count at all.

    Args:
        spectra: (pixel, band) values.
        is_forest: (pixel,) the class.
        site: (pixel,) the number of the training site, from 0.
        weights: (pixel,) the weight of each non-forest pixel in its site's contrast; 1 by default.
    """
    _, group = np.unique(np.where(is_forest, -1, site), return_inverse=True)  # forest is group 0
    weights = np.where(is_forest, 0, 1.0 if weights is None else weights)

    def group_sums(pixel_weights: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(group, pixel_weights * band) for band in spectra.T])

    group_means = group_sums(np.ones(len(spectra))) / np.bincount(group)[:, None]
    residuals = spectra - group_means[group]
    within = residuals.T @ residuals / len(spectra)
    # A band that is constant, or a copy of another, would make it singular.
    within += np.diag(1e-6 * np.diag(within) + 1e-9 * spectra.var(axis=0).max() + 1e-30)

    group_weights = np.bincount(group, weights)
    contrasts = group_sums(weights) / np.maximum(group_weights, 1e-12)[:, None] - group_means[0]
    between = contrasts.T * group_weights @ contrasts / group_weights.sum()
    return Scatter(between, within)


def canonical_vectors(scatters: Sequence[Scatter]) -> np.ndarray:
    """Return the (root, band) vectors of one or several years, the most separating first."""
    between, within = np.sum(scatters, axis=0)
    _, eigenvectors = linalg.eigh(between, within)
    return np.asarray(eigenvectors.T[::-1])


def smooth_to_integers(vector: np.ndarray, scatters: Sequence[Scatter]) -> np.ndarray:
    """Return the smallest whole coefficients that separate nearly as well, over all the years."""

    def mean_share(coefficients: np.ndarray) -> float:
        if not coefficients.any():
            return 0
        return float(np.mean([scatter.separation_share(coefficients) for scatter in scatters]))

    band_count = len(vector)
    steps = np.r_[np.zeros((1, band_count)), np.eye(band_count), -np.eye(band_count)]
    direction = vector / vector[np.abs(vector).argmax()]
    for bound in _COEFFICIENT_BOUNDS:
        # Round, and then change one coefficient at a time for as long as that helps.
        best = np.round(direction * bound)
        previous = np.zeros_like(vector)
        while (best != previous).any():
            previous = best
            neighbours = (trial for trial in previous + steps if abs(trial).max() <= bound)
            best = max(neighbours, key=mean_share)
        if mean_share(best) >= _MIN_SEPARATION_SHARE * mean_share(vector):
            break
    integers = best.astype(int)
    return np.asarray(integers // np.gcd.reduce(integers))
