"""Points for people to label, in the forms that QGIS, spreadsheets and Collect Earth open."""

from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.errors import InputError
from palmap.data.settings import DataSettings, ShapeSettings
from palmap.data.tables.cells import is_vector_file
from palmap.data.tables.columns import column_names
from palmap.data.tables.table import Table, read_table, write_table

# geopandas is imported where it is needed: a table is read before it would have loaded.
_PLACE = ["longitude", "latitude"]
_EARTH_RADIUS = 6_371_008.8


def read_points(
    path: Path, source: ShapeSettings, data: DataSettings, expected: Collection[str]
) -> tuple[Table, np.ndarray, np.ndarray]:
    """Return a file's cells, and each row's longitude and latitude, or NaN if it has none."""
    if is_vector_file(path) or source.crs:
        from palmap.data.labels.shapes import read_shapes

        table, shapes = read_shapes(path, data, source, allow_empty=True)
        inner = shapes.representative_point()
        return table, inner.x.to_numpy(), inner.y.to_numpy()
    named = column_names([source.column] if source.column else [])
    table = read_table(path, (), None, (*named, *expected, *_PLACE), source.layer)
    x, y = (table.numbers(name) for name in _PLACE[:: -1 if data.swap_coordinates else 1])
    or_else = f", or {source.key}.crs=EPSG:CODE if they are projected"
    table.require_degrees(x, y, np.arange(len(x)), or_else)
    return table, x, y


def great_circle_metres(longitude: float, latitude: float, points: pd.DataFrame) -> np.ndarray:
    """Return the great-circle distance of each point; NaN where a place is not known."""
    (x, y), (x0, y0) = (
        np.radians(points[_PLACE].to_numpy(float).T),
        np.radians([longitude, latitude]),
    )
    half = np.sin((y - y0) / 2) ** 2 + np.cos(y) * np.cos(y0) * np.sin((x - x0) / 2) ** 2
    return np.asarray(2 * _EARTH_RADIUS * np.arcsin(np.sqrt(half.clip(max=1))))


def write_points(stem: Path, points: pd.DataFrame) -> None:
    """Write rows with longitude and latitude as a CSV file and as a GeoPackage."""
    points = points.round({"longitude": 8, "latitude": 8})
    write_table(stem.with_suffix(".csv"), points)
    import shapely

    places = points[_PLACE].to_numpy(float)
    shapes = np.where(np.isnan(places).any(axis=1), None, shapely.points(places))
    write_shapes(stem.with_suffix(".gpkg"), points, shapes)


def write_shapes(path: Path, rows: pd.DataFrame, shapes: Iterable[object]) -> None:
    import geopandas

    frame = geopandas.GeoDataFrame(rows, geometry=list(shapes), crs=4326)
    # QGIS warns of a newer version than the GDAL under it knows.
    frame.to_file(path, layer=path.stem, index=False, VERSION="1.2")


def write_collect_earth(path: Path, points: pd.DataFrame) -> None:
    """Its reader goes by position, and takes the three columns after the place as numbers."""
    place = {"ID": points["sample_id"], "YCOORD": points["latitude"], "XCOORD": points["longitude"]}
    write_table(path, pd.DataFrame(place).round(8).assign(ELEVATION=0, SLOPE=0, ASPECT=0))


def has_labels(path: Path, column: str) -> bool:
    """Tell whether someone has filled in a column. A file that cannot be read may hold any."""
    if not path.exists():
        return False
    try:
        table, _, _ = read_points(path, ShapeSettings(), DataSettings(), [column])
    except InputError:
        return True
    return column not in table or bool((table.text(column) != "").any())
