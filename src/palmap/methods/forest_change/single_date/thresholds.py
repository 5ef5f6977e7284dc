"""From index values to the probability of forest (section 7.1.3).

An index has four ascending limits. Between the inner two forest is certain, outside the outer two
it is ruled out, and in between the probability is linear. A pixel has the least probability that
any index gives it.
"""

import numpy as np

LIMIT_COUNT = 4

_EDGE_QUANTILE = 0.99  # the share of a class that lies on its own side of a certain limit
_MAX_REACH = 3  # standard deviations past the edge of forest at which it can be as likely as not
_TRIAL_CUTS = 200


def forest_probability(indices: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Turn (index, ...) values and their (index, 4) limits into probabilities. NaN stays NaN."""
    probability = np.ones(indices.shape[1:], dtype=np.float32)
    for index, index_limits in zip(indices, limits.tolist(), strict=True):
        outer_low, inner_low, inner_high, outer_high = index_limits
        rising = (index - outer_low) / max(inner_low - outer_low, 1e-12)
        falling = (outer_high - index) / max(outer_high - inner_high, 1e-12)
        probability = np.minimum(probability, np.minimum(rising, falling))
    return np.asarray(probability.clip(min=0), dtype=np.float32)


def probability_without(indices: np.ndarray, limits: np.ndarray, left_out: int) -> np.ndarray:
    """Return the probability of forest by all the indices but one.

    Args:
        indices: (index, pixel) values.
        limits: (index, 4) limits.
        left_out: The position of the index to leave out.
    """
    return forest_probability(np.delete(indices, left_out, 0), np.delete(limits, left_out, 0))


def fit_limits(forest: np.ndarray, non_forest: np.ndarray, non_forest_weight: float) -> np.ndarray:
    """Return the four limits of one index.

    Args:
        forest: Its values at the forest pixels.
        non_forest: Its values at the non-forest pixels.
        non_forest_weight: The cost of a wrong non-forest pixel, where a forest pixel costs 1.
    """
    mirrored_inner, mirrored_outer = _upper_limits(-forest, -non_forest, non_forest_weight)
    inner_high, outer_high = _upper_limits(forest, non_forest, non_forest_weight)
    return np.array([-mirrored_outer, -mirrored_inner, inner_high, outer_high])


def _upper_limits(
    forest: np.ndarray, non_forest: np.ndarray, non_forest_weight: float
) -> tuple[float, float]:
    """Centre the uncertain region on the cut with the fewest errors, as wide as the classes mix."""
    low, median, high, forest_edge = np.quantile(forest, [0.16, 0.5, 0.84, _EDGE_QUANTILE])
    non_forest = np.sort(non_forest[non_forest > median])
    has_non_forest = len(non_forest) > 0
    separation = np.median(non_forest) - median if has_non_forest else abs(median)
    deviation = max((high - low) / 2, separation / 50, 1e-9)  # of forest, robustly
    reach = _MAX_REACH * deviation

    cuts = np.linspace(median + deviation / 2, forest_edge + reach, _TRIAL_CUTS)
    omissions = len(forest) - np.sort(forest).searchsorted(cuts)
    commissions = non_forest.searchsorted(cuts)
    errors = omissions + non_forest_weight * commissions
    best_cuts = cuts[errors <= errors.min() + 1e-9]
    is_non_forest_near = has_non_forest and non_forest[0] < cuts[-1] + reach
    cut = best_cuts[len(best_cuts) // 2] if is_non_forest_near else best_cuts[-1]

    half_width = np.inf
    if has_non_forest:
        non_forest_edge = np.quantile(non_forest, 1 - _EDGE_QUANTILE)
        half_width = abs(forest_edge - non_forest_edge) / 2
    half_width = min(np.clip(half_width, deviation / 2, 1.5 * deviation), cut - median)
    return cut - half_width, cut + half_width
