"""The series table: a row a sample and date, and a column a band."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.calendar import Calendar, choose_year_start, year_and_day, year_range
from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.core.samples import Samples
from palmap.data.bands import AUXILIARY_LAYERS, band_name, role_in_name, sort_bands
from palmap.data.encoding import Encoding
from palmap.data.indices import derivable_indices, source_bands, with_indices
from palmap.data.sensors.quality import flags_for_name
from palmap.data.settings import DataSettings
from palmap.data.tables.table import Table, by_sample_id, read_table

log = logging.getLogger(__name__)

_NOT_BANDS = (
    "sample_id", "longitude", "latitude", "label", "date", "species", "group", "class", "fold",
    "year", "row", "col", "x", "y", "id", "fid", "index", "location_id", "start_date", "end_date",
)  # fmt: skip
_OF_IMAGERY = (
    "band_names", "start", "end", "bbox", "area", "mosaic", "crs", "resolution", "grid",
    "collection", "sign",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """Observations sorted by sample and date.

    Attributes:
        rows: sample_id, date, longitude, latitude, label, species and group.
        values: (row, band) float32 in physical units.
    """

    path: Path
    rows: pd.DataFrame
    values: np.ndarray
    bands: tuple[str, ...]

    @property
    def dates(self) -> np.ndarray:
        return np.asarray(self.rows["date"].to_numpy(), dtype="datetime64[D]")

    @property
    def available_bands(self) -> tuple[str, ...]:
        return (*self.bands, *derivable_indices(self.bands))

    def read(self, bands: Sequence[str]) -> np.ndarray:
        """Return (row, band) values of stored or derived bands."""
        stored = source_bands(bands, self.bands)
        return with_indices(self.values[:, list(map(self.bands.index, stored))], stored, bands)

    def date_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each sample's first and last date."""
        ids = self.rows["sample_id"]
        return self.dates[~ids.duplicated()], self.dates[~ids.duplicated(keep="last")]

    def calendar(self, year_start: int | None, step: int | None = None) -> Calendar:
        month = choose_year_start(*self.date_ranges(), year_start, self.path)
        return Calendar.infer(month, self.dates, step)

    def samples(self, calendar: Calendar, bands: Sequence[str], min_coverage: float) -> Samples:
        """Cut the series into mapping years.

        Every sample keeps its fullest year, and the other years that its dates span well enough.
        """
        first, last = self.date_ranges()
        choose_year_start(first, last, calendar.year_start, self.path)
        years, days = year_and_day(self.dates, calendar.year_start)
        year_range(years.min(), years.max(), self.path)
        rows = self.rows.assign(year=years, sample=pd.factorize(self.rows["sample_id"])[0])
        grouped = rows.groupby(["sample", "year"])
        info = grouped[["sample_id", "longitude", "latitude"]].first()
        for column in ("label", "species", "group"):
            info[column] = self._single_value(rows, column).reindex(info.index, fill_value="")
        sample, year = (info.index.get_level_values(level).to_numpy() for level in (0, 1))
        keep = calendar.coverage(year, first[sample], last[sample]) >= min_coverage
        keep[pd.Series(grouped.size().to_numpy()).groupby(sample).idxmax()] = True

        axis, slot = np.unique(days, return_inverse=True)
        values = np.full((len(axis), len(bands), len(info)), np.nan, dtype=np.float32)
        values[slot, :, grouped.ngroup().to_numpy()] = self.read(bands)
        info = info.reset_index().drop(columns="sample")
        place = info["longitude"].astype(str) + " " + info["latitude"].astype(str)
        place = place.where(info["longitude"].notna(), "sample " + info["sample_id"])
        info["group"] = info["group"].where(info["group"] != "", place)
        return Samples(values, axis, tuple(bands), info).take(keep)

    def _single_value(self, rows: pd.DataFrame, column: str) -> pd.Series:
        filled = rows[rows[column] != ""].drop_duplicates(["sample", "year", column])
        filled = filled.assign(key=filled[column].map(name_key))
        filled = filled.drop_duplicates(["sample", "year", "key"])
        clash = filled[filled.duplicated(["sample", "year"], keep=False)]
        if len(clash):
            one, other = clash.iloc[0], clash.iloc[1]
            raise InputError(
                f'{self.path}: sample {one["sample_id"]} has the {column} "{one[column]}" and also '
                f'"{other[column]}" in {one["year"]}. Give it one a year, or check data.year_start.'
            )
        return filled.set_index(["sample", "year"])[column]


def read_series(path: Path, settings: DataSettings) -> SeriesTable:
    if given := [f"data.{key}" for key in _OF_IMAGERY if getattr(settings, key)]:
        raise InputError(
            f"{path} is a series table, and {format_list(given)} is for imagery alone."
        )
    table = read_table(path, ("sample_id", "date"), settings.day_first)
    columns = _band_columns(table)
    bands = sort_bands(columns)
    longitude, latitude = table.numbers("longitude"), table.numbers("latitude")
    if settings.swap_coordinates:
        longitude, latitude = latitude, longitude
    table.require_degrees(longitude, latitude, np.arange(len(table)))
    rows = pd.DataFrame(
        {name: table.text(name) for name in ("sample_id", "label", "species", "group")}
        | {"date": table.dates("date"), "longitude": longitude, "latitude": latitude}
    )
    table.require_filled("sample_id", (rows["sample_id"] == "").to_numpy())
    table.require_filled("date", rows["date"].isna().to_numpy())
    values = np.stack([table.numbers(columns[band]) for band in bands], axis=1)
    values = (
        Encoding(settings.scale or 1, settings.offset or 0)
        .with_user_nodata(settings)
        .decode(values)
    )
    for column in table.cells.columns:
        if (flags := flags_for_name(column)) and table.holds_numbers(column):
            codes = table.numbers(column)
            masked = ~(flags.clear(codes) | np.isnan(codes))
            values[masked] = np.nan
            log.info("%s: %s masks %d of %d rows", path, column, masked.sum(), len(masked))

    fresh = ~pd.concat([rows, pd.DataFrame(values)], axis=1).duplicated()
    clash = rows[fresh].duplicated(["sample_id", "date"])
    if clash.any():
        i = clash.idxmax()
        raise InputError(
            f"{table.where(i)}: sample {rows['sample_id'][i]} already has other values for "
            f"{rows['date'][i]:%Y-%m-%d}. Keep one row a sample and date."
        )
    order = by_sample_id(rows[fresh], "date")
    return SeriesTable(path, rows.iloc[order].reset_index(drop=True), values[order], bands)


def _band_columns(table: Table) -> dict[str, str]:
    """Return the column of each band."""
    columns: dict[str, str] = {}
    unused = []
    for column in table.cells.columns:
        if column in _NOT_BANDS or (flags_for_name(column) and table.holds_numbers(column)):
            continue
        if role_in_name(column) in AUXILIARY_LAYERS or not table.holds_numbers(column):
            unused.append(column)
        elif (other := columns.setdefault(band_name(column), column)) != column:
            raise InputError(f"{table.path}: {other} and {column} are the same band. Remove one.")
    if not columns:
        raise InputError(
            f"{table.path} has no column of band values. A series table has sample_id, longitude, "
            "latitude, label and date, and then a column of numbers a band."
        )
    if unused:
        log.warning("%s: not used as bands or as masks: %s", table.path, format_list(unused))
    return columns
