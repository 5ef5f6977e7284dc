"""Points and polygons with their attributes, from vector files and from tables."""

import io
import logging
import warnings
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from palmap.core.errors import InputError, format_list
from palmap.data.crs import parse_crs
from palmap.data.paths import GEOJSON, KML, VECTOR_SUFFIXES
from palmap.data.settings import DataSettings, ShapeSettings
from palmap.data.tables.cells import as_text, is_vector_file
from palmap.data.tables.table import Table, read_table
from palmap.data.text import read_text

log = logging.getLogger(__name__)

_KML_DISPLAY = ("tessellate", "extrude", "visibility", "altitudeMode", "drawOrder", "icon")


def read_shapes(
    path: Path, data: DataSettings, source: ShapeSettings, allow_empty: bool = False
) -> tuple[Table, geopandas.GeoSeries]:
    """Return a file's attributes, and its shapes in WGS 84."""
    if is_vector_file(path):
        table, shapes = _from_vectors(path, data.day_first, source)
    else:
        table, shapes = _from_table(path, data.day_first, source)
    empty = (shapes.isna() | shapes.is_empty).to_numpy()
    table.require_filled("the geometry", empty & (not allow_empty))
    if data.swap_coordinates:
        shapes = shapes.transform(np.fliplr)
    if source.crs:
        shapes = shapes.set_crs(
            parse_crs(source.crs, f"{source.key}.crs").to_wkt(), allow_override=True
        )
    if shapes.crs is None:
        raise InputError(
            f"{path} has no coordinate system. Restore its .prj file, or set "
            f"{source.key}.crs=EPSG:CODE."
        )
    if shapes.crs.is_geographic:
        points, owners = shapely.get_coordinates(shapes.to_numpy(), return_index=True)
        or_else = f", or {source.key}.crs=EPSG:CODE if they are projected"
        table.require_degrees(points[:, 0], points[:, 1], owners, or_else)
    shapes = shapes.make_valid().to_crs(4326)
    if not (finite := np.isfinite(shapes.bounds.to_numpy()).all(axis=1) | empty).all():
        raise InputError(
            f"{table.where(int(finite.argmin()))}: the coordinates lie outside their coordinate "
            f"system. Check {source.key}.crs and data.swap_coordinates."
        )
    return table, shapes


def _from_table(
    path: Path, day_first: bool | None, source: ShapeSettings
) -> tuple[Table, geopandas.GeoSeries]:
    table = read_table(path, (), day_first, ("longitude", "latitude", "wkt"), source.layer)
    if "wkt" in table and not ("longitude" in table and "latitude" in table):
        text = table.text("wkt")
        with warnings.catch_warnings(action="ignore"):
            shapes = geopandas.GeoSeries(shapely.from_wkt(text, on_invalid="ignore"), crs=4326)
        if (bad := shapes.isna().to_numpy() & (text != "")).any():
            raise InputError(
                f'{table.where(int(bad.argmax()))}: "{text[bad][0][:40]}" is no WKT geometry. '
                "Write it as POINT (113.9 -2.2), or as a closed POLYGON."
            )
        return table, shapes
    table.require("longitude", "latitude")
    x, y = table.numbers("longitude"), table.numbers("latitude")
    table.require_filled("longitude or latitude", np.isnan(x + y))
    return table, geopandas.GeoSeries.from_xy(x, y, crs=4326)


def _from_vectors(
    path: Path, day_first: bool | None, source: ShapeSettings
) -> tuple[Table, geopandas.GeoSeries]:
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            frame = _read_layers(path, source.layer, source.key)
    except (DataSourceError, DataLayerError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{path} cannot be read as points or polygons: it is truncated, damaged or another "
            f"kind of file ({error})."
        ) from error
    if not isinstance(frame, geopandas.GeoDataFrame) or frame.empty:
        raise InputError(f"{path} holds no points or polygons. Check that it is the right file.")
    frame = frame.reset_index(drop=True)
    several = frame.geom_type == "MultiPoint"
    frame = pd.concat([frame[~several], frame[several].explode()]).sort_index(kind="stable")
    cells = as_text(pd.DataFrame(frame.drop(columns=frame.geometry.name)))
    return Table.of(path, cells, day_first), frame.geometry.reset_index(drop=True)


def _read_layers(path: Path, layer: str | None, key: str) -> pd.DataFrame:
    suffix = path.suffix.lower()
    if suffix in GEOJSON:
        return geopandas.read_file(io.BytesIO(read_text(path).encode()))
    if suffix not in VECTOR_SUFFIXES:
        return geopandas.read_parquet(path)
    source = _shapefile_within(path) if suffix == ".zip" else str(path)
    names = [name for name, geometry in pyogrio.list_layers(source) if geometry]
    if layer is not None and layer not in names:
        raise InputError(f"{key}.layer={layer}, but {path} has the layers {format_list(names)}.")
    names = [layer] if layer else names
    if not names:
        return pd.DataFrame()
    if suffix in KML:
        return _read_kml(source, names)
    if names[1:]:
        log.warning(
            "%s: reading the layer %s, and not %s (%s.layer)",
            path,
            names[0],
            format_list(names[1:]),
            key,
        )
    frame = geopandas.read_file(source, layer=names[0])
    if pyogrio.read_info(source, layer=names[0])["driver"] == "ESRI Shapefile":
        frame = frame.apply(lambda c: c.map(_mended) if pd.api.types.is_string_dtype(c) else c)
    return frame


def _read_kml(source: str, folders: list[str]) -> pd.DataFrame:
    """Join the folders of a KML file, each of which is a layer."""
    parts = [geopandas.read_file(source, layer=name).assign(folder=name) for name in folders]
    frame = pd.concat(parts, ignore_index=True)
    # KML has fields of its own, most of them empty. If a schema has an id too, GDAL calls it id2.
    empty = [name for name in frame if name != "geometry" and not as_text(frame[name]).any()]
    ids = [name for name in ("id2", "id") if name in frame and as_text(frame[name]).all()]
    kept = frame.drop(columns=[*empty, "id", "id2", *_KML_DISPLAY], errors="ignore")
    return kept.assign(id=frame[ids[0]]) if ids else kept


def _shapefile_within(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if not Path(name).name.startswith(".")]
    except zipfile.BadZipFile as error:
        raise ValueError(error) from error
    folders = {name.rpartition("/")[0] for name in members if name.lower().endswith(".shp")}
    if len(folders) != 1:
        raise InputError(f"{path} must hold shapefiles, in one folder. Unpack it, and name one.")
    return f"/vsizip/{{{path}}}/{folders.pop()}"


def _mended(text: object) -> object:
    """Undo the reading of UTF-8 as Latin-1, which befalls a shapefile without its .cpg file."""
    try:
        return text.encode("latin-1").decode() if isinstance(text, str) else text
    except UnicodeError:
        return text
