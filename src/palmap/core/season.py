"""The part of each year from which a yearly composite is made."""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from palmap.core.errors import InputError


class Season(NamedTuple):
    """From the `first` to the `last` day, each as 100 * month + day. It may cross the new year."""

    first: int
    last: int

    @classmethod
    def parse(cls, ends: Sequence[str] | None, year_start: int | None = None) -> "Season":
        """Read two months, or two days as MM-DD. Without them it is the whole mapping year."""
        if ends is None:
            return cls(first := 100 * (year_start or 1) + 1, first - 1)
        found = [re.fullmatch(r"(\d\d?)(?:-(\d\d?))?", str(end)) for end in ends]
        try:
            days = [(int(m[1]), int(m[2] or 0)) for m in found if m]
            (first_day, last_day), _ = days, [date(2000, month, day or 1) for month, day in days]
        except ValueError:
            days = []
        if len(days) != len(ends) or not days:
            raise InputError(
                f"season={list(ends)} must be two months or two days, as [3,4] or [11-15,02-28]."
            )
        return cls(
            100 * first_day[0] + (first_day[1] or 1), 100 * last_day[0] + (last_day[1] or 31)
        )

    def years(self, dates: np.ndarray) -> np.ndarray:
        """Return the year in which each date's season starts, or 0 if it is in none."""
        months = dates.astype("datetime64[M]")
        year, month = np.divmod(months.astype(np.int64), 12)
        day = 100 * (month + 1) + (dates - months).astype(np.int64) + 1
        after, before = day >= self.first, day <= self.last
        inside = after & before if self.first <= self.last else after | before
        return np.where(inside, year + 1970 - ~after, 0)
