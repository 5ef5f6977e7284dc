"""The likelihood method's inference: a forward filter over each pixel's yearly NDVI.

The hidden state is either a growing stand, with its planting year and its growth curve, or land
at a steady level of NDVI. A stand's start is the index of its planting year in the record.
`likelihood.py` builds the tables of this model. The kernel runs on the CPU only.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from palmap.kernels.threads import run_in_parallel
from palmap.methods.age.ndvi import MIN_YEARS

YEARS_BEFORE_RECORD = 4  # in which a stand may start and still show its growth

# The tables hold NDVI in bins. One more bin, after the last, stands for a missing year.
LOWEST_NDVI = -0.2
BIN_WIDTH = 0.02
BIN_COUNT = 61

_CURVE_SWITCH = np.float32(0.03)  # the yearly probability that a stand moves to another curve
_NEGLIGIBLE = 1e-5  # the probability under which a start is followed no further
_YOUNG_STAND_NDVI = 0.6  # under it, a stand that is first seen at age 3 or more can be dated
_TINY = np.float32(1e-20)  # keeps products clear of denormal numbers, which are slow
_PIXELS_PER_TASK = 256


class LikelihoodTables(NamedTuple):
    """The model of one species' yearly NDVI, tabulated as float32.

    Attributes:
        stand_densities: (age, bin, curve) the density of a growing stand's NDVI. Older stands
            keep that of the last age.
        level_densities: (bin, level) the same for land that is no young stand.
        curve_priors: (curve,) the probability of each curve, when a stand begins.
        level_priors: (level,) the probability of each level, when one begins.
        planting_rate: The yearly probability that a stand begins.
        shifting_rate: The yearly probability that a new level begins.
    """

    stand_densities: np.ndarray
    level_densities: np.ndarray
    curve_priors: np.ndarray
    level_priors: np.ndarray
    planting_rate: float
    shifting_rate: float


class StartEstimates(NamedTuple):
    """When the stand that is there in the last year was planted, as (pixel,) float32 arrays.

    Attributes:
        start: The median of its start, or -1 if no stand is found.
        probability: The probability that there is such a stand.
        earliest, latest: The ends of the 90 % interval of its start.
        previous: The start of the stand before it, or -1.
        log_likelihood: That of the pixel's whole series.
    """

    start: np.ndarray
    probability: np.ndarray
    earliest: np.ndarray
    latest: np.ndarray
    previous: np.ndarray
    log_likelihood: np.ndarray


def likeliest_starts(
    ndvi: np.ndarray, tables: LikelihoodTables, min_probability: float = 0.5
) -> StartEstimates:
    """Estimate when each pixel's stand was planted.

    Args:
        ndvi: (pixel, year) values, NaN in a gap.
        tables: The model of the pixels' species.
        min_probability: The probability above which a stand counts as found.
    """
    ndvi = np.ascontiguousarray(ndvi, np.float32)
    estimates = np.empty((len(ndvi), len(StartEstimates._fields)), np.float32)
    run_in_parallel(
        _filter_pixels, len(ndvi), _PIXELS_PER_TASK, ndvi, tables, min_probability, estimates
    )
    return StartEstimates(*estimates.T)


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _filter_pixels(
    first: int,
    last: int,
    ndvi: np.ndarray,
    tables: LikelihoodTables,
    min_probability: float,
    estimates: np.ndarray,
) -> None:
    """Carry forward the probability of each start and curve, and of each level.

    A cohort is the states that share a start, from `YEARS_BEFORE_RECORD` before the record on.
    Masses are probabilities that are not yet divided by their year's `total`. The loops over the
    states are written out: a call, or a row's view, would take longer than they do.
    """
    stand_densities = tables.stand_densities
    level_densities = tables.level_densities
    curve_priors = tables.curve_priors
    level_priors = tables.level_priors
    no_change_rate = 1 - tables.planting_rate - tables.shifting_rate
    first_level_rate = 1 - (YEARS_BEFORE_RECORD + 1) * tables.planting_rate

    year_count = ndvi.shape[1]
    stand_mass = np.zeros((YEARS_BEFORE_RECORD + year_count, len(curve_priors)), np.float32)
    level_mass = np.zeros_like(level_priors)
    cohort_mass = np.empty(YEARS_BEFORE_RECORD + year_count)
    start_mass = np.empty(year_count)
    is_datable = np.empty(year_count)
    start_by_year = np.empty(year_count, np.int64)  # of the stand that is found in each year

    for pixel in range(first, last):
        _mark_datable_starts(ndvi, pixel, is_datable)
        total = 1.0
        log_likelihood = 0.0
        for year in range(year_count):
            ndvi_bin = _ndvi_bin(ndvi[pixel, year])
            unchanged = np.float32(no_change_rate / total if year else 0)

            inflow = np.float32(tables.shifting_rate if year else first_level_rate)
            subtotal = np.float32(0)
            for k in range(len(level_priors)):
                prior = level_mass[k] * unchanged + level_priors[k] * inflow + _TINY
                level_mass[k] = prior * level_densities[ndvi_bin, k]
                subtotal += level_mass[k]
            total = float(subtotal)

            for cohort in range(YEARS_BEFORE_RECORD + year + 1):
                years_grown = YEARS_BEFORE_RECORD + year - cohort
                same_curve = unchanged * (np.float32(1) - _CURVE_SWITCH)
                if not (years_grown and year):  # the cohort is new, or the record is
                    same_curve = np.float32(0)
                    inflow = np.float32(tables.planting_rate)
                elif cohort_mass[cohort] * unchanged > _NEGLIGIBLE:
                    inflow = np.float32(unchanged * _CURVE_SWITCH * cohort_mass[cohort])
                else:
                    cohort_mass[cohort] = 0
                    continue
                age_row = np.uint64(min(years_grown, len(stand_densities) - 1))
                subtotal = np.float32(0)
                for k in range(len(curve_priors)):
                    prior = stand_mass[cohort, k] * same_curve + curve_priors[k] * inflow + _TINY
                    mass = prior * stand_densities[age_row, ndvi_bin, k]
                    stand_mass[cohort, k] = mass
                    subtotal += mass
                cohort_mass[cohort] = subtotal
                total = total + float(subtotal)
            log_likelihood += np.log(total)

            # Only stands that started within the record, and are old enough, can be dated.
            dated_mass = start_mass[: max(0, year + 2 - MIN_YEARS)]
            for start in range(len(dated_mass)):
                dated_mass[start] = cohort_mass[YEARS_BEFORE_RECORD + start] * is_datable[start]
            has_stand = dated_mass.sum() > min_probability * total
            start_by_year[year] = _quantile(dated_mass, 0.5) if has_stand else -1

        estimates[pixel, 0] = start_by_year[year_count - 1]
        estimates[pixel, 1] = dated_mass.sum() / total
        estimates[pixel, 2] = _quantile(dated_mass, 0.05)
        estimates[pixel, 3] = _quantile(dated_mass, 0.95)
        estimates[pixel, 4] = _previous_start(start_by_year)
        estimates[pixel, 5] = log_likelihood


@njit(inline="always")
def _ndvi_bin(ndvi: float) -> np.uint64:
    """Return the nearest bin. An unsigned index spares Numba's check for negative ones."""
    return np.uint64(
        BIN_COUNT
        if np.isnan(ndvi)
        else min(max((ndvi - LOWEST_NDVI) / BIN_WIDTH + 0.5, 0), BIN_COUNT - 1)
    )


@njit(cache=True)
def _mark_datable_starts(ndvi: np.ndarray, pixel: int, is_datable: np.ndarray) -> None:
    """Mark the starts whose stand was seen in its first two years, or first seen while young.

    Otherwise any change of level across a gap would pass for a stand that grew up unseen.
    """
    next_observed = -1
    for year in range(ndvi.shape[1] - 1, -1, -1):
        if not np.isnan(ndvi[pixel, year]):
            next_observed = year
        is_datable[year] = next_observed >= 0 and (
            next_observed - year < 2 or ndvi[pixel, next_observed] < _YOUNG_STAND_NDVI
        )


@njit(cache=True)
def _previous_start(start_by_year: np.ndarray) -> int:
    """Return the start of the last stand that was found before the final one began, or -1."""
    for year in range(start_by_year[-1] - 1, -1, -1):
        if start_by_year[year] >= 0:
            return start_by_year[year]
    return -1


@njit(cache=True)
def _quantile(mass: np.ndarray, share: float) -> int:
    """Return the index at which the cumulative mass passes a share of the whole, or -1."""
    remaining = share * mass.sum()
    for index in range(len(mass)):
        remaining -= mass[index]
        if remaining < 0:
            return index
    return -1
