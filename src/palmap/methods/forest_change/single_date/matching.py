"""Sets another year's limits so that its probabilities are nearest to a reference (section 7.2)."""

from typing import NamedTuple

import numpy as np

from palmap.methods.forest_change.single_date.thresholds import (
    LIMIT_COUNT,
    forest_probability,
    probability_without,
)

_MIN_CLASS_PIXELS = 20  # of forest, and of non-forest
_PIXELS_PER_CLASS = 2000  # that are drawn

_TRIAL_LINES = 200
_TRIAL_STRIDE = 4  # trial lines are scored on every fourth pixel
_MIN_GAIN = 0.4  # the factors by which an index may differ between years
_MAX_GAIN = 2.5
_INLIER_SHARE = 0.6
_LINE_REFITS = 2

# A move shifts one of an index's limits, or both limits of one side.
_MOVES = np.r_[np.eye(LIMIT_COUNT), [[1, 1, 0, 0], [0, 0, 1, 1]]]
_STEP_HALVINGS = np.arange(6).repeat(2)  # two sweeps at each size of step
_MIN_IMPROVEMENT = 0.1  # in the summed difference of probability, for a move to be made


class Match(NamedTuple):
    """A year's limits, and how well they match the reference.

    Attributes:
        limits: (index, 4) limits.
        difference: The mean absolute difference in probability that is left.
        changed_share: The share of the pixels that were set aside as real change.
    """

    limits: np.ndarray
    difference: float
    changed_share: float


class _Line(NamedTuple):
    """The line y = gain x + offset, and (pixel,) True for the pixels that lie far from it."""

    gain: float
    offset: float
    is_outlier: np.ndarray


def match_limits(
    indices: np.ndarray, reference: np.ndarray, reference_limits: np.ndarray, seed: int
) -> Match | None:
    """Fit the limits that give one year the probabilities of the reference.

    Real change must not drag the limits. So they start from a robust line between the two years,
    and pixels that lie off it and have changed class are set aside. What is left is the matching
    region.

    Args:
        indices: (index, pixel) values in the year to match, NaN where it is not clear.
        reference: The same pixels' values in the reference year.
        reference_limits: (index, 4) the limits of that year.
        seed: Draws the pixels and the trial lines.

    Returns:
        The match, or None if too little forest or non-forest is clear in both years.
    """
    rng = np.random.default_rng(seed)
    target = forest_probability(reference, reference_limits)
    is_clear = ~np.isnan(target + indices.sum(axis=0))
    forest = np.flatnonzero(is_clear & (target > 0.5))
    non_forest = np.flatnonzero(is_clear & (target <= 0.5))
    if min(len(forest), len(non_forest)) < _MIN_CLASS_PIXELS:
        return None
    drawn = np.concatenate([_draw_pixels(forest, rng), _draw_pixels(non_forest, rng)])
    indices = indices[:, drawn]
    target = target[drawn]

    lines = [_fit_robust_line(x, y, rng) for x, y in zip(reference[:, drawn], indices, strict=True)]
    initial_limits = np.array(
        [line.gain * row + line.offset for line, row in zip(lines, reference_limits, strict=True)]
    )
    is_outlier = np.any([line.is_outlier for line in lines], axis=0)
    has_other_class = (forest_probability(indices, initial_limits) > 0.5) != (target > 0.5)
    is_stable = ~(is_outlier & has_other_class)
    indices = indices[:, is_stable]
    target = target[is_stable]

    limits = _minimise_difference(indices, target, initial_limits)
    difference = np.abs(forest_probability(indices, limits) - target).mean()
    return Match(limits, float(difference), changed_share=float(1 - is_stable.mean()))


def rescale_indices(indices: np.ndarray, limits: np.ndarray, new_limits: np.ndarray) -> np.ndarray:
    """Stretch a year's indices so that they keep their probabilities under other limits.

    Args:
        indices: (index, pixel) values.
        limits: (index, 4) the limits that they have.
        new_limits: (index, 4) the limits that they are to have.
    """
    rescaled = np.empty_like(indices)
    for row, (index, old, new) in enumerate(zip(indices, limits, new_limits, strict=True)):
        overshoot = index - index.clip(old[0], old[-1])  # past the outer limits
        new_overshoot = overshoot * np.ptp(new) / max(np.ptp(old), 1e-12)
        rescaled[row] = np.interp(index, old, new) + new_overshoot
    return rescaled


def _draw_pixels(pixels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(pixels, _PIXELS_PER_CLASS, replace=len(pixels) < _PIXELS_PER_CLASS)


def _fit_robust_line(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> _Line:
    """Fit a line to the nearest 60 % of the drawn pixels, whose first half is forest."""
    gain, offset = _best_trial_line(x, y, rng)
    for _ in range(_LINE_REFITS):
        residuals = np.abs(y - gain * x - offset)
        is_inlier = residuals <= 3 * np.quantile(residuals, _INLIER_SHARE) + 1e-6 * x.std()
        if x[is_inlier].std() > 0:  # both years are noisy, so neither is regressed on the other
            gain = np.clip(y[is_inlier].std() / x[is_inlier].std(), _MIN_GAIN, _MAX_GAIN)
        offset = np.median(y[is_inlier] - gain * x[is_inlier])
    return _Line(gain, offset, is_outlier=~is_inlier)


def _best_trial_line(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> tuple[float, float]:
    """Return the gain and offset of the best of y = x and lines through a pixel of either class."""
    forest, non_forest = rng.integers(_PIXELS_PER_CLASS, size=(2, _TRIAL_LINES))
    non_forest += _PIXELS_PER_CLASS
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = (y[forest] - y[non_forest]) / (x[forest] - x[non_forest])
    gains = np.r_[1, np.nan_to_num(slopes, nan=1).clip(_MIN_GAIN, _MAX_GAIN)]
    offsets = np.r_[0, y[forest] - gains[1:] * x[forest]]
    residuals = y[::_TRIAL_STRIDE] - gains[:, None] * x[::_TRIAL_STRIDE] - offsets[:, None]
    best = np.quantile(np.abs(residuals, out=residuals), _INLIER_SHARE, axis=1).argmin()
    return gains[best], offsets[best]


def _minimise_difference(indices: np.ndarray, target: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Move the limits in ever smaller steps, while the difference from the target falls."""

    def difference(index: np.ndarray, index_limits: np.ndarray, ceiling: np.ndarray) -> float:
        probability = np.minimum(ceiling, forest_probability(index[None], index_limits[None]))
        return np.abs(probability - target).sum()

    limits = limits.copy()
    first_steps = np.ptp(limits, axis=1) / 16
    for halvings in _STEP_HALVINGS:
        for row, index in enumerate(indices):
            ceiling = probability_without(indices, limits, row)
            least_difference = difference(index, limits[row], ceiling)
            for move in np.r_[_MOVES, -_MOVES] * first_steps[row] / 2**halvings:
                trial = np.sort(limits[row] + move)
                trial_difference = difference(index, trial, ceiling)
                if trial_difference < least_difference - _MIN_IMPROVEMENT:
                    limits[row] = trial
                    least_difference = trial_difference
    return limits
