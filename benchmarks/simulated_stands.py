"""A simulated landscape of planted stands, crops and stable forest, as yearly NDVI."""

import numpy as np
from scipy import ndimage, spatial

YEARS = np.arange(2001, 2016)
MISSING_YEARS = 2005, 2011
NDVI_NOISE = 0.03
CLOUD_SHARE = 0.05
PIXELS_PER_FIELD = 120


def growth_curve(ages, rng):
    """Return a stand's NDVI at some ages, from bare ground up to a closed canopy.

    It follows one of three shapes, and none of them is the logarithm that the methods assume.
    """
    bare_ndvi = rng.uniform(0.21, 0.38)
    canopy_ndvi = rng.uniform(0.76, 0.9)
    years_grown = np.maximum(ages - 1, 0)
    shapes = (
        1 - np.exp(-years_grown / rng.uniform(2, 4)),
        (1 - np.exp(-years_grown / rng.uniform(1.8, 3))) ** rng.uniform(1.1, 1.6),
        np.minimum((years_grown / rng.uniform(6, 9)) ** rng.uniform(0.55, 0.8), 1),
    )
    return bare_ndvi + (canopy_ndvi - bare_ndvi) * shapes[rng.integers(3)]


def field_history(rng):
    """Return a field's yearly NDVI, and its planting year or 0.

    Half of the fields are planted, after forest, crops or an older stand.
    """
    forest = rng.uniform(0.72, 0.88) + rng.normal(0, 0.015, len(YEARS))
    crops = rng.uniform(0.3, 0.6) + rng.normal(0, rng.uniform(0.03, 0.1), len(YEARS))
    older_stand = growth_curve(YEARS - rng.integers(1985, 2001) + 1, rng)
    if rng.random() < 0.5:
        return (forest, crops)[rng.integers(2)], 0
    planting_year = rng.choice(YEARS[:-2])
    earlier_cover = (forest, crops, older_stand)[rng.integers(3)]
    stand = growth_curve(YEARS - planting_year + 1, rng) + rng.normal(0, 0.015, len(YEARS))
    return np.where(planting_year > YEARS, earlier_cover, stand), planting_year


def landscape(edge, seed):
    """Return (year, y, x) NDVI and the (y, x) planting years. Cloud comes in blobs, unmasked."""
    rng = np.random.default_rng(seed)
    pixels = np.indices((edge, edge)).reshape(2, -1).T
    centres = rng.uniform(0, edge, (edge**2 // PIXELS_PER_FIELD, 2))
    field_ids = spatial.KDTree(centres).query(pixels)[1].reshape(edge, edge)
    histories = [field_history(rng) for _ in centres]
    field_ndvi, planting_years = map(np.array, zip(*histories, strict=True))
    ndvi = field_ndvi.T[:, field_ids]
    for layer in ndvi:
        haze = ndimage.gaussian_filter(rng.normal(size=layer.shape), 3)
        cloud_ids, cloud_count = ndimage.label(haze > np.quantile(haze, 1 - CLOUD_SHARE))
        layer *= np.r_[1, rng.uniform(0.1, 0.7, cloud_count)][cloud_ids]
    ndvi += rng.normal(0, NDVI_NOISE, ndvi.shape)
    ndvi[np.isin(YEARS, MISSING_YEARS)] = np.nan
    return ndvi.astype("float32"), planting_years[field_ids]


def score(mapped_years, true_years):
    """Return the detection rate, the false alarm rate, and the RMSE of the detected years."""
    is_mapped = mapped_years > 0
    is_planted = true_years > 0
    detected = is_mapped & is_planted
    rmse_years = np.sqrt(np.mean((mapped_years[detected].astype(int) - true_years[detected]) ** 2))
    return detected.sum() / is_planted.sum(), is_mapped[~is_planted].mean(), rmse_years


def published_rule_by_polyfit(ndvi):
    """Apply the published rule to one pixel, in plain NumPy. Return the start or -1, a and b."""
    for start in np.flatnonzero(ndvi[:-2] < 0.4)[::-1]:
        ages = np.flatnonzero(~np.isnan(ndvi[start : start + 10])) + 1
        fits = [
            np.polyfit(np.log(ages[:count]), ndvi[start + ages[:count] - 1].astype(float), 1)
            for count in range(3, len(ages) + 1)
        ]
        if not fits:
            continue
        a, b = fits[-1]
        if 0.18 <= a <= 0.34 and 0.21 <= b <= 0.38 and np.std([fit[0] for fit in fits]) < 0.03:
            return start, a, b
    return -1, np.nan, np.nan
