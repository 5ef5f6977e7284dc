"""The area of interest."""

import math
import threading
from dataclasses import dataclass

import numpy as np
import shapely
from rasterio.windows import Window

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.paths import existing_file
from palmap.data.rasters.footprints import (
    WGS84,
    crosses_antimeridian,
    lattice_points,
    project_shape,
)
from palmap.data.settings import DataSettings, LabelSettings

_STEP, _MARGIN = 0.005, 0.5  # degrees
_LOCK = threading.Lock()  # a prepared shape is not safe for threads


@dataclass(frozen=True)
class AreaOfInterest:
    """Polygons in WGS 84, or in a grid's system once they are put `projected_to` it."""

    shape: shapely.Geometry

    def projected_to(self, grid: Grid) -> "AreaOfInterest":
        """Return the part near a grid. Far parts could have no place in its projection."""
        shape = self.shape
        longitude, latitude = lattice_points(grid, WGS84)
        if len(longitude) and not grid.crs.is_geographic:
            across = crosses_antimeridian(longitude)
            sides = (longitude < 0, longitude >= 0) if across else (np.isfinite(longitude),)
            near = [shapely.multipoints(np.c_[longitude[s], latitude[s]]).envelope for s in sides]
            shape = shape.intersection(shapely.union_all(near).buffer(_MARGIN))
        return AreaOfInterest(project_shape(shape, WGS84, grid.crs, _STEP))

    def crop(self, grid: Grid) -> Grid | None:
        """Return the part of a grid around the pixel centres that may lie in the area."""
        inside = shapely.make_valid(self.shape).intersection(shapely.box(*grid.bounds))
        if not inside.area:
            return None
        cols, rows = ~grid.transform @ np.reshape(inside.bounds, (2, 2)).T
        left, top = (math.ceil(axis.min() - 0.5) for axis in (cols, rows))
        right, bottom = (math.floor(axis.max() - 0.5) + 1 for axis in (cols, rows))
        if right <= left or bottom <= top:
            return None
        return grid.subgrid(Window(left, top, right - left, bottom - top))

    def contains_pixels(self, grid: Grid, window: Window) -> np.ndarray:
        """Tell which pixel centres of a window lie in the area."""
        rows, cols = (np.arange(*span) + 0.5 for span in window.toranges())
        step = grid.transform
        x, y = step.c + step.a * cols[None], step.f + step.e * rows[:, None]
        with _LOCK:
            shapely.prepare(self.shape)
            return np.asarray(shapely.intersects_xy(self.shape, x, y))


def read_area(settings: DataSettings) -> AreaOfInterest | None:
    """Return what `data.bbox` and `data.area` both allow, or None if neither is set."""
    shapes = []
    if settings.bbox:
        west, south, east, north = settings.bbox
        spans = [(west, east)] if west < east else [(west, 180), (-180, east)]
        shapes.append(shapely.union_all([shapely.box(w, south, e, north) for w, e in spans]))
    if settings.area:
        from palmap.data.labels.shapes import read_shapes  # geopandas is slow to import

        path = existing_file(settings.area, "data.area")
        _, outlines = read_shapes(path, DataSettings(), LabelSettings())
        shapes.append(outlines[shapely.area(outlines.to_numpy()) > 0].union_all())
        if shapes[-1].is_empty:
            raise InputError(f"data.area: {path} holds no polygon. Give one, or set data.bbox.")
    if not shapes:
        return None
    shape = shapely.intersection_all(shapes)
    if not shape.area:
        raise InputError("data.bbox and data.area do not overlap. Leave one of them out.")
    return AreaOfInterest(shape)
