"""Dates as people, spreadsheets and file names spell them."""

import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from functools import lru_cache

import numpy as np

from palmap.core.errors import InputError

_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_TIME = re.compile(r"[t ,]+\d{1,2}:\d\d.*$")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d\d)")
_YEAR = r"(?<!\d)((?:19|20)\d\d)"
_IN_NAMES = (
    re.compile(_YEAR + r"([-_.]?)(0[1-9]|1[0-2])\2([0-3]\d)(?:T\d{6}Z?|(?!\d))"),
    re.compile(r"(?:(?<![a-z])a|doy)" + _YEAR + r"([0-3]\d\d)(?:0{6})?(?!\d)", re.IGNORECASE),
    re.compile(r"L[COTE]\d{7}((?:19|20)\d\d)([0-3]\d\d)[A-Z]{2}\w\d\d"),  # a Landsat scene's id
    re.compile(_YEAR + r"(?:[-_]?doy_?|_)?([0-3]\d\d)(?:T\d{6}|(?![\da-z]))", re.IGNORECASE),
)
_SPREADSHEET_EPOCH = date(1899, 12, 30)


def from_day_of_year(year: int, day: int) -> date:
    found = date(year, 1, 1) + timedelta(day - 1)
    if found.year != year:
        raise ValueError(f"{year} has no day {day}")
    return found


@lru_cache(maxsize=2**14)
def date_in_name(name: str) -> tuple[date | None, str]:
    """Return the first date in a file or band name, and the name without it."""
    for pattern in _IN_NAMES:
        for match in pattern.finditer(name):
            numbers = [int(group) for group in match.groups() if group.isdigit()]
            try:
                found = date(*numbers) if len(numbers) == 3 else from_day_of_year(*numbers)
            except ValueError:
                continue
            return found, f"{name[: match.start()]} {name[match.end() :]}"
    return None, name


def period_in_name(name: str, year_start: int) -> tuple[date | None, str]:
    """Return the first day of the month or mapping year in a name, and the name without it."""
    match = re.search(_YEAR + r"(?:[-_.]?(0[1-9]|1[0-2]))?(?![\da-z])", name, re.IGNORECASE)
    if match is None:
        return None, name
    first = date(int(match[1]), int(match[2] or year_start), 1)
    return first, f"{name[: match.start()]} {name[match.end() :]}"


def parse_period(start: str | None, end: str | None, day_first: bool | None) -> np.ndarray:
    """Return the first and last day that `data.start` and `data.end` allow. Each may be a year."""
    texts = [start or "1000", end or "3000"]
    for i, day in enumerate(("01-01", "12-31")):
        texts[i] += f"-{day}" if re.fullmatch(r"\d{4}", texts[i]) else ""
    period = parse_dates(texts, day_first, ("data.start", "data.end").__getitem__)
    if not period[0] <= period[1]:
        raise InputError(f"data.start={start} is after data.end={end}.")
    return period


def years_in_name(name: str) -> list[int]:
    return [int(year) for year in re.findall(_YEAR + r"(?!\d)", name)]


def parse_dates(
    texts: Sequence[str] | np.ndarray, day_first: bool | None, where: Callable[[int], str]
) -> np.ndarray:
    """Return datetime64[D] for a column of text, with NaT for empty cells.

    Args:
        day_first: How to read 03/04/2018. If None, the column's other dates must settle it.
        where: Names the file and row of a position in `texts`, for errors.
    """
    distinct, first, inverse = np.unique(
        np.asarray(texts, dtype=str), return_index=True, return_inverse=True
    )
    cleaned = [_TIME.sub("", text.strip().lower()) for text in distinct]
    if day_first is None:
        pairs = {
            i: (int(match[1]), int(match[2]))
            for i, text in enumerate(cleaned)
            if (match := _YEAR_LAST.fullmatch(text))
        }
        day_first = any(a > 12 for a, _ in pairs.values())
        unclear = [i for i, (a, b) in pairs.items() if a != b]
        if unclear and not day_first and not any(b > 12 for _, b in pairs.values()):
            i = min(unclear, key=first.__getitem__)
            raise InputError(
                f'{where(first[i])}: "{distinct[i]}" may have the day or the month first, and no '
                "other date settles it. Set data.day_first=true or data.day_first=false."
            )
    parsed = np.full(len(distinct), "NaT", dtype="datetime64[D]")
    for i in np.argsort(first):
        try:
            if cleaned[i]:
                parsed[i] = _parse(cleaned[i], day_first)
        except (ValueError, OverflowError):
            raise InputError(
                f'{where(first[i])}: "{distinct[i]}" is not a date. Write it as YYYY-MM-DD.'
            ) from None
    return parsed[inverse]


def _parse(text: str, day_first: bool) -> date:
    if match := re.fullmatch(r"x?(\d{4})[-/._ ](\d{1,2})[-/._ ](\d{1,2})", text) or re.fullmatch(
        r"(\d{4})(\d\d)(\d\d)(?:t\d{6}z?)?", text
    ):
        return date(*map(int, match.groups()))
    if match := re.fullmatch(r"(?:a|doy)?(\d{4})-?(\d{3})", text):
        return from_day_of_year(int(match[1]), int(match[2]))
    if match := re.fullmatch(r"([2-6]\d{4})(?:[.,]\d+)?", text):
        return _SPREADSHEET_EPOCH + timedelta(int(match[1]))
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[2]) if day_first else (match[2], match[1])
        return date(_full_year(match[3]), int(month), int(day))
    words, numbers = re.findall(r"[a-z]{3,}", text), re.findall(r"\d+", text)
    (named,) = [m for m, name in enumerate(_MONTHS, 1) if any(map(name.startswith, words))]
    day, year = numbers[::-1] if numbers and len(numbers[0]) == 4 else numbers
    return date(_full_year(year), named, int(day))


def _full_year(digits: str) -> int:
    # No satellite record that palmap reads is older than 1970.
    return int(digits) + (0 if len(digits) > 2 else 1900 if int(digits) >= 70 else 2000)
