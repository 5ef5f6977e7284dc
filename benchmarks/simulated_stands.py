"""A landscape of planted stands, crops and stable forest, as yearly NDVI."""

import numpy as np
from scipy import ndimage, spatial

YEARS, MISSING_YEARS = np.arange(2001, 2016), (2005, 2011)
NOISE, CLOUD, PIXELS_A_FIELD = 0.03, 0.05, 120


def grown(age, rng):
    """One of three curves, none a plain logarithm, from 0.21 to 0.38 up to a closed canopy."""
    first, last, time = rng.uniform(0.21, 0.38), rng.uniform(0.76, 0.9), np.maximum(age - 1, 0)
    shapes = (
        1 - np.exp(-time / rng.uniform(2, 4)),
        (1 - np.exp(-time / rng.uniform(1.8, 3))) ** rng.uniform(1.1, 1.6),
        np.minimum((time / rng.uniform(6, 9)) ** rng.uniform(0.55, 0.8), 1),
    )
    return first + (last - first) * shapes[rng.integers(3)]


def history(rng):
    """Return a field's NDVI, and its planting year or 0. A stand follows any of the three."""
    forest = rng.uniform(0.72, 0.88) + rng.normal(0, 0.015, len(YEARS))
    crops = rng.uniform(0.3, 0.6) + rng.normal(0, rng.uniform(0.03, 0.1), len(YEARS))
    older = grown(YEARS - rng.integers(1985, 2001) + 1, rng)
    if rng.random() < 0.5:
        return (forest, crops)[rng.integers(2)], 0
    year, before = rng.choice(YEARS[:-2]), (forest, crops, older)[rng.integers(3)]
    stand = grown(YEARS - year + 1, rng) + rng.normal(0, 0.015, len(YEARS))
    return np.where(year > YEARS, before, stand), year


def landscape(edge, seed):
    """Return (year, y, x) NDVI and the (y, x) planting years. Cloud comes in blobs, unmasked."""
    rng, pixels = np.random.default_rng(seed), np.indices((edge, edge)).reshape(2, -1).T
    centres = rng.uniform(0, edge, (edge**2 // PIXELS_A_FIELD, 2))
    field = spatial.KDTree(centres).query(pixels)[1].reshape(edge, edge)
    series, planted = map(np.array, zip(*(history(rng) for _ in centres), strict=True))
    ndvi = series.T[:, field]
    for layer in ndvi:
        haze = ndimage.gaussian_filter(rng.normal(size=layer.shape), 3)
        blobs, count = ndimage.label(haze > np.quantile(haze, 1 - CLOUD))
        layer *= np.r_[1, rng.uniform(0.1, 0.7, count)][blobs]
    ndvi += rng.normal(0, NOISE, ndvi.shape)
    ndvi[np.isin(YEARS, MISSING_YEARS)] = np.nan
    return ndvi.astype("float32"), planted[field]


def score(found, true):
    """Return the shares of planted and of other pixels that are flagged, and the RMSE."""
    both = (found > 0) & (true > 0)
    error = np.sqrt(np.mean((found[both].astype(int) - true[both]) ** 2))
    return both.sum() / (true > 0).sum(), (found > 0)[true == 0].mean(), error


def by_polyfit(series):
    """The published rule on one pixel, in plain NumPy. Return the start or -1, and a and b."""
    for start in np.flatnonzero(series[:-2] < 0.4)[::-1]:
        ages = np.flatnonzero(~np.isnan(series[start : start + 10])) + 1
        fits = [
            np.polyfit(np.log(ages[:n]), series[start + ages[:n] - 1].astype(float), 1)
            for n in range(3, len(ages) + 1)
        ]
        if fits and 0.18 <= fits[-1][0] <= 0.34 and 0.21 <= fits[-1][1] <= 0.38:  # noqa: SIM102
            if np.std([a for a, _ in fits]) < 0.03:
                return start, *fits[-1]
    return -1, np.nan, np.nan
