"""The two experiments of section 3.2 of Chen and others, on their mean growth curve."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from palmap.methods.age.dating import Dating
from palmap.methods.age.growth_curves import LONGEST_FIT, fit_curves
from palmap.methods.age.likelihood import Rates
from palmap.methods.age.settings import GrowthSettings

_CURVE = 0.23 * np.log(np.arange(1, LONGEST_FIT + 1)) + 0.31
_ERRORS, _LOW_AGES, _LOW = np.arange(5, 31, 5), np.array([2, 4, 6, 8]), 0.2


def with_errors(seed: int) -> pd.DataFrame:
    """Move each year up or down by some percent, in the same direction at every level."""
    signs = np.random.default_rng(seed).permutation(np.arange(LONGEST_FIT) % 2 * 2 - 1)
    series = _CURVE * (1 + np.outer(_ERRORS / 100, signs))
    return _outcome({"error_percent": _ERRORS}, series, np.zeros(len(series)))


def with_false_lows() -> pd.DataFrame:
    """Lower one year to 0.2, and fit from there as if it were the start."""
    series = np.where(np.arange(1, LONGEST_FIT + 1) == _LOW_AGES[:, None], _LOW, _CURVE)
    return _outcome({"low_at_age": _LOW_AGES}, series, _LOW_AGES - 1)


def _outcome(
    case: Mapping[str, np.ndarray], series: np.ndarray, starts: np.ndarray
) -> pd.DataFrame:
    fits = dict(
        zip(("a", "b", "r2", "spread_of_a"), fit_curves(series, starts, False), strict=True)
    )
    paper, species = GrowthSettings(), np.zeros(len(series))
    for method, rates in (("published", []), ("likelihood", [Rates()])):
        dating = Dating(range(1, LONGEST_FIT + 1), paper, [paper.ranges("")], rates)
        fits[f"age_{method}"] = dating(series.T, species)["age"]
    return pd.DataFrame({**case, **fits})
