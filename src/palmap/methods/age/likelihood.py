"""The default method's model of yearly NDVI, and how it learns its own rates from the data."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from palmap.methods.age.growth_curves import BINS, LOWEST, STEP, Tables, likeliest_starts
from palmap.methods.age.settings import Ranges

_AGES = np.arange(1, 13)
_VALUES = LOWEST + STEP * np.arange(BINS)
_MISFIT = 0.02  # between a real stand and the nearest curve here
_CEILINGS = 0.68, 0.76, 0.83, 0.9
# Growth by age, equal at age 10: the paper's, and one that starts more slowly.
_SHAPES = np.log(_AGES), np.log(10) * np.expm1((1 - _AGES) / 5) / np.expm1(-9 / 5)
_OFFSETS = np.linspace(-1.75, 1.75, 6)  # from the middle of a range, in halves of its width
# Land that is no young stand: its mean NDVI, and how much it varies beyond the noise, as crops do.
_LEVELS = [
    (mean, extra)
    for extra, gap in ((0, 0.03), (0.06, 0.06), (0.12, 0.1))
    for mean in np.arange(-0.15, 0.98, gap)
]


class Rates(NamedTuple):
    """The noise of NDVI; and the yearly chance of cloud, of planting, and of any other change."""

    noise: float = 0.03
    outliers: float = 0.05
    planting: float = 0.02
    shifting: float = 0.01


_BOUNDS = Rates(0.005, 0.005, 0.002, 0.001), Rates(0.2, 0.3, 0.1, 0.2)


def tables_of(ranges: Ranges, rates: Rates) -> Tables:
    a, b = (np.mean(ends) + np.ptp(ends) / 2 * _OFFSETS for ends in ranges)
    near = np.exp(-((_OFFSETS / 0.7) ** 2) / 2)  # so that a range holds about 85 %
    pairs = np.argwhere(np.outer(near, near) > 0.01)
    choices = [(i, j, *rest) for i, j in pairs for rest in product(_SHAPES, _CEILINGS)]
    curves = np.array([np.minimum(a[i] * shape + b[j], top) for i, j, shape, top in choices])
    chances = np.array([near[i] * near[j] for i, j, _, _ in choices])
    noise, (means, extras) = np.hypot(rates.noise, _MISFIT), np.array(_LEVELS).T
    levels = 1 / (extras == extras[:, None]).sum(axis=1)
    return Tables(
        _densities(curves.T[:, None], noise, rates.outliers),
        _densities(means[None], np.hypot(noise, extras), rates.outliers),
        (chances / chances.sum()).astype(np.float32),
        (levels / levels.sum()).astype(np.float32),
        rates.planting,
        rates.shifting,
    )


def learn_rates(ndvi: np.ndarray, ranges: Ranges) -> Rates:
    """Return the likeliest rates for (pixel, year) values. With few, they stay near the usual."""
    usual = np.log(Rates())

    def cost(logs: np.ndarray) -> float:
        likelihoods = likeliest_starts(ndvi, tables_of(ranges, Rates(*np.exp(logs))))[-1]
        return float(((logs - usual) ** 2).sum() / 2 - likelihoods.sum(dtype=np.float64))

    options = {
        "initial_simplex": usual + 0.7 * np.eye(len(usual) + 1, len(usual)),
        "xatol": 0.2,
        "fatol": np.inf,
    }
    best = minimize(cost, usual, method="Nelder-Mead", bounds=np.log(_BOUNDS).T, options=options)
    return Rates(*np.exp(best.x).round(4).tolist())


def _densities(expected: np.ndarray, noise: float | np.ndarray, outliers: float) -> np.ndarray:
    """Return (..., bin, state), from (..., 1, state) means."""
    expected, values = expected.astype(np.float32), _VALUES.astype(np.float32)[:, None]
    squares = np.minimum(((values - expected) / np.float32(noise)) ** 2, 100)
    clear = np.exp(-squares / 2) / np.float32(noise * np.sqrt(2 * np.pi))
    # Cloud and shadow lower NDVI. A tenth of the outliers may be anything.
    top = np.maximum(expected, 0.3)
    spoilt = 0.9 * (values < top) / (top - LOWEST) + 0.1 / (STEP * BINS)
    densities = ((1 - outliers) * clear + outliers * spoilt).astype(np.float32)
    missing = np.ones_like(densities[..., :1, :])
    return np.ascontiguousarray(np.concatenate([densities, missing], axis=-2))
