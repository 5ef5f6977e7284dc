"""Reference stands: two thirds set the ranges of a and b, and the rest judge the result."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from palmap.core.errors import InputError
from palmap.data.labels.point_files import read_points
from palmap.data.paths import existing_file
from palmap.data.settings import DataSettings, ShapeSettings
from palmap.methods.age.growth_curves import LEAST_YEARS, fit_curves
from palmap.methods.age.settings import Ranges

log = logging.getLogger(__name__)

_LEAST_STANDS = 5


def read_references(
    source: ShapeSettings, data: DataSettings, years: Sequence[int]
) -> pd.DataFrame:
    """Return sample_id, longitude, latitude and planting_year, which is 0 for no stand."""
    path = existing_file(str(source.path), "labels.path")
    table, x, y = read_points(path, source, data, ("planting_year", "sample_id"))
    column = table.column(source.column or "planting_year", "labels.column")
    planted = np.nan_to_num(table.numbers(column))
    if (wrong := (planted != 0) & ((planted % 1 > 0) | (planted < 1800) | (planted > 2200))).any():
        raise InputError(
            f"{table.where(int(wrong.argmax()))}: {planted[wrong][0]:g} is not a year. Write it as "
            "2008, or leave it empty where nothing is planted."
        )
    columns = {"sample_id": table.text("sample_id"), "longitude": x, "latitude": y}
    points = pd.DataFrame(columns | {"planting_year": planted.astype(int)})
    beyond = (planted > 0) & ((planted < years[0]) | (planted > years[-1] + 1 - LEAST_YEARS))
    if beyond.any():
        log.info(
            "Leaving out %d reference stands that are older than the record, or under three",
            beyond.sum(),
        )
    return points[~beyond].drop_duplicates().reset_index(drop=True)


def for_calibration(planted: np.ndarray, seed: int) -> np.ndarray:
    """Mark a random two thirds of the stands, and of the other points."""
    lots = pd.Series(np.random.default_rng(seed).random(len(planted)))
    return np.asarray(lots.groupby(planted > 0).rank(pct=True) <= 2 / 3 + 1e-9)


def calibrated(ndvi: np.ndarray, starts: np.ndarray, robust: bool) -> Ranges | None:
    """Return the extremes of the fits to (year, pixel) stands, or None if they are too few."""
    a, b, _, _ = fit_curves(ndvi.T, starts, robust).astype(float)
    if len(a := a[~np.isnan(a)]) < _LEAST_STANDS:
        return None
    ends = [(np.floor(np.nanmin(v) * 1e4) / 1e4, np.ceil(np.nanmax(v) * 1e4) / 1e4) for v in (a, b)]
    return Ranges(*((float(low), float(high)) for low, high in ends))


def validation(true: np.ndarray, found: np.ndarray, last_year: int) -> dict[str, Any]:
    """Score planting years, 0 for none. Age is judged where both show a stand."""
    counts = np.array(
        [[np.sum(((found > 0) == m) & ((true > 0) == t)) for t in (1, 0)] for m in (1, 0)]
    )
    agreed, chance = (
        counts.trace() / len(true),
        counts.sum(axis=0) @ counts.sum(axis=1) / len(true) ** 2,
    )
    both = (true > 0) & (found > 0)
    ages, errors = last_year + 1 - true[both], (true - found)[both]
    by_age = pd.Series(errors).groupby(ages).agg(["size", "mean"])
    spread = ages.var() if len(ages) else 0
    return {
        "points": len(true),
        "matrix": {"rows": "map", "classes": ["planted", "not planted"], "counts": counts.tolist()},
        "overall_accuracy": float(agreed),
        "kappa": float((agreed - chance) / (1 - chance)) if chance < 1 else None,
        "rmse_years": float(np.sqrt(np.mean(errors**2))) if len(errors) else None,
        "r2": float(1 - np.mean(errors**2) / spread) if spread else None,
        "bias_by_age": [
            {"age": int(age), "stands": int(n), "bias_years": bias}
            for age, n, bias in by_age.itertuples()
        ],
    }
