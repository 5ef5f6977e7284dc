"""Twelve years of single-date forest maps, with clearings in patches, errors and cloud."""

import numpy as np
from scipy import ndimage

YEARS, ERRORS, CLOUD = tuple(range(2001, 2013)), 0.12, 0.3


def blobs(rng, shape, width, share):
    field = ndimage.gaussian_filter(rng.normal(size=shape), width)
    return field > np.quantile(field, 1 - share)


def landscape(edge, seed, sides=(4, 24), patchy_errors=False):
    """Return the true (year, y, x) forest, and each year's own probabilities: 0, 1 or NaN."""
    rng, shape = np.random.default_rng(seed), (edge, edge)
    cleared = np.where(blobs(rng, shape, 12, 0.25), 0, len(YEARS))
    for _ in range(int(0.25 * edge**2 / (np.mean(sides) ** 2 + 20))):
        (top, left), (height, width) = (
            rng.integers(edge, size=2),
            rng.integers(*sides, size=2, endpoint=True),
        )
        patch = cleared[top : top + height, left : left + width]
        patch[patch == len(YEARS)] = rng.integers(1, len(YEARS))
    truth = np.arange(len(YEARS))[:, None, None] < cleared
    wrong = [blobs(rng, shape, 2 if patchy_errors else 0, ERRORS) for _ in YEARS]
    cloud = [blobs(rng, shape, 8, CLOUD) for _ in YEARS]
    return truth, np.where(cloud, np.nan, truth ^ wrong).astype("float32")


def score(forest, truth, single):
    """Return the fall in false change against differencing, and the cleared pixels dated in a year.

    False change is counted in pixels that never change. Differencing sees two clear years only.
    """
    stable, cleared = truth[0] == truth[-1], truth[0] != truth[-1]
    differenced = (np.abs(np.diff(single, axis=0)) == 1)[:, stable].sum()
    lost = forest[:-1] & ~forest[1:]
    near = lost.any(axis=0) & (np.abs(lost.argmax(axis=0) + 1 - truth.sum(axis=0)) <= 1)
    return 1 - (forest[1:] != forest[:-1])[:, stable].sum() / differenced, near[cleared].mean()
