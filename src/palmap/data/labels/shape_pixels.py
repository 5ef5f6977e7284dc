"""Finds the pixels of the imagery under points and polygons."""

from collections.abc import Sequence
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.core.limits import MAX_LABEL_PIXELS
from palmap.data.rasters.footprints import pixels_on_grids

_ROWS_PER_STRIP = 256


def pixels_under_shapes(
    shapes: geopandas.GeoSeries, grids: Sequence[Grid], path: Path
) -> pd.DataFrame:
    """List the pixel under each point, and the pixels whose centres lie inside each polygon.

    A polygon that holds no pixel's centre counts as a point. Where tiles overlap, the ground
    counts in the first.

    Args:
        shapes: Points and polygons in WGS 84, numbered from 0.
        grids: The grid of each tile.
        path: The shapes' file, for messages.

    Returns:
        A row for each pixel, in the order of the shapes: shape_index, row, col, longitude,
        latitude, polygon (false for what counts as a point) and tile. A shape off the grids has
        no row.
    """
    tile_pixels = []
    for tile, grid in enumerate(grids):
        pixels = _pixels_in_tile(shapes, grid, path).assign(tile=tile)
        in_earlier_tile = pixels_on_grids(
            grids[:tile], grid, pixels["row"].to_numpy(), pixels["col"].to_numpy()
        )
        tile_pixels.append(pixels[~(in_earlier_tile & pixels["polygon"].to_numpy())])
    pixels = pd.concat(tile_pixels)

    # A polygon counts in every tile. It falls back to a point only if none gave it a pixel.
    shape_indices = pixels["shape_index"]
    has_polygon_pixels = shape_indices.isin(shape_indices[pixels["polygon"]])
    is_needed_point = ~(has_polygon_pixels | shape_indices.duplicated())
    return pixels[pixels["polygon"] | is_needed_point].sort_values("shape_index", kind="stable")


def _pixels_in_tile(shapes: geopandas.GeoSeries, grid: Grid, path: Path) -> pd.DataFrame:
    polygon_pixels = {}
    for shape_index, polygon in _clip_polygons(shapes, grid, path).items():
        rows, cols = _pixels_inside(polygon, grid)
        if len(rows):
            longitude, latitude = grid.centres(rows, cols)
            polygon_pixels[shape_index] = pd.DataFrame(
                {"row": rows, "col": cols, "longitude": longitude, "latitude": latitude},
                index=np.full(len(rows), shape_index),
            ).assign(polygon=True)
    point_pixels = _locate_as_points(shapes, grid).drop(list(polygon_pixels)).query("row >= 0")
    pixels = pd.concat([point_pixels.assign(polygon=False), *polygon_pixels.values()])
    return pixels.rename_axis("shape_index").reset_index()


def _locate_as_points(shapes: geopandas.GeoSeries, grid: Grid) -> pd.DataFrame:
    """Return a point inside each shape, with its row and column, which are -1 off the grid."""
    points = shapes.representative_point()
    longitude = points.x.to_numpy()
    latitude = points.y.to_numpy()
    rows, cols = grid.locate(longitude, latitude)
    return pd.DataFrame({"row": rows, "col": cols, "longitude": longitude, "latitude": latitude})


def _clip_polygons(shapes: geopandas.GeoSeries, grid: Grid, path: Path) -> geopandas.GeoSeries:
    """Return what lies on the grid of each polygon, in the grid's coordinate system."""
    polygons = shapes[shapely.get_dimensions(shapes.to_numpy()) == 2].to_crs(grid.crs.to_wkt())
    is_projectable = np.isfinite(polygons.bounds).all(axis=1)
    polygons = polygons[is_projectable].clip_by_rect(*grid.bounds)
    pixel_area = abs(grid.transform.determinant)
    if shapely.area(polygons.to_numpy()).sum() > MAX_LABEL_PIXELS * pixel_area:
        raise InputError(
            f"{path}: its polygons cover more than {MAX_LABEL_PIXELS:,} pixels of a tile, "
            "which is the limit. Give fewer, or give them as a class raster."
        )
    return polygons[~polygons.is_empty]


def _pixels_inside(polygon: shapely.Geometry, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the pixels whose centres are inside a polygon."""
    corners = np.reshape(polygon.bounds, (2, 2)).T
    corner_cols, corner_rows = np.nan_to_num(~grid.transform @ corners)
    box_rows = _indices_between(corner_rows, grid.height)
    box_cols = _indices_between(corner_cols, grid.width)
    shapely.prepare(polygon)
    strips = [np.empty((2, 0), dtype=int)]
    for top in range(0, len(box_rows), _ROWS_PER_STRIP):
        rows, cols = np.meshgrid(box_rows[top : top + _ROWS_PER_STRIP], box_cols, indexing="ij")
        x, y = grid.transform @ (cols + 0.5, rows + 0.5)
        inside = shapely.contains_xy(polygon, x, y)
        strips.append(np.stack([rows[inside], cols[inside]]))
    rows, cols = np.concatenate(strips, axis=1)
    return rows, cols


def _indices_between(edges: np.ndarray, size: int) -> np.ndarray:
    """Return the pixels, of an axis of `size`, between two fractional positions on it."""
    start = np.clip(np.floor(edges.min()), 0, size)
    stop = np.clip(edges.max(), 0, size)
    return np.arange(start, stop, dtype=int)
