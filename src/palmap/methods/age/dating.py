"""Dates stands by any of the methods, each species with its own growth model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from palmap.methods.age.canopy_starts import CanopyDating
from palmap.methods.age.forward_filter import LikelihoodTables, likeliest_starts
from palmap.methods.age.growth_curves import fit_curves, published_starts
from palmap.methods.age.likelihood import LikelihoodParameters, tabulate_likelihood
from palmap.methods.age.ndvi import NdviSeries
from palmap.methods.age.settings import CoefficientRanges, GrowthSettings

STATUS_NAMES = "no stand found", "planted", "replanted", "older than the record"
NO_STAND, PLANTED, REPLANTED, OLDER_THAN_RECORD = range(len(STATUS_NAMES))
TOO_FEW_YEARS = -1


class StandAges(NamedTuple):
    """What is known of each pixel's stand, as (pixel,) arrays. The fields are columns of ages.csv.

    Where there is no stand, the age and the years are 0, and the curve is NaN. The published rule
    gives no interval, previous year or probability.

    Attributes:
        planting_year: That of the stand that is there in the last year.
        age: Its age in the last year. A stand is 1 in its planting year.
        status: An index of `STATUS_NAMES`, or `TOO_FEW_YEARS`.
        probability: The probability that there is a stand.
        a, b, r2: Its growth curve, NDVI = a ln(age) + b, and how well that fits.
        earliest_year, latest_year: The 90 % interval of the planting year.
        previous_year: The planting year of the stand before it.
    """

    planting_year: np.ndarray
    age: np.ndarray
    status: np.ndarray
    probability: np.ndarray
    a: np.ndarray
    b: np.ndarray
    r2: np.ndarray
    earliest_year: np.ndarray
    latest_year: np.ndarray
    previous_year: np.ndarray


@dataclass(frozen=True)
class StandAgeModel:
    """A calibrated method, ready to date pixels.

    Attributes:
        years: The years of the record, without a gap.
        growth: The limits that all species share.
        ranges: Each species' ranges of a and b.
        parameters: Each species' parameters of the likelihood of NDVI's curves, if that is used.
        has_plantation_map: A map says that every pixel with a species is a plantation, so one
            without a start is older than the record.
        canopy_dating: The model of histories, if that is used. Without it, and without
            `parameters`, the published rule is.
    """

    years: Sequence[int]
    growth: GrowthSettings
    ranges: Sequence[CoefficientRanges]
    parameters: Sequence[LikelihoodParameters] = ()
    has_plantation_map: bool = False
    canopy_dating: CanopyDating | None = None

    @property
    def uses_likelihood(self) -> bool:
        return bool(self.parameters)

    @property
    def is_probabilistic(self) -> bool:
        """Whether stands get a probability, an interval and the year of the stand before."""
        return self.uses_likelihood or self.canopy_dating is not None

    def date_stands(self, series: NdviSeries) -> StandAges:
        """Date each pixel's stand. Pixels outside the plantation map have none."""
        ndvi = np.ascontiguousarray(series.ndvi.T)
        usable = series.has_enough_years()
        starts, probability = self._find_starts(ndvi, series, usable)
        start, earliest, latest, previous = starts
        is_plantation = self.has_plantation_map & (series.species < len(self.ranges))
        status = np.select(
            [~usable, previous >= 0, start >= 0, is_plantation],
            [TOO_FEW_YEARS, REPLANTED, PLANTED, OLDER_THAN_RECORD],
            NO_STAND,
        )
        curves = fit_curves(ndvi, start, robust=self.is_probabilistic)
        year_at = np.append(self.years, 0)  # a start of -1 gives the year 0
        return StandAges(
            planting_year=year_at[start],
            age=np.where(start < 0, 0, len(self.years) - start),
            status=status,
            probability=probability,
            a=curves.a,
            b=curves.b,
            r2=curves.r2,
            earliest_year=year_at[earliest],
            latest_year=year_at[latest],
            previous_year=year_at[previous],
        )

    def _find_starts(
        self, ndvi: np.ndarray, series: NdviSeries, usable: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (4, pixel) likeliest, earliest, latest and previous start, and a probability.

        A start is an index of `years`, or -1 for none.
        """
        starts = np.full((4, len(ndvi)), -1)
        probability = np.full(len(ndvi), np.nan, np.float32)
        for index, ranges in enumerate(self.ranges):
            pixels = np.flatnonzero(usable & (series.species == index))
            if self.canopy_dating and series.canopy is not None:
                starts[:, pixels], probability[pixels] = self.canopy_dating.find_starts(
                    series.canopy[:, pixels], self.growth.min_probability
                )
            elif self.uses_likelihood:
                tables = self._likelihood_tables[index]
                estimates = likeliest_starts(ndvi[pixels], tables, self.growth.min_probability)
                rows = [estimates.start, estimates.earliest, estimates.latest, estimates.previous]
                starts[:, pixels] = np.where(estimates.start < 0, -1, rows)
                probability[pixels] = estimates.probability
            else:
                limits = np.array([self.growth.bare, *ranges.a, *ranges.b, self.growth.spread])
                starts[0, pixels] = published_starts(ndvi[pixels], limits)
        return starts, probability

    @cached_property
    def _likelihood_tables(self) -> list[LikelihoodTables]:
        return list(map(tabulate_likelihood, self.ranges, self.parameters))
