"""Twelve years of simulated single-date forest maps, with clearings, errors and cloud."""

import numpy as np
from scipy import ndimage

YEARS = tuple(range(2001, 2013))
ERROR_SHARE = 0.12
CLOUD_SHARE = 0.3


def random_blobs(rng, shape, width, share):
    """Return a mask of blobs, about `width` pixels in radius, that cover a share of the image."""
    noise = ndimage.gaussian_filter(rng.normal(size=shape), width)
    return noise > np.quantile(noise, 1 - share)


def landscape(edge, seed, sides=(4, 24), patchy_errors=False):
    """Return the true (year, y, x) forest, and each year's own probabilities: 0, 1 or NaN.

    Args:
        edge: The side of the square landscape, in pixels.
        seed: Draws the landscape.
        sides: The shortest and the longest side of a clearing, in pixels.
        patchy_errors: Whether the errors come in patches, or in single pixels.
    """
    rng = np.random.default_rng(seed)
    shape = edge, edge
    forest_years = np.where(random_blobs(rng, shape, 12, 0.25), 0, len(YEARS))
    clearing_count = int(0.25 * edge**2 / (np.mean(sides) ** 2 + 20))
    for _ in range(clearing_count):
        top, left = rng.integers(edge, size=2)
        height, width = rng.integers(*sides, size=2, endpoint=True)
        clearing = forest_years[top : top + height, left : left + width]
        clearing[clearing == len(YEARS)] = rng.integers(1, len(YEARS))
    truth = np.arange(len(YEARS))[:, None, None] < forest_years
    errors = [random_blobs(rng, shape, 2 if patchy_errors else 0, ERROR_SHARE) for _ in YEARS]
    cloud = [random_blobs(rng, shape, 8, CLOUD_SHARE) for _ in YEARS]
    return truth, np.where(cloud, np.nan, truth ^ errors).astype("float32")


def score(forest, truth, single_date):
    """Return the fall in false change against differencing, and the cleared pixels dated in a year.

    False change is counted in pixels that never change. Differencing sees two clear years only.
    """
    is_cleared = truth[0] != truth[-1]
    false_changes = (forest[1:] != forest[:-1])[:, ~is_cleared].sum()
    false_differences = (np.abs(np.diff(single_date, axis=0)) == 1)[:, ~is_cleared].sum()
    loss = forest[:-1] & ~forest[1:]
    error_years = loss.argmax(axis=0) + 1 - truth.sum(axis=0)
    is_dated = loss.any(axis=0) & (np.abs(error_years) <= 1)
    return 1 - false_changes / false_differences, is_dated[is_cleared].mean()
