"""Labelled points and polygons, and the pixels and years that they stand for."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely

from palmap.core.calendar import first_day_of_year
from palmap.core.cube import Cube
from palmap.core.errors import InputError, format_list
from palmap.core.grid import Grid
from palmap.core.limits import MAX_LABEL_PIXELS
from palmap.data.labels.shapes import read_shapes
from palmap.data.rasters.footprints import pixels_on_grids
from palmap.data.settings import DataSettings, LabelSettings
from palmap.data.tables.table import Table, by_sample_id

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class LabelledShapes:
    """Labelled shapes.

    Attributes:
        rows: sample_id, label, species, group, and the `first` and `last` day on which the label
            holds (NaT if open), or else the mapping `year` (NaN if not given).
        shapes: In WGS 84.
    """

    path: Path
    rows: pd.DataFrame
    shapes: geopandas.GeoSeries

    def closed_periods(self) -> tuple[np.ndarray, np.ndarray]:
        dated = self.rows[["first", "last"]].dropna()
        return _days(dated["first"]), _days(dated["last"])

    def pixels(self, cubes: Sequence[Cube], year_start: int) -> pd.DataFrame:
        """Return a row for each point, and for each pixel whose centre is inside a polygon.

        It adds tile, row, col, longitude and latitude, and gives every row `first` and `last`.
        """
        parts = []
        for tile, cube in enumerate(cubes):
            own = self._pixels_of(cube.grid).assign(tile=tile)
            # Where tiles overlap, a polygon's ground counts in the first.
            earlier = [other.grid for other in cubes[:tile]]
            again = pixels_on_grids(
                earlier, cube.grid, own["row"].to_numpy(), own["col"].to_numpy()
            )
            parts.append(own[~(again & own["polygon"].to_numpy())])
        found = pd.concat(parts)
        # A polygon counts in every tile. It falls back to a point only if none gave it a pixel.
        covering = found["place"][found["polygon"]]
        found = found[
            found["polygon"] | ~(found["place"].isin(covering) | found["place"].duplicated())
        ]
        outside = self.rows["sample_id"].drop(found["place"].unique())
        if found.empty:
            west, south, east, north = self.shapes.total_bounds
            inner = self.shapes.representative_point()
            swapped = (cube.grid.locate(inner.y.to_numpy(), inner.x.to_numpy()) for cube in cubes)
            remedy = (
                "With longitude and latitude swapped they would: change data.swap_coordinates."
                if any((rows >= 0).any() for rows, _ in swapped)
                else "Check labels.crs, and that the files belong together."
            )
            raise InputError(
                f"{self.path}: none of its {len(self.rows)} labels lies on the imagery. They span "
                f"longitude {west:g} to {east:g} and latitude {south:g} to {north:g}. {remedy}"
            )
        if len(outside):
            log.warning(
                "%d labels lie off the imagery: samples %s", len(outside), format_list(outside)
            )
        pixels = found.sort_values("place", kind="stable").join(self.rows, on="place")
        pixels = pixels.reset_index(drop=True)
        spot = pixels["tile"].astype(str).str.cat(pixels[["row", "col"]].astype(str), sep=":")
        fallback = spot.mask(pixels["polygon"], "polygon " + pixels["sample_id"])
        pixels["group"] = pixels["group"].mask(pixels["group"] == "", fallback)
        number = (pixels.groupby("place").cumcount() + 1).astype(str)
        pixels.loc[pixels["polygon"], "sample_id"] += "-" + number

        yearly, year = pixels["year"].notna(), pixels["year"].fillna(0).to_numpy()
        bounds = {
            "first": (first_day_of_year(year, year_start), np.datetime64("1000-01-01")),
            "last": (first_day_of_year(year + 1, year_start) - 1, np.datetime64("3000-01-01")),
        }
        for column, (of_year, unbounded) in bounds.items():
            days = _days(pixels[column])
            pixels[column] = np.where(np.isnat(days), np.where(yearly, of_year, unbounded), days)
        return pixels.drop(columns=["place", "year"])

    def _pixels_of(self, grid: Grid) -> pd.DataFrame:
        inner = self.shapes.representative_point()
        longitude, latitude = inner.x.to_numpy(), inner.y.to_numpy()
        row, col = grid.locate(longitude, latitude)
        points = pd.DataFrame(
            {"row": row, "col": col, "longitude": longitude, "latitude": latitude}
        )
        parts = []
        areas = self.shapes[shapely.get_dimensions(self.shapes.to_numpy()) == 2]
        areas = areas.to_crs(grid.crs.to_wkt())
        areas = areas[np.isfinite(areas.bounds).all(axis=1)].clip_by_rect(*grid.bounds)
        if shapely.area(areas.to_numpy()).sum() > MAX_LABEL_PIXELS * abs(
            grid.transform.determinant
        ):
            raise InputError(
                f"{self.path}: its polygons cover more than {MAX_LABEL_PIXELS:,} pixels of a tile, "
                "which is the limit. Give fewer, or give them as a class raster."
            )
        for place, shape in areas[~areas.is_empty].items():
            row, col = _covered(shape, grid)
            if len(row):  # a polygon between pixel centres counts as a point
                longitude, latitude = grid.centres(row, col)
                columns = {"row": row, "col": col, "longitude": longitude, "latitude": latitude}
                parts.append(pd.DataFrame(columns, index=np.full(len(row), place)))
        points = points.drop([part.index[0] for part in parts]).query("row >= 0")
        frames = [points.assign(polygon=False), *(part.assign(polygon=True) for part in parts)]
        return pd.concat(frames).rename_axis("place").reset_index()


def read_labelled_shapes(path: Path, data: DataSettings, labels: LabelSettings) -> LabelledShapes:
    """Read a table with coordinates, or a vector file, in any coordinate system."""
    table, shapes = read_shapes(path, data, labels)
    rows = pd.DataFrame({name: table.text(name) for name in ("sample_id", "species", "group")})
    rows.insert(1, "label", table.text(_label_column(table, labels.column)))
    if "sample_id" not in table:
        rows["sample_id"] = (rows.index + 1).astype(str)
    table.require_filled("sample_id", (rows["sample_id"] == "").to_numpy())
    if rows["sample_id"].duplicated().any():
        # One place listed for several periods: each row is a sample, and they stay together.
        rows["group"] = rows["group"].mask(rows["group"] == "", "id " + rows["sample_id"])
        rows["sample_id"] += "-" + (rows.groupby("sample_id").cumcount() + 1).astype(str)

    dated = "date" in table and "start_date" not in table and "end_date" not in table
    columns = ("date", "date") if dated else ("start_date", "end_date")
    first, last = table.dates(*columns).reshape(2, -1)
    if (backwards := last < first).any():
        i = int(backwards.argmax())
        raise InputError(f"{table.where(i)}: the period {first[i]} to {last[i]} runs backwards.")
    start, end = pd.DatetimeIndex(first), pd.DatetimeIndex(last)
    # "1 September to 1 September" means a year, not a year and a day.
    anniversary = (end.month == start.month) & (end.day == start.day) & (last > first)
    year = table.numbers("year")
    if (wrong := (year % 1 > 0) | (year < 1900) | (year > 2200)).any():
        i = int(wrong.argmax())
        raise InputError(f"{table.where(i)}: {year[i]:g} is not a year. Write it as 2018.")
    rows = rows.assign(first=first, last=last - anniversary.astype(int), year=year)
    order = by_sample_id(rows)
    return LabelledShapes(
        path, rows.iloc[order].reset_index(drop=True), shapes.iloc[order].reset_index(drop=True)
    )


def labelled_years(pixels: pd.DataFrame, years: np.ndarray, year_start: int) -> np.ndarray:
    """Tell, as (pixel, year), where a year holds half of the period or the period half a year."""
    first, last = _days(pixels["first"])[:, None], _days(pixels["last"])[:, None] + 1
    starts, ends = first_day_of_year(years, year_start), first_day_of_year(years + 1, year_start)
    overlap = np.minimum(last, ends) - np.maximum(first, starts)
    return np.asarray(2 * overlap >= np.minimum(last - first, ends - starts))


def _days(column: pd.Series) -> np.ndarray:
    return np.asarray(column.to_numpy(), dtype="datetime64[D]")


def _label_column(table: Table, wanted: str | None) -> str:
    if wanted is not None:
        return table.column(wanted, "labels.column")
    if "label" not in table and "name" in table and table.path.suffix.lower() in (".kml", ".kmz"):
        log.info("%s: the placemarks' names are the labels (labels.column)", table.path)
        return "name"
    return "label"


def _covered(shape: shapely.Geometry, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the pixels whose centres are inside a shape."""
    cols, rows = np.nan_to_num(~grid.transform @ np.reshape(shape.bounds, (2, 2)).T)
    ranges = (
        np.arange(np.clip(np.floor(axis.min()), 0, size), np.clip(axis.max(), 0, size), dtype=int)
        for axis, size in ((rows, grid.height), (cols, grid.width))
    )
    all_rows, all_cols = ranges
    found = [np.empty((2, 0), dtype=int)]
    shapely.prepare(shape)
    for top in range(0, len(all_rows), _ROWS_AT_ONCE):
        row, col = np.meshgrid(all_rows[top : top + _ROWS_AT_ONCE], all_cols, indexing="ij")
        inside = shapely.contains_xy(shape, *(grid.transform @ (col + 0.5, row + 0.5)))
        found.append(np.stack([row[inside], col[inside]]))
    row, col = np.concatenate(found, axis=1)
    return row, col
