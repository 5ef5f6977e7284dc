"""Dates stands by either method, each species with its own growth."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from palmap.core.errors import InputError
from palmap.data.bands import MAX_PHYSICAL_VALUE
from palmap.methods.age.growth_curves import (
    LEAST_YEARS,
    Tables,
    fit_curves,
    likeliest_starts,
    published_starts,
)
from palmap.methods.age.likelihood import Rates, tables_of
from palmap.methods.age.settings import GrowthSettings, Ranges

STATUSES = "no stand found", "planted", "replanted", "older than the record"
NONE, PLANTED, REPLANTED, OLDER = range(4)
YEARS = "planting_year", "earliest_year", "latest_year", "previous_year"
FIGURES = "probability", "a", "b", "r2"


@dataclass(frozen=True)
class Dating:
    """A method, ready to run.

    Attributes:
        ranges, rates: Those of each species. The published rule has no rates.
        masked: A map says that every pixel with a species is a plantation.
    """

    years: Sequence[int]
    growth: GrowthSettings
    ranges: Sequence[Ranges]
    rates: Sequence[Rates] = ()
    masked: bool = False

    @cached_property
    def _tables(self) -> list[Tables]:
        return list(map(tables_of, self.ranges, self.rates))

    def __call__(self, ndvi: np.ndarray, species: np.ndarray) -> dict[str, np.ndarray]:
        """Date (year, pixel) values. A species past the known ones is outside the mask.

        Returns:
            status, an index of STATUSES, or -1 with too few years; age, and the YEARS, 0 where
            there is none; and the FIGURES, NaN there.
        """
        series, count = np.ascontiguousarray(ndvi.T), ndvi.shape[1]
        usable = (~np.isnan(ndvi)).sum(axis=0) >= LEAST_YEARS
        starts, chance = np.full((len(YEARS), count), -1), np.full(count, np.nan, np.float32)
        for index, ranges in enumerate(self.ranges):
            own = np.flatnonzero(usable & (species == index))
            if self.rates:
                start, chance[own], *others, _ = likeliest_starts(
                    series[own], self._tables[index], self.growth.min_probability
                )
                starts[:, own] = np.where(start < 0, -1, [start, *others])
            else:
                limits = np.array([self.growth.bare, *ranges.a, *ranges.b, self.growth.spread])
                starts[0, own] = published_starts(series[own], limits)
        years = np.append(self.years, 0)[starts]
        status = np.select(
            [~usable, starts[-1] >= 0, starts[0] >= 0, self.masked & (species < len(self.ranges))],
            [-1, REPLANTED, PLANTED, OLDER],
            NONE,
        )
        fits = fit_curves(series, starts[0], robust=bool(self.rates))[:3]
        age = np.where(starts[0] < 0, 0, len(self.years) - starts[0])
        named = dict(zip((*YEARS, *FIGURES), (*years, chance, *fits), strict=True))
        return {"status": status, "age": age} | named


def require_ndvi(ndvi: np.ndarray, source: object) -> None:
    """Refuse a sample of (year, pixel) values that is not NDVI, or has too few years."""
    seen = ~np.isnan(ndvi)
    if (most := int(seen.sum(axis=0).max(initial=0))) < LEAST_YEARS:
        raise InputError(
            f"{source} has at most {most} usable years at any pixel, and a stand's age takes "
            f"{LEAST_YEARS}. Add years, or widen the season."
        )
    require_scale(ndvi, source)


def require_scale(ndvi: np.ndarray, source: object) -> None:
    values = np.abs(ndvi[~np.isnan(ndvi)])
    if len(values) and (typical := np.percentile(values, 75)) > MAX_PHYSICAL_VALUE:
        raise InputError(
            f"{source} has an NDVI of about {typical:.0f}. Set data.scale to the factor that "
            "brings it within -1 to 1, such as 0.0001."
        )
