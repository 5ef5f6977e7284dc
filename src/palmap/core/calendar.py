"""Mapping years, and the days within them at which a model looks."""

import logging
from dataclasses import dataclass

import numpy as np

from palmap.core.errors import InputError
from palmap.core.limits import MAX_YEARS

log = logging.getLogger(__name__)

_DEFAULT_STEP_DAYS = 10
_MAX_COMPOSITES = 92  # in a year: one every four days


def first_day_of_year(year: int | np.ndarray, year_start: int) -> np.ndarray:
    """Return the date on which each mapping year starts, if they start in month `year_start`."""
    months = (np.asarray(year, dtype=np.int64) - 1970) * 12 + year_start - 1
    return months.astype("datetime64[M]").astype("datetime64[D]")


def year_and_day(dates: np.ndarray, year_start: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each date's mapping year, named after its start, and the days since that start."""
    years = (dates.astype("datetime64[M]").astype(np.int64) - (year_start - 1)) // 12 + 1970
    return years, (dates - first_day_of_year(years, year_start)).astype(np.int64)


def year_range(first: int, last: int, source: object) -> list[int]:
    """Return every year of a record, or refuse a span past the limit.

    Args:
        first, last: Both are included.
        source: What the error calls the record.
    """
    if last - first >= MAX_YEARS:
        raise InputError(
            f"{source} runs from {first} to {last}, and the limit is {MAX_YEARS} years. "
            "Check its dates."
        )
    return list(range(first, last + 1))


@dataclass(frozen=True)
class Calendar:
    """The days of a mapping year onto which every series is interpolated.

    Attributes:
        year_start: The month in which a mapping year starts, from 1 to 12.
        days: Ascending, and counted from that start. Each is one slot of a network's input.
    """

    year_start: int
    days: tuple[int, ...]

    @property
    def step(self) -> int:
        """The usual number of days from one slot to the next."""
        return int(np.median(np.diff(self.days))) if len(self.days) > 1 else 366

    @classmethod
    def infer(cls, year_start: int, dates: np.ndarray, step: int | None = None) -> "Calendar":
        """Return the calendar that suits a record.

        Composites recur on the same evenly spaced days, give or take a leap day, and those days
        are kept. Other records get a day in every ten, through the season that they span.

        Args:
            year_start: The month in which a mapping year starts.
            dates: All of the record's, as datetime64[D].
            step: Days between the slots, to use whatever the record's rhythm.
        """
        days, counts = np.unique(year_and_day(dates, year_start)[1], return_counts=True)
        # Leap years move a composite by a day. Of each run of adjacent days, the commonest counts.
        runs = np.split(np.arange(len(days)), np.flatnonzero(np.diff(days) > 1) + 1)
        slots = [int(days[run[counts[run].argmax()]]) for run in runs]
        if slots[0] == 0 and slots[-1] == 365:  # one composite, a day earlier in leap years
            del slots[-1]
        are_composites = (
            max(map(len, runs)) <= 2 and len(runs) <= _MAX_COMPOSITES and _evenly_spaced(slots)
        )
        if step or not are_composites:
            step = step or _DEFAULT_STEP_DAYS
            slots = list(range(int(days[0]) // step * step, int(days[-1]) + 1, step))
        return cls(year_start, tuple(slots))

    def covered_years(self, dates: np.ndarray, min_coverage: float, source: object) -> list[int]:
        """Return the years that a record can be mapped for, with no gaps between them.

        Args:
            dates: All of the record's, as datetime64[D].
            min_coverage: A year at either end is left out if the record starts so late, or ends
                so early, that it spans less than this share of the calendar's days.
            source: What an error calls the record.
        """
        first_date = dates.min()
        last_date = dates.max()
        (first_year, last_year), _ = year_and_day(
            np.array([first_date, last_date]), self.year_start
        )
        years = np.array(year_range(int(first_year), int(last_year), source))
        return years[self.coverage(years, first_date, last_date) >= min_coverage].tolist()

    def coverage(self, years: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Return the share of each year's slots that a record spans, give or take half a step.

        Args:
            years: (year,) mapping years.
            first, last: The record's first and last date: one for all years, or one for each.
        """
        slack = self.step // 2
        slot_dates = first_day_of_year(years, self.year_start)[:, None] + np.array(self.days)
        earliest = np.reshape(first, (-1, 1)) - slack
        latest = np.reshape(last, (-1, 1)) + slack
        return ((slot_dates >= earliest) & (slot_dates <= latest)).mean(axis=1)


def _evenly_spaced(days: list[int]) -> bool:
    """Tell whether days have one spacing, but for months, a year's short end, or a few lost."""
    gaps = np.diff(days)
    median_gap = np.median(gaps) if len(gaps) else 0
    is_irregular = np.abs(gaps - median_gap) > 1 + median_gap / 5
    return bool(is_irregular.sum() <= max(2, len(gaps) / 5))


def choose_year_start(
    first: np.ndarray, last: np.ndarray, year_start: int | None, source: object
) -> int:
    """Return the month in which the mapping years of some samples start.

    By default it is January; or the samples' own first month, where most of them last a year or
    less and January would cut them in two.

    Args:
        first, last: (sample,) the first and last date of each, as datetime64[D].
        year_start: The user's choice, if any. It is refused if it cuts most samples in two.
        source: What that error calls the samples.
    """
    if not _cuts_most_samples(first, last, year_start or 1):
        return year_start or 1
    first_months = first.astype("datetime64[M]").astype(np.int64) % 12
    month = int(np.bincount(first_months).argmax()) + 1
    if year_start is None:
        log.info("The samples' years start in month %d; using data.year_start=%d", month, month)
        return month
    raise InputError(
        f"{source}: most samples run for a year from month {month}, so mapping years that start "
        f"in month {year_start} would cut them in two. Train with data.year_start={month}."
    )


def _cuts_most_samples(first: np.ndarray, last: np.ndarray, year_start: int) -> bool:
    """Tell whether most samples last up to a year, with over a sixth on each side of its start."""
    span_days = (last - first).astype(np.int64)
    years, _ = year_and_day(first, year_start)
    days_before_cut = (first_day_of_year(years + 1, year_start) - first).astype(np.int64)
    shorter_side = np.minimum(days_before_cut, span_days - days_before_cut)
    is_cut = (span_days <= 366) & (shorter_side > span_days / 6)
    return bool(is_cut.sum() > len(is_cut) / 2)
