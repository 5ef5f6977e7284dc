"""Mapping years, and the days within them at which a model looks."""

import logging
from dataclasses import dataclass

import numpy as np

from palmap.core.errors import InputError
from palmap.core.limits import MAX_YEARS

log = logging.getLogger(__name__)

_REGULAR_STEP = 10


def first_day_of_year(year: int | np.ndarray, year_start: int) -> np.ndarray:
    """Return the date on which each mapping year starts."""
    months = (np.asarray(year, dtype=np.int64) - 1970) * 12 + year_start - 1
    return months.astype("datetime64[M]").astype("datetime64[D]")


def year_and_day(dates: np.ndarray, year_start: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each date's mapping year, named after its start, and the days since that start."""
    years = (dates.astype("datetime64[M]").astype(np.int64) - (year_start - 1)) // 12 + 1970
    return years, (dates - first_day_of_year(years, year_start)).astype(np.int64)


def year_range(first: int, last: int, source: object) -> list[int]:
    """Return every year from `first` to `last`, or refuse a span past the limit."""
    if last - first >= MAX_YEARS:
        raise InputError(
            f"{source} runs from {first} to {last}, and the limit is {MAX_YEARS} years. "
            "Check its dates."
        )
    return list(range(first, last + 1))


@dataclass(frozen=True)
class Calendar:
    """The days of a mapping year onto which every series is interpolated."""

    year_start: int
    days: tuple[int, ...]

    @property
    def step(self) -> int:
        """The usual number of days from one slot to the next."""
        return int(np.median(np.diff(self.days))) if len(self.days) > 1 else 366

    @classmethod
    def infer(cls, year_start: int, dates: np.ndarray, step: int | None = None) -> "Calendar":
        """Find the rhythm of a record, unless a `step` in days is given.

        Composites recur on the same evenly spaced days, give or take a leap day, and those days
        are kept. Other records get a day in every ten, through the season that they span.
        """
        days, counts = np.unique(year_and_day(dates, year_start)[1], return_counts=True)
        runs = np.split(np.arange(len(days)), np.flatnonzero(np.diff(days) > 1) + 1)
        slots = [int(days[run[counts[run].argmax()]]) for run in runs]
        if slots[0] == 0 and slots[-1] == 365:  # one composite, a day earlier in leap years
            del slots[-1]
        if step or max(map(len, runs)) > 2 or len(runs) > 92 or not _evenly_spaced(slots):
            step = step or _REGULAR_STEP
            slots = list(range(int(days[0]) // step * step, int(days[-1]) + 1, step))
        return cls(year_start, tuple(slots))

    def covered_years(self, dates: np.ndarray, min_coverage: float, source: object) -> list[int]:
        """Return the years that a record can be mapped for, with no gaps between them.

        A year at either end of the record is left out when the record starts so late, or ends
        so early, that it spans less than `min_coverage` of the calendar's days.
        """
        first, last = dates.min(), dates.max()
        ends, _ = year_and_day(np.array([first, last]), self.year_start)
        years = np.array(year_range(int(ends[0]), int(ends[1]), source))
        return years[self.coverage(years, first, last) >= min_coverage].tolist()

    def coverage(self, years: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Return the share of each year's days between the `first` and `last` date of a record."""
        days, slack = np.array(self.days), self.step // 2
        slots = first_day_of_year(years, self.year_start)[:, None] + days
        first, last = np.reshape(first, (-1, 1)), np.reshape(last, (-1, 1))
        return ((slots >= first - slack) & (slots <= last + slack)).mean(axis=1)


def _evenly_spaced(days: list[int]) -> bool:
    """Allow for months, for the short composite that ends a year, and for a few that are lost."""
    gaps = np.diff(days)
    usual = np.median(gaps) if len(gaps) else 0
    return bool((np.abs(gaps - usual) > 1 + usual / 5).sum() <= max(2, len(gaps) / 5))


def choose_year_start(
    first: np.ndarray, last: np.ndarray, given: int | None, source: object
) -> int:
    """Return the month in which mapping years start, for samples that run `first` to `last`.

    Unless it is `given`, it is January; or the samples' own first month, where most of them last
    a year or less and January would cut them in two.
    """
    if not _mostly_cut(first, last, given or 1):
        return given or 1
    month = int(np.bincount(first.astype("datetime64[M]").astype(np.int64) % 12).argmax()) + 1
    if given is None:
        log.info("The samples' years start in month %d; using data.year_start=%d", month, month)
        return month
    raise InputError(
        f"{source}: most samples run for a year from month {month}, so mapping years that start "
        f"in month {given} would cut them in two. Train with data.year_start={month}."
    )


def _mostly_cut(first: np.ndarray, last: np.ndarray, year_start: int) -> bool:
    span = (last - first).astype(np.int64)
    years, _ = year_and_day(first, year_start)
    before = (first_day_of_year(years + 1, year_start) - first).astype(np.int64)
    cut = (span <= 366) & (np.minimum(before, span - before) > span / 6)
    return bool(cut.sum() > len(cut) / 2)
