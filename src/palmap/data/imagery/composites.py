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
    """Return the positions of each year's dates. A year without any keeps its place.

    Args:
        dates: Ascending datetime64[D].
        settings: Their `season` says which dates count, and for which year.
        year_start: The month in which a year starts, if there is no season.
        source: What messages call the input.
    """
    years = Season.parse(settings.season, year_start).years(dates)
    if _are_yearly_layers(dates):
        years = dates.astype("datetime64[Y]").astype(np.int64) + 1970
        if settings.season:
            log.info("%s has one layer a year, so the season is not applied", source)
    if not years.any():
        raise InputError(f"{source} has no date in season={settings.season}. Widen the season.")
    all_years = year_range(int(years[years > 0].min()), int(years.max()), source)
    return {year: np.flatnonzero(years == year) for year in all_years}


def _are_yearly_layers(dates: np.ndarray) -> bool:
    """Tell whether all dates are the first of one month, as those of layers named by year are."""
    months = dates.astype("datetime64[M]")
    return bool((dates == months).all()) and len(set(months.astype(int) % 12)) == 1


def composite(values: np.ndarray, rule: str) -> np.ndarray:
    """Return the "median" or the "max" along the first axis, of the values that are not NaN."""
    if len(values) == 0:
        return np.full(values.shape[1:], np.nan, np.float32)
    if len(values) == 1:
        return values[0]
    if rule == "max":
        return np.asarray(np.fmax.reduce(values))
    ascending = np.sort(values, axis=0)  # NaN goes last
    valid_count = (~np.isnan(values)).sum(axis=0, keepdims=True)
    lower_middle = np.take_along_axis(ascending, (valid_count - 1) // 2, 0)[0]
    upper_middle = np.take_along_axis(ascending, valid_count // 2, 0)[0]
    return np.asarray((lower_middle + upper_middle) / 2)
