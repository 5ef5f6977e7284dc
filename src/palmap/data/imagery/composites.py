"""One value a year from many dates. Gaps in one image are filled by the others of its season."""

import logging

import numpy as np

from palmap.core.calendar import year_range
from palmap.core.errors import InputError
from palmap.core.season import Season
from palmap.data.settings import CompositeSettings

log = logging.getLogger(__name__)


def times_by_year(
    dates: np.ndarray, settings: CompositeSettings, year_start: int | None, source: object
) -> dict[int, np.ndarray]:
    """Return the positions of each year's dates. A year without any keeps its place."""
    years = Season.parse(settings.season, year_start).years(dates)
    # A layer that is named only after its year is dated on that year's first day.
    if (dates == dates.astype("datetime64[M]")).all() and len(
        set(dates.astype("datetime64[M]").astype(int) % 12)
    ) == 1:
        years = dates.astype("datetime64[Y]").astype(np.int64) + 1970
        if settings.season:
            log.info("%s has one layer a year, so the season is not applied", source)
    if not years.any():
        raise InputError(f"{source} has no date in season={settings.season}. Widen the season.")
    span = year_range(int(years[years > 0].min()), int(years.max()), source)
    return {year: np.flatnonzero(years == year) for year in span}


def composite(values: np.ndarray, rule: str) -> np.ndarray:
    """Take the "median" or the "max" of the valid values along the first axis."""
    if len(values) < 2:
        return values[0] if len(values) else np.full(values.shape[1:], np.nan, np.float32)
    if rule == "max":
        return np.asarray(np.fmax.reduce(values))
    ordered, count = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, 0)[0] for at in ((count - 1) // 2, count // 2))
    return np.asarray((low + high) / 2)
