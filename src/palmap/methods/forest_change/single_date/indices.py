"""Derives a zone's indices and their limits from its training pixels (sections 7.1.2 and 7.1.3).

An index is a sum of bands, each times a whole coefficient.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.model_selection import StratifiedGroupKFold

from palmap.methods.forest_change.single_date.canonical import (
    canonical_vectors,
    directed_scatter,
    smooth_to_integers,
)
from palmap.methods.forest_change.single_date.thresholds import (
    fit_limits,
    forest_probability,
    probability_without,
)

_MIN_GAIN = 0.002  # in balanced accuracy, for a further index to be kept
_LENIENT_WEIGHT = 0.02  # of non-forest, for limits so wide that they keep nearly all forest
_LIMIT_SWEEPS = 2
_FOLDS = 5


class TrainingPixels(NamedTuple):
    """The clear training pixels of one zone in one year.

    Attributes:
        spectra: (pixel, band) values.
        is_forest: (pixel,) the class.
        site: (pixel,) the number of the training site.
    """

    spectra: np.ndarray
    is_forest: np.ndarray
    site: np.ndarray

    @property
    def size(self) -> int:
        return len(self.is_forest)

    @property
    def has_both_classes(self) -> bool:
        """Whether there are two pixels of forest, and one of non-forest."""
        return bool(self.is_forest.sum() > 1 and not self.is_forest.all())

    def take(self, pixels: np.ndarray) -> "TrainingPixels":
        """Return the pixels that a mask or some positions select."""
        return TrainingPixels(self.spectra[pixels], self.is_forest[pixels], self.site[pixels])


class ForestIndices(NamedTuple):
    """The indices that tell forest from non-forest in the base year.

    Attributes:
        coefficients: (index, band) whole numbers.
        limits: (index, 4) as `thresholds.py` describes them.
        separation_shares: (index,) the share of the best separation that the whole coefficients
            keep, in their worst year.
    """

    coefficients: np.ndarray
    limits: np.ndarray
    separation_shares: np.ndarray

    def probability(self, spectra: np.ndarray) -> np.ndarray:
        """Return the probability of forest of (pixel, band) values."""
        return forest_probability(self.coefficients @ spectra.T, self.limits)

    def balanced_accuracy(self, pixels: TrainingPixels) -> float:
        """Return the mean of the two classes' accuracies."""
        probability = self.probability(pixels.spectra)
        forest_accuracy = (probability[pixels.is_forest] > 0.5).mean()
        non_forest_accuracy = (probability[~pixels.is_forest] <= 0.5).mean()
        return float((forest_accuracy + non_forest_accuracy) / 2)


def derive_indices(pixels_by_year: Sequence[TrainingPixels], max_indices: int) -> ForestIndices:
    """Find indices that separate the classes in all the years, with limits for the first year.

    Each further index is directed at the non-forest that the earlier ones let through, when those
    are set so wide as to keep nearly all forest. It is kept only if it helps.
    """
    base_pixels = pixels_by_year[0]
    # By year, each pixel's probability of forest under the indices so far.
    let_through = [np.ones(pixels.size) for pixels in pixels_by_year]
    vectors: list[np.ndarray] = []
    shares = []
    candidates = []
    while len(vectors) < max_indices and let_through[0][~base_pixels.is_forest].any():
        scatters = [
            directed_scatter(pixels.spectra, pixels.is_forest, pixels.site, weights)
            for pixels, weights in zip(pixels_by_year, let_through, strict=True)
            if weights[~pixels.is_forest].any()
        ]
        vector = smooth_to_integers(canonical_vectors(scatters)[0], scatters)
        vectors.append(vector)
        shares.append(min(scatter.separation_share(vector) for scatter in scatters))
        coefficients = np.array(vectors)
        limits = _fit_joint_limits(base_pixels, coefficients)
        candidates.append(ForestIndices(coefficients, limits, np.array(shares)))

        for pixels, weights in zip(pixels_by_year, let_through, strict=True):
            index = pixels.spectra @ vector
            wide_limits = _fit_index_limits(index, pixels.is_forest, weights > 0, _LENIENT_WEIGHT)
            np.minimum(weights, forest_probability(index[None], wide_limits[None]), out=weights)

    def score(candidate: ForestIndices) -> float:
        return candidate.balanced_accuracy(base_pixels) - _MIN_GAIN * len(candidate.coefficients)

    return max(candidates, key=score)


def held_out_accuracy(pixels: TrainingPixels, max_indices: int, seed: int) -> float | None:
    """Return the share of pixels that are right in cross-validation over whole sites.

    Args:
        pixels: The training pixels of the base year.
        max_indices: The most indices to derive in each fold.
        seed: Shuffles the sites.

    Returns:
        The share, or None if either class has fewer than two sites.
    """
    forest_sites = len(set(pixels.site[pixels.is_forest]))
    non_forest_sites = len(set(pixels.site[~pixels.is_forest]))
    fold_count = min(_FOLDS, forest_sites, non_forest_sites)
    if fold_count < 2:
        return None
    folds = StratifiedGroupKFold(fold_count, shuffle=True, random_state=seed)
    is_correct: list[bool] = []
    for train, test in folds.split(pixels.spectra, pixels.is_forest, groups=pixels.site):
        training_pixels = pixels.take(train)
        if training_pixels.has_both_classes:
            indices = derive_indices([training_pixels], max_indices)
            probability = indices.probability(pixels.spectra[test])
            is_correct.extend((probability > 0.5) == pixels.is_forest[test])
    return float(np.mean(is_correct)) if is_correct else None


def _fit_joint_limits(pixels: TrainingPixels, coefficients: np.ndarray) -> np.ndarray:
    """Start wide, and then set each index against the non-forest that the others let through."""
    indices = coefficients @ pixels.spectra.T
    all_pixels = np.ones(pixels.size, bool)
    limits = np.array(
        [_fit_index_limits(row, pixels.is_forest, all_pixels, _LENIENT_WEIGHT) for row in indices]
    )
    for _ in range(_LIMIT_SWEEPS):
        for row in reversed(range(len(indices))):
            let_through = probability_without(indices, limits, row) > 0.5
            limits[row] = _fit_index_limits(indices[row], pixels.is_forest, let_through, 1)
    return limits


def _fit_index_limits(
    index: np.ndarray, is_forest: np.ndarray, let_through: np.ndarray, class_weight: float
) -> np.ndarray:
    """Fit one index's limits to all the forest, and to the non-forest that is let through.

    At a `class_weight` of 1, all non-forest together counts as much as all forest.
    """
    pixel_weight = class_weight * is_forest.sum() / (~is_forest).sum()
    return fit_limits(index[is_forest], index[~is_forest & let_through], pixel_weight)
