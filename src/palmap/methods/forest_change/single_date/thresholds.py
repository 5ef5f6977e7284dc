"""From index values to the probability of forest (section 7.1.3).

An index has four ascending limits. Between the inner two forest is certain, and outside the outer
two it is ruled out. A pixel has the least probability that any index gives it.
"""

import numpy as np

_EDGE = 0.99  # the share of a class that lies on its own side of a certain limit
_FARTHEST = 3  # spreads past the edge of forest at which it is still as likely as not


def probability(indices: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Turn (index, ...) values and their (index, 4) limits into probabilities. NaN stays NaN."""
    least = np.ones(indices.shape[1:], dtype=np.float32)
    for values, (none_below, low, high, none_above) in zip(indices, limits.tolist(), strict=True):
        rising = (values - none_below) / max(low - none_below, 1e-12)
        falling = (none_above - values) / max(none_above - high, 1e-12)
        least = np.minimum(least, np.minimum(rising, falling))
    return np.asarray(least.clip(min=0), dtype=np.float32)


def set_limits(forest: np.ndarray, others: np.ndarray, pull: float) -> np.ndarray:
    """Return one index's limits, from its values at forest and at non-forest pixels.

    Args:
        pull: The weight of a non-forest pixel, where a forest pixel has 1.
    """
    below, above = _upper(-forest, -others, pull), _upper(forest, others, pull)
    return np.array([-below[1], -below[0], *above])


def _upper(forest: np.ndarray, others: np.ndarray, pull: float) -> tuple[float, float]:
    """Centre the uncertain region on the cut with the fewest errors, as wide as the classes mix."""
    low, middle, high, edge = np.quantile(forest, [0.16, 0.5, 0.84, _EDGE])
    others = np.sort(others[others > middle])
    gap = np.median(others) - middle if len(others) else abs(middle)
    spread = max((high - low) / 2, gap / 50, 1e-9)
    cuts = np.linspace(middle + spread / 2, edge + _FARTHEST * spread, 200)
    errors = len(forest) - np.sort(forest).searchsorted(cuts) + pull * others.searchsorted(cuts)
    tied = cuts[errors <= errors.min() + 1e-9]
    cut = (
        tied[len(tied) // 2]
        if len(others) and others[0] < cuts[-1] + _FARTHEST * spread
        else tied[-1]
    )
    mixing = abs(edge - np.quantile(others, 1 - _EDGE)) / 2 if len(others) else np.inf
    half = min(np.clip(mixing, spread / 2, 1.5 * spread), cut - middle)
    return cut - half, cut + half
