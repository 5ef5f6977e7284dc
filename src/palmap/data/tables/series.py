"""The series table, which has a row for each sample and date, and a column for each band."""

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
from palmap.data.tables.table import Table, read_table, sample_id_order

log = logging.getLogger(__name__)

_NON_BAND_COLUMNS = (
    "sample_id", "longitude", "latitude", "label", "date", "species", "group", "class", "fold",
    "year", "row", "col", "x", "y", "id", "fid", "index", "location_id", "start_date", "end_date",
)  # fmt: skip
_IMAGERY_ONLY_KEYS = (
    "band_names", "start", "end", "bbox", "area", "mosaic", "crs", "resolution", "grid",
    "collection", "sign",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """The observations of a series table, sorted by sample and date.

    Attributes:
        path: The file, for messages.
        rows: Each observation's sample_id, date, longitude, latitude, label, species and group.
        values: (row, band) float32 in physical units; NaN where masked.
        bands: The names of the bands in `values`.
    """

    path: Path
    rows: pd.DataFrame
    values: np.ndarray
    bands: tuple[str, ...]

    @property
    def dates(self) -> np.ndarray:
        """(row,) datetime64[D]."""
        return np.asarray(self.rows["date"].to_numpy(), dtype="datetime64[D]")

    @property
    def available_bands(self) -> tuple[str, ...]:
        """The stored bands, and the indices that can be derived from them."""
        return (*self.bands, *derivable_indices(self.bands))

    def read(self, bands: Sequence[str]) -> np.ndarray:
        """Return the (row, band) values of stored or derived bands."""
        stored_bands = source_bands(bands, self.bands)
        band_indices = [self.bands.index(band) for band in stored_bands]
        return with_indices(self.values[:, band_indices], stored_bands, bands)

    def date_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each sample's first date, and each sample's last date."""
        sample_ids = self.rows["sample_id"]
        first_dates = self.dates[~sample_ids.duplicated()]
        last_dates = self.dates[~sample_ids.duplicated(keep="last")]
        return first_dates, last_dates

    def infer_calendar(self, year_start: int | None, step_days: int | None = None) -> Calendar:
        """Infer the calendar from the dates, and its first month too if `year_start` is None."""
        first_dates, last_dates = self.date_ranges()
        year_start = choose_year_start(first_dates, last_dates, year_start, self.path)
        return Calendar.infer(year_start, self.dates, step_days)

    def cut_into_years(
        self, calendar: Calendar, bands: Sequence[str], min_coverage: float
    ) -> Samples:
        """Cut the series into mapping years.

        Args:
            calendar: The month in which a year starts, and the days that a year should span.
            bands: The stored or derived bands to read.
            min_coverage: The share of the calendar, from 0 to 1, that a sample's dates must span
                for a year to count. Each sample keeps its fullest year in any case.
        """
        first_dates, last_dates = self.date_ranges()
        years, days = year_and_day(self.dates, calendar.year_start)
        # These two refuse a first month that cuts most samples in two, and too many years.
        choose_year_start(first_dates, last_dates, calendar.year_start, self.path)
        year_range(years.min(), years.max(), self.path)

        rows = self.rows.assign(year=years, sample=pd.factorize(self.rows["sample_id"])[0])
        sample_years = rows.groupby(["sample", "year"])
        info = sample_years[["sample_id", "longitude", "latitude"]].first()
        for column in ("label", "species", "group"):
            info[column] = self._text_per_year(rows, column).reindex(info.index, fill_value="")
        info = info.reset_index()
        sample = info.pop("sample").to_numpy()
        info["group"] = _groups_or_locations(info)

        year = info["year"].to_numpy()
        keep = calendar.coverage(year, first_dates[sample], last_dates[sample]) >= min_coverage
        observation_counts = pd.Series(sample_years.size().to_numpy())
        fullest_years = observation_counts.groupby(sample).idxmax()
        keep[fullest_years] = True

        day_axis, day_indices = np.unique(days, return_inverse=True)
        values = np.full((len(day_axis), len(bands), len(info)), np.nan, dtype=np.float32)
        values[day_indices, :, sample_years.ngroup().to_numpy()] = self.read(bands)
        return Samples(values, day_axis, tuple(bands), info).take(keep)

    def _text_per_year(self, rows: pd.DataFrame, column: str) -> pd.Series:
        """Return a column's one entry for each sample and year that has any, and refuse two."""
        entries = rows[rows[column] != ""].drop_duplicates(["sample", "year", column])
        entries = entries.assign(key=entries[column].map(name_key))
        entries = entries.drop_duplicates(["sample", "year", "key"])
        conflicts = entries[entries.duplicated(["sample", "year"], keep=False)]
        if len(conflicts):
            first = conflicts.iloc[0]
            second = conflicts.iloc[1]
            raise InputError(
                f'{self.path}: sample {first["sample_id"]} has the {column} "{first[column]}" and '
                f'also "{second[column]}" in {first["year"]}. Give it one a year, or check '
                "data.year_start."
            )
        return entries.set_index(["sample", "year"])[column]


def read_series(path: Path, settings: DataSettings) -> SeriesTable:
    """Read a series table, with its values in physical units and its quality columns applied."""
    if imagery_keys := [f"data.{key}" for key in _IMAGERY_ONLY_KEYS if getattr(settings, key)]:
        raise InputError(
            f"{path} is a series table, and {format_list(imagery_keys)} is for imagery alone."
        )
    table = read_table(path, ("sample_id", "date"), settings.day_first)
    band_columns = _find_band_columns(table)
    bands = sort_bands(band_columns)
    rows = _read_rows(table, settings.swap_coordinates)

    encoding = Encoding(settings.scale or 1, settings.offset or 0).with_user_nodata(settings)
    values = np.stack([table.numbers(band_columns[band]) for band in bands], axis=1)
    values = encoding.decode(values)
    _apply_quality_columns(table, values)

    order = sample_id_order(_drop_repeated_rows(table, rows, values), "date")
    return SeriesTable(path, rows.iloc[order].reset_index(drop=True), values[order], bands)


def _find_band_columns(table: Table) -> dict[str, str]:
    """Return the column of each band, and warn of the columns that serve nothing."""
    band_columns: dict[str, str] = {}
    unused_columns = []
    for column in table.cells.columns:
        if column in _NON_BAND_COLUMNS or (flags_for_name(column) and table.holds_numbers(column)):
            continue
        if role_in_name(column) in AUXILIARY_LAYERS or not table.holds_numbers(column):
            unused_columns.append(column)
            continue
        first_column = band_columns.setdefault(band_name(column), column)
        if first_column != column:
            raise InputError(
                f"{table.path}: {first_column} and {column} are the same band. Remove one."
            )
    if not band_columns:
        raise InputError(
            f"{table.path} has no column of band values. A series table has sample_id, longitude, "
            "latitude, label and date, and then a column of numbers a band."
        )
    if unused_columns:
        log.warning(
            "%s: not used as bands or as masks: %s", table.path, format_list(unused_columns)
        )
    return band_columns


def _read_rows(table: Table, swap_coordinates: bool) -> pd.DataFrame:
    """Return the columns of `SeriesTable.rows`, in the file's order of rows."""
    longitude = table.numbers("longitude")
    latitude = table.numbers("latitude")
    if swap_coordinates:
        longitude, latitude = latitude, longitude
    table.require_degrees(longitude, latitude, np.arange(len(table)))
    rows = pd.DataFrame(
        {name: table.text(name) for name in ("sample_id", "label", "species", "group")}
        | {"date": table.dates("date"), "longitude": longitude, "latitude": latitude}
    )
    table.require_filled("sample_id", (rows["sample_id"] == "").to_numpy())
    table.require_filled("date", rows["date"].isna().to_numpy())
    return rows


def _apply_quality_columns(table: Table, values: np.ndarray) -> None:
    """Set the (row, band) `values` to NaN in the rows that a column such as SCL masks."""
    for column in table.cells.columns:
        flags = flags_for_name(column)
        if flags and table.holds_numbers(column):
            codes = table.numbers(column)
            masked = ~(flags.is_clear(codes) | np.isnan(codes))
            values[masked] = np.nan
            log.info("%s: %s masks %d of %d rows", table.path, column, masked.sum(), len(masked))


def _drop_repeated_rows(table: Table, rows: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """Return `rows` without exact repeats, and refuse two that differ on one sample and date."""
    is_repeat = pd.concat([rows, pd.DataFrame(values)], axis=1).duplicated()
    distinct_rows = rows[~is_repeat]
    conflicts = distinct_rows.duplicated(["sample_id", "date"])
    if conflicts.any():
        position = conflicts.idxmax()
        raise InputError(
            f"{table.describe_row(position)}: sample {rows['sample_id'][position]} already has "
            f"other values for {rows['date'][position]:%Y-%m-%d}. Keep one row a sample and date."
        )
    return distinct_rows


def _groups_or_locations(info: pd.DataFrame) -> pd.Series:
    """Return each sample's group. Without one it is the coordinates, or else the sample's id."""
    locations = info["longitude"].astype(str) + " " + info["latitude"].astype(str)
    locations = locations.where(info["longitude"].notna(), "sample " + info["sample_id"])
    return info["group"].where(info["group"] != "", locations)
