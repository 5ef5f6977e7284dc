"""Named polygons by which results are reported, such as districts or concessions."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from rasterio.features import rasterize

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.core.limits import MAX_ZONES
from palmap.data.imagery.area import AreaOfInterest
from palmap.data.labels.legends import unify_spelling
from palmap.data.labels.shapes import read_shapes
from palmap.data.paths import existing_file
from palmap.data.settings import DataSettings, ShapeSettings

_NAME_COLUMNS = "zone", "name", "label", "sample_id"


@dataclass(frozen=True, eq=False)
class Zones:
    """A shape for each name: in WGS 84, or in a grid's system once they are put `projected_to` it.

    Ground that lies in several belongs to the first.
    """

    names: tuple[str, ...]
    shapes: np.ndarray

    def projected_to(self, grid: Grid) -> "Zones":
        moved = [AreaOfInterest(shape).projected_to(grid).shape for shape in self.shapes]
        return Zones(self.names, np.array(moved, dtype=object))

    def index_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the zone of each point, or -1."""
        points, zones = shapely.STRtree(self.shapes).query(shapely.points(x, y), "intersects")
        found = np.full(len(x), len(self.names))
        np.minimum.at(found, points, zones)
        return np.where(found < len(self.names), found, -1)

    def rasterize(self, grid: Grid) -> np.ndarray:
        """Return the zone of each pixel's centre, or -1. The zones must be in the grid's system."""
        west, south, east, north = grid.bounds
        left, bottom, right, top = shapely.bounds(self.shapes).T
        near = np.flatnonzero((left < east) & (right > west) & (bottom < north) & (top > south))
        image = np.full(grid.shape, -1, dtype=np.int16)
        if len(near):
            pairs = [(self.shapes[zone], int(zone)) for zone in near[::-1]]
            rasterize(pairs, out=image, transform=grid.transform)
        return image


def read_zones(source: ShapeSettings) -> Zones | None:
    """Read polygons, and join those of one name. Return None if no path is set."""
    if not source.path:
        return None
    path = existing_file(source.path, f"{source.key}.path")
    table, shapes = read_shapes(path, DataSettings(), source)
    if (flat := shapely.area(shapes.to_numpy()) == 0).any():
        raise InputError(f"{table.where(int(flat.argmax()))} is no polygon. Remove it.")
    names = np.arange(1, len(shapes) + 1).astype(str)
    given = source.column and table.column(source.column, f"{source.key}.column")
    if column := given or next((name for name in _NAME_COLUMNS if name in table), None):
        names = unify_spelling(table.text(column))
        table.require_filled(column, names == "")
    codes, distinct = pd.factorize(names)
    if len(distinct) > MAX_ZONES:
        raise InputError(
            f"{path} has {len(distinct):,} zones, and the limit is {MAX_ZONES:,}. Join some, by "
            f"another {source.key}.column."
        )
    joined = [_polygons(shapes[codes == code].union_all()) for code in range(len(distinct))]
    return Zones(tuple(map(str, distinct)), np.array(joined, dtype=object))


def read_outline(path: Path) -> Zones:
    """Read all of a file's polygons as one zone."""
    shape = _polygons(read_shapes(path, DataSettings(), ShapeSettings())[1].union_all())
    if shape.is_empty:
        raise InputError(f"{path} holds no polygon. Check that it is the right file.")
    return Zones((path.stem,), np.array([shape], dtype=object))


def _polygons(shape: shapely.Geometry) -> shapely.Geometry:
    """Drop the lines that mending an outline can leave."""
    parts = shapely.get_parts(shape)
    return shapely.union_all(parts[shapely.area(parts) > 0])
