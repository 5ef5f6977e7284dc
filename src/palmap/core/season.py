"""The part of each year from which a yearly composite is made."""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from palmap.core.errors import InputError

_MONTH_OR_DAY = re.compile(r"(\d\d?)(?:-(\d\d?))?")
_LEAP_YEAR = 2000


class Season(NamedTuple):
    """A span of days that recurs every year, and may cross the new year.

    Attributes:
        first, last: Its first and last day, each as 100 * month + day.
    """

    first: int
    last: int

    @classmethod
    def parse(cls, ends: Sequence[str] | None, year_start: int | None = None) -> "Season":
        """Read two months, or two days as MM-DD. Without them it is the whole mapping year."""
        if ends is None:
            first = 100 * (year_start or 1) + 1
            return cls(first, first - 1)
        try:
            (first_month, first_day), (last_month, last_day) = map(_month_and_day, ends)
        except ValueError:
            raise InputError(
                f"season={list(ends)} must be two months or two days, as [3,4] or [11-15,02-28]."
            ) from None
        return cls(100 * first_month + (first_day or 1), 100 * last_month + (last_day or 31))

    def years(self, dates: np.ndarray) -> np.ndarray:
        """Return the year in which each date's season starts, or 0 if it is in none."""
        months = dates.astype("datetime64[M]")
        years_since_1970, month = np.divmod(months.astype(np.int64), 12)
        day = 100 * (month + 1) + (dates - months).astype(np.int64) + 1
        has_started = day >= self.first
        has_not_ended = day <= self.last
        if self.first <= self.last:
            in_season = has_started & has_not_ended
        else:
            in_season = has_started | has_not_ended
        # A date before the first day is in the season that began the year before.
        return np.where(in_season, years_since_1970 + 1970 - ~has_started, 0)


def _month_and_day(text: object) -> tuple[int, int]:
    """Read MM or MM-DD, with 0 for no day. Raise ValueError if no year has that day."""
    match = _MONTH_OR_DAY.fullmatch(str(text))
    if match is None:
        raise ValueError(text)
    month = int(match[1])
    day = int(match[2] or 0)
    date(_LEAP_YEAR, month, day or 1)
    return month, day
