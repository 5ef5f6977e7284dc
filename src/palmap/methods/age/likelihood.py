"""The likelihood method's model of yearly NDVI, and how its parameters are learnt from the data."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from palmap.methods.age.forward_filter import (
    BIN_COUNT,
    BIN_WIDTH,
    LOWEST_NDVI,
    LikelihoodTables,
    likeliest_starts,
)
from palmap.methods.age.settings import CoefficientRanges

_AGES = np.arange(1, 13)
_BIN_CENTRES = LOWEST_NDVI + BIN_WIDTH * np.arange(BIN_COUNT)
_CURVE_MISFIT = 0.02  # in NDVI, between a real stand and the nearest curve here
_CLOSED_CANOPY_NDVI = 0.68, 0.76, 0.83, 0.9
# Growth by age, equal at age 10: the paper's, and one that starts more slowly.
_GROWTH_SHAPES = np.log(_AGES), np.log(10) * np.expm1((1 - _AGES) / 5) / np.expm1(-9 / 5)

# The values of a coefficient that are tried: from the middle of its range, in halves of its width.
_OFFSETS = np.linspace(-1.75, 1.75, 6)
_OFFSET_DEVIATION = 0.7  # so that the range holds about 85 % of the prior
_MIN_CURVE_WEIGHT = 0.01

# Land that is no young stand: its mean NDVI, and how much it varies beyond the noise, as crops do.
_LEVELS = [
    (mean, variation)
    for variation, spacing in ((0, 0.03), (0.06, 0.06), (0.12, 0.1))
    for mean in np.arange(-0.15, 0.98, spacing)
]


class LikelihoodParameters(NamedTuple):
    """The parameters of the likelihood method. The field names are keys of age.json.

    Attributes:
        noise: The standard deviation of clear NDVI.
        outliers: The probability that a year's value is cloud, shadow or another outlier.
        planting: The yearly probability that a stand is planted.
        shifting: The yearly probability of any other change.
    """

    noise: float = 0.03
    outliers: float = 0.05
    planting: float = 0.02
    shifting: float = 0.01


_LOWER_BOUNDS = LikelihoodParameters(noise=0.005, outliers=0.005, planting=0.002, shifting=0.001)
_UPPER_BOUNDS = LikelihoodParameters(noise=0.2, outliers=0.3, planting=0.1, shifting=0.2)


def tabulate_likelihood(
    ranges: CoefficientRanges, parameters: LikelihoodParameters
) -> LikelihoodTables:
    """Tabulate the model of a species whose growth coefficients lie about these ranges."""
    curves, curve_weights = _candidate_curves(ranges)
    level_means, level_variations = np.array(_LEVELS).T
    # Each degree of variation is equally likely, however many levels it has.
    level_weights = 1 / (level_variations == level_variations[:, None]).sum(axis=1)
    stand_noise = np.hypot(parameters.noise, _CURVE_MISFIT)
    level_noise = np.hypot(stand_noise, level_variations)
    return LikelihoodTables(
        stand_densities=_densities(curves.T[:, None], stand_noise, parameters.outliers),
        level_densities=_densities(level_means[None], level_noise, parameters.outliers),
        curve_priors=(curve_weights / curve_weights.sum()).astype(np.float32),
        level_priors=(level_weights / level_weights.sum()).astype(np.float32),
        planting_rate=parameters.planting,
        shifting_rate=parameters.shifting,
    )


def learn_parameters(ndvi: np.ndarray, ranges: CoefficientRanges) -> LikelihoodParameters:
    """Return the likeliest parameters for one species' (pixel, year) NDVI.

    A log-normal prior keeps them near the defaults where the pixels are few.
    """
    log_defaults = np.log(LikelihoodParameters())

    def negative_log_posterior(log_parameters: np.ndarray) -> float:
        tables = tabulate_likelihood(ranges, LikelihoodParameters(*np.exp(log_parameters)))
        log_likelihood = likeliest_starts(ndvi, tables).log_likelihood.sum(dtype=np.float64)
        return float(((log_parameters - log_defaults) ** 2).sum() / 2 - log_likelihood)

    simplex = log_defaults + 0.7 * np.eye(len(log_defaults) + 1, len(log_defaults))
    optimum = minimize(
        negative_log_posterior,
        log_defaults,
        method="Nelder-Mead",
        bounds=np.log([_LOWER_BOUNDS, _UPPER_BOUNDS]).T,
        options={"initial_simplex": simplex, "xatol": 0.2, "fatol": np.inf},
    )
    return LikelihoodParameters(*np.exp(optimum.x).round(4).tolist())


def _candidate_curves(ranges: CoefficientRanges) -> tuple[np.ndarray, np.ndarray]:
    """Return the (curve, age) NDVI that a stand may follow, and each curve's prior weight."""
    a, b = (np.mean(ends) + np.ptp(ends) / 2 * _OFFSETS for ends in ranges)
    offset_weights = np.exp(-((_OFFSETS / _OFFSET_DEVIATION) ** 2) / 2)
    pair_weights = np.outer(offset_weights, offset_weights)
    curves = []
    weights = []
    for i, j in np.argwhere(pair_weights > _MIN_CURVE_WEIGHT):
        for shape, ceiling in product(_GROWTH_SHAPES, _CLOSED_CANOPY_NDVI):
            curves.append(np.minimum(a[i] * shape + b[j], ceiling))
            weights.append(pair_weights[i, j])
    return np.array(curves), np.array(weights)


def _densities(means: np.ndarray, noise: float | np.ndarray, outlier_rate: float) -> np.ndarray:
    """Return the (..., bin, state) density of observed NDVI, from its (..., 1, state) means."""
    means = means.astype(np.float32)
    ndvi = _BIN_CENTRES.astype(np.float32)[:, None]
    squared_errors = np.minimum(((ndvi - means) / np.float32(noise)) ** 2, 100)
    if_clear = np.exp(-squared_errors / 2) / np.float32(noise * np.sqrt(2 * np.pi))
    # Cloud and shadow lower NDVI. A tenth of the outliers may be anything.
    cloud_limit = np.maximum(means, 0.3)
    if_outlier = 0.9 * (ndvi < cloud_limit) / (cloud_limit - LOWEST_NDVI)
    if_outlier += 0.1 / (BIN_WIDTH * BIN_COUNT)
    densities = ((1 - outlier_rate) * if_clear + outlier_rate * if_outlier).astype(np.float32)
    if_missing = np.ones_like(densities[..., :1, :])
    return np.ascontiguousarray(np.concatenate([densities, if_missing], axis=-2))
