"""Where one grid lies on another, across coordinate systems."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyproj
import shapely
from rasterio.crs import CRS

from palmap.core.grid import Grid

WGS84 = CRS.from_epsg(4326)
_LATTICE = np.linspace(0, 1, 41)
_TIE = 1e-6  # a centre on the edge of two pixels goes to the later, whatever the rounding


def same_crs(one: CRS, other: CRS) -> bool:
    return one is other or _transformer(one.wkt, other.wkt) is None


def project(x: np.ndarray, y: np.ndarray, source: CRS, target: CRS) -> tuple[np.ndarray, ...]:
    """Move points to another coordinate system; they become infinite where it has no place."""
    transformer = None if source is target else _transformer(source.wkt, target.wkt)
    if transformer is None:
        return x, y
    x, y = np.broadcast_arrays(x, y)
    if x.size == 1:  # pyproj would take the array for a number
        return tuple(np.full(x.shape, v) for v in transformer.transform(x.item(), y.item()))
    return tuple(transformer.transform(x, y))


def project_shape(
    shape: shapely.Geometry, source: CRS, target: CRS, step: float
) -> shapely.Geometry:
    """Move a shape to another system, with a vertex every `step` so that its edges can bend."""

    def moved(points: np.ndarray) -> np.ndarray:
        return np.column_stack(project(points[:, 0], points[:, 1], source, target))

    return shapely.transform(shapely.segmentize(shape, step), moved)


def pixel_indices(grid: Grid, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns under points in the grid's own system; -1 off the grid."""
    step = grid.transform
    indices = []
    for axis, size in (((y - step.f) / step.e, grid.height), ((x - step.c) / step.a, grid.width)):
        axis = axis + _TIE
        indices.append(np.where((axis >= 0) & (axis < size), axis, -1).astype(np.int32))
    return indices[0], indices[1]


def pixels_on_grids(
    others: Sequence[Grid], grid: Grid, rows: np.ndarray, cols: np.ndarray
) -> np.ndarray:
    """Tell which pixels of `grid` have their centre on any of the `others`."""
    step = grid.transform
    x, y = step.c + step.a * (cols + 0.5), step.f + step.e * (rows + 0.5)
    inside = np.zeros(np.broadcast_shapes(rows.shape, cols.shape), dtype=bool)
    for other in others:
        if inside.size and overlaps(grid, other):
            row, col = pixel_indices(other, *project(x, y, grid.crs, other.crs))
            inside |= (row >= 0) & (col >= 0)
    return inside


def lattice_points(grid: Grid, crs: CRS) -> tuple[np.ndarray, np.ndarray]:
    """Return points spread over a grid, in another system, less those that it cannot place."""
    x, y = grid.transform @ np.meshgrid(_LATTICE * grid.width, _LATTICE * grid.height)
    there = project(x, y, grid.crs, crs)
    back = project(there[0], there[1], crs, grid.crs)
    slack = abs(grid.transform.a) * max(1, grid.width / 100)
    with np.errstate(invalid="ignore"):  # the corners of MODIS's outer tiles are off the earth
        placed = np.hypot(back[0] - x, back[1] - y) < slack
    return there[0][placed], there[1][placed]


@lru_cache(maxsize=2**16)
def pixel_extent(grid: Grid, on: Grid) -> tuple[float, float, float, float] | None:
    """Return the least and greatest column and row of `on` that `grid` reaches."""
    if same_crs(grid.crs, on.crs):
        x, y = np.reshape(grid.bounds, (2, 2)).T
    else:
        x, y = lattice_points(grid, on.crs)
    if not len(x):
        return None
    cols, rows = (x - on.transform.c) / on.transform.a, (y - on.transform.f) / on.transform.e
    return cols.min(), rows.min(), cols.max(), rows.max()


def share_inside(grid: Grid, other: Grid) -> float:
    """Return roughly how much of `grid` lies on `other`, from 0 to 1."""
    if grid is other:
        return 1.0
    if (reach := pixel_extent(grid, other)) is None:
        return 0.0
    left, top, right, bottom = reach
    width, height = min(right, other.width) - max(left, 0), min(bottom, other.height) - max(top, 0)
    if min(width, height) < 0.01:  # tiles that only touch
        return 0.0
    return width * height / ((right - left) * (bottom - top))


def overlaps(one: Grid, other: Grid) -> bool:
    return bool(share_inside(one, other) > 0 or share_inside(other, one) > 0)


@lru_cache(maxsize=2**12)
def pixel_size(grid: Grid, crs: CRS) -> float:
    """Return the side, in the units of `crs`, of a square as large as the grid's middle pixel."""
    cols, rows = grid.width / 2 + np.array([0, 1, 0]), grid.height / 2 + np.array([0, 0, 1])
    x, y = grid.transform @ (cols, rows)
    x, y = project(x, y, grid.crs, crs)
    with np.errstate(invalid="ignore"):
        return float(np.sqrt(abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0]))))


@lru_cache(maxsize=2**12)
def _transformer(source: str, target: str) -> pyproj.Transformer | None:
    if source == target or CRS.from_wkt(source) == CRS.from_wkt(target):
        return None
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def crosses_antimeridian(longitude: np.ndarray) -> bool:
    return bool(np.ptp(longitude) > 180 and np.abs(longitude).min() > 90)


def pixel_size_m(grid: Grid) -> float:
    """Return the side of a square as large as a pixel of the middle row."""
    return float(np.sqrt(grid.pixel_area_ha()[grid.height // 2] * 10_000))
