"""The date of each layer of a stack: from a side file, its description, or a name."""

import logging
import re
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from palmap.core.calendar import year_and_day
from palmap.core.errors import InputError
from palmap.data.bands import role_in_name, slug
from palmap.data.dates import date_in_name, parse_dates, period_in_name
from palmap.data.paths import existing_file
from palmap.data.rasters.files import ProductFile
from palmap.data.settings import DataSettings
from palmap.data.tables.columns import find_header
from palmap.data.text import read_text, table_kind

log = logging.getLogger(__name__)


class DateList(NamedTuple):
    """A side file's dates in band order, and the file that each is for, if it says."""

    source: object
    dates: np.ndarray
    files: np.ndarray | None = None


class LayerDates(NamedTuple):
    """A file's dates.

    Attributes:
        names: The layers' descriptions, less their dates.
        one_image: The file's layers are the bands of one date.
        rough: Only a year or a month was found, which a map of labels has too.
    """

    dates: np.ndarray | None
    names: list[str]
    one_image: bool = False
    rough: bool = False

    def by_layer(self) -> list[np.datetime64 | None]:
        return [None] * len(self.names) if self.dates is None else list(self.dates)


class Undated(InputError):
    """A file's layers have no dates."""


class LayerDateFinder:
    """Dates the files of one input."""

    def __init__(self, settings: DataSettings, undated: bool = False) -> None:
        self._undated = undated
        self._settings, self._year_start = settings, settings.year_start or 1
        self._beside = cache(self._list_beside)
        self._given = None
        if settings.dates and re.fullmatch(r"\d{4}-\d\d-\d\d", settings.dates):
            self._given = DateList("data.dates", parse_dates([settings.dates], None, _key))
        elif settings.dates:
            path = existing_file(settings.dates, "data.dates")
            self._given = read_dates(path, settings.day_first)

    def of(self, file: ProductFile, descriptions: tuple[str, ...]) -> LayerDates:
        count, stem = len(descriptions), file.path.stem
        described = [date_in_name(text) for text in descriptions]
        names, per_date = self._renamed(file, [rest for _, rest in described])
        # "ndvi_2018-01-01.tif" with many unnamed layers is a series that starts on that date.
        is_image = count == 1 or len(set(map(slug, names))) == count or not role_in_name(stem)

        def single(date: object, rough: bool = False) -> LayerDates:
            return LayerDates(np.full(count, date, dtype="datetime64[D]"), names, True, rough)

        def listed(side: DateList | None) -> LayerDates | None:
            dates = side and self._listed_for(file, side, count // per_date, is_image)
            if dates is None:
                return None
            return (
                single(dates[0]) if len(dates) == 1 else LayerDates(dates.repeat(per_date), names)
            )

        if all(date for date, _ in described):
            own = np.array([date for date, _ in described], dtype="datetime64[D]")
            given = listed(self._given)
            return given if given and not given.one_image else LayerDates(own, names)
        if found := listed(self._given):
            return found
        if (date := date_in_name(stem)[0]) and is_image:
            return single(date)
        side = self._given or self._beside(file.path.parent)
        if found := listed(side):
            return found
        named_bands = count == 1 or (is_image and all(names))
        periods = [period_in_name(text, self._year_start) for text in descriptions]
        if all(start for start, _ in periods):
            starts = np.array([start for start, _ in periods], dtype="datetime64[D]")
            return LayerDates(
                starts, self._renamed(file, [rest for _, rest in periods])[0], False, True
            )
        if named_bands and (date := date_in_name(file.path.parent.name)[0]):
            return single(date)
        if named_bands and (date := period_in_name(stem, self._year_start)[0]):
            return single(date, rough=True)
        if side:
            raise InputError(
                f"{file} has {count} bands, but {side.source} lists {len(side.dates)} dates. Give "
                "one date for each band, or a `file` column; or move it away if it is not imagery."
            )
        if self._undated and is_image:
            return LayerDates(None, names, one_image=True)
        raise Undated(
            f"{file} has no dates in its name or band descriptions. Give a file with one date "
            "for each band as data.dates=FILE, or the date of one image as data.dates=YYYY-MM-DD."
        )

    def _renamed(self, file: ProductFile, names: list[str]) -> tuple[list[str], int]:
        """Return the layers' names under `data.band_names`, and how many of them a date has."""
        given = self._settings.band_names
        if not given or (len(names) == 1 and len(given) > 1):  # a mask beside the images
            return names, 1
        if len(names) % len(given):
            raise InputError(
                f"{file} has {len(names)} bands, but data.band_names has {len(given)} names. "
                "Give a name for each band of a date."
            )
        return list(given) * (len(names) // len(given)), len(given)

    def _listed_for(
        self, file: ProductFile, side: DateList, count: int, is_image: bool
    ) -> np.ndarray | None:
        dates = side.dates
        if side.files is not None:
            names = {file.path.name, file.path.stem}
            own = np.array(
                [name in names or file.where.endswith(f"/{name}") for name in side.files]
            )
            dates = dates[own] if own.any() else dates[:0]
        if len(dates) == count or (len(dates) == 1 and is_image):
            return dates
        # A file a year takes that year's dates.
        if year := re.search(r"(?<!\d)(?:19|20)\d\d(?!\d)", file.path.stem):
            for month in (self._year_start, 1):
                own = year_and_day(dates, month)[0] == int(year[0])
                if own.sum() == count:
                    return np.asarray(dates[own])
        return None

    def _list_beside(self, folder: PurePosixPath) -> DateList | None:
        """Read the one file in a folder that is called `dates` or `timeline`, if there is one."""
        found = [
            path
            for path in (Path(folder).iterdir() if Path(folder).is_dir() else ())
            if {"dates", "timeline"} & set(slug(path.stem).split("_"))
            and path.suffix.lower() in ("", ".txt", ".csv", ".tsv", ".xlsx")
            and path.is_file()
            and not path.name.startswith((".", "~"))
        ]
        if len(found) != 1:
            return None
        log.info("Reading dates from %s", found[0])
        return read_dates(found[0], self._settings.day_first)


def read_dates(path: Path, day_first: bool | None) -> DateList:
    """Read a date a line, or a table with a `date` column and perhaps `band` and `file`."""
    text = read_text(path) if table_kind(path) == "text" else None
    if text is None or find_header(text, ("date",)):
        from palmap.data.tables.table import read_table  # pandas is slow to import

        table = read_table(path, ("date",), day_first)
        dates = table.dates("date")
        table.require_filled("date", np.isnat(dates))
        order = np.arange(len(dates))
        if "band" in table and table.holds_numbers("band"):
            numbers = table.numbers("band")
            table.require_filled("band", np.isnan(numbers))
            order = np.argsort(numbers, kind="stable")
        files = table.text("file")[order] if "file" in table else None
        return DateList(path, dates[order], files)
    lines = {n: line.strip(" \t\xa0,;\"'") for n, line in enumerate(text.split("\n"), 1)}
    rows = [n for n, line in lines.items() if line and not line.startswith("#")]
    while rows and not re.search(r"\d.*\d.*\d", lines[rows[0]]):  # a title or a column name
        del rows[0]
    if not rows:
        raise InputError(f"data.dates: {path} holds no dates. Write one a line, as YYYY-MM-DD.")
    dates = parse_dates([lines[n] for n in rows], day_first, lambda i: f"{path}, row {rows[i]}")
    return DateList(path, dates)


def _key(_: int) -> str:
    return "data.dates"
