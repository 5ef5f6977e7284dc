"""Where one grid lies on another, across coordinate systems."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyproj
import shapely
from rasterio.crs import CRS

from palmap.core.grid import Grid

WGS84 = CRS.from_epsg(4326)
_LATTICE_FRACTIONS = np.linspace(0, 1, 41)  # of each side of a grid
_TIE_BREAK_PIXELS = 1e-6  # a point between two pixels goes to the later, whatever the rounding
_MIN_OVERLAP_PIXELS = 0.01  # tiles that overlap by less only touch
_SQUARE_METRES_PER_HA = 10_000


def same_crs(first: CRS, second: CRS) -> bool:
    """Tell whether two coordinate systems are equal, however they are written."""
    return first is second or _transformer(first.wkt, second.wkt) is None


def project(x: np.ndarray, y: np.ndarray, source: CRS, target: CRS) -> tuple[np.ndarray, ...]:
    """Return the x and y of points in another coordinate system.

    Args:
        x, y: Coordinates, in arrays that broadcast against each other.
        source: Their coordinate system.
        target: The one to move them to.

    Returns:
        The same two arrays if the systems are equal. Otherwise two of their common shape, which are
        infinite where the target has no place for a point.
    """
    transformer = None if source is target else _transformer(source.wkt, target.wkt)
    if transformer is None:
        return x, y
    x, y = np.broadcast_arrays(x, y)
    if x.size == 1:  # pyproj would take the array for a number
        point = transformer.transform(x.item(), y.item())
        return tuple(np.full(x.shape, coordinate) for coordinate in point)
    return tuple(transformer.transform(x, y))


def project_shape(
    shape: shapely.Geometry, source: CRS, target: CRS, max_segment_length: float
) -> shapely.Geometry:
    """Return a shape in another coordinate system.

    Args:
        shape: Any geometry.
        source: Its coordinate system.
        target: The one to move it to.
        max_segment_length: In the source's units. Longer edges get vertices, so that they can bend.
    """

    def project_vertices(points: np.ndarray) -> np.ndarray:
        return np.column_stack(project(points[:, 0], points[:, 1], source, target))

    return shapely.transform(shapely.segmentize(shape, max_segment_length), project_vertices)


def pixel_indices(grid: Grid, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the pixels under some points.

    Args:
        grid: A north-up grid.
        x, y: Coordinates in its system. Their shapes may differ.

    Returns:
        int32 rows in the shape of `y`, and columns in the shape of `x`. Each is -1 off the grid.
    """
    transform = grid.transform
    rows = _index_along_axis((y - transform.f) / transform.e, grid.height)
    cols = _index_along_axis((x - transform.c) / transform.a, grid.width)
    return rows, cols


def pixels_on_grids(
    other_grids: Sequence[Grid], grid: Grid, rows: np.ndarray, cols: np.ndarray
) -> np.ndarray:
    """Tell which pixels of a grid have their centre on any of some other grids.

    Args:
        other_grids: In any coordinate systems.
        grid: The grid of the pixels.
        rows, cols: Their indices, in arrays that broadcast against each other.

    Returns:
        A mask in the common shape of `rows` and `cols`.
    """
    x = grid.transform.c + grid.transform.a * (cols + 0.5)
    y = grid.transform.f + grid.transform.e * (rows + 0.5)
    covered = np.zeros(np.broadcast_shapes(rows.shape, cols.shape), dtype=bool)
    for other_grid in other_grids:
        if covered.size and overlaps(grid, other_grid):
            other_rows, other_cols = pixel_indices(
                other_grid, *project(x, y, grid.crs, other_grid.crs)
            )
            covered |= (other_rows >= 0) & (other_cols >= 0)
    return covered


def lattice_points(grid: Grid, crs: CRS) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y in `crs` of points spread over a grid, less those that it cannot place."""
    lattice = np.meshgrid(_LATTICE_FRACTIONS * grid.width, _LATTICE_FRACTIONS * grid.height)
    x, y = grid.transform @ lattice
    projected_x, projected_y = project(x, y, grid.crs, crs)
    # The corners of MODIS's outer tiles are off the earth, and do not come back where they were.
    round_trip_x, round_trip_y = project(projected_x, projected_y, crs, grid.crs)
    tolerance = abs(grid.transform.a) * max(1, grid.width / 100)
    with np.errstate(invalid="ignore"):
        comes_back = np.hypot(round_trip_x - x, round_trip_y - y) < tolerance
    return projected_x[comes_back], projected_y[comes_back]


@lru_cache(maxsize=2**16)
def pixel_extent(grid: Grid, target: Grid) -> tuple[float, float, float, float] | None:
    """Return the left, top, right and bottom of a grid, in fractional pixels of the `target`.

    Returns None if the target's coordinate system has no place for the grid.
    """
    if same_crs(grid.crs, target.crs):
        x, y = np.reshape(grid.bounds, (2, 2)).T
    else:
        x, y = lattice_points(grid, target.crs)
    if not len(x):
        return None
    cols = (x - target.transform.c) / target.transform.a
    rows = (y - target.transform.f) / target.transform.e
    return cols.min(), rows.min(), cols.max(), rows.max()


def fraction_inside(grid: Grid, target: Grid) -> float:
    """Return roughly what fraction of a grid lies on the `target`, from 0 to 1."""
    if grid is target:
        return 1.0
    extent = pixel_extent(grid, target)
    if extent is None:
        return 0.0
    left, top, right, bottom = extent
    overlap_width = min(right, target.width) - max(left, 0)
    overlap_height = min(bottom, target.height) - max(top, 0)
    if min(overlap_width, overlap_height) < _MIN_OVERLAP_PIXELS:
        return 0.0
    return overlap_width * overlap_height / ((right - left) * (bottom - top))


def overlaps(first: Grid, second: Grid) -> bool:
    """Tell whether two grids share any ground. Those that only touch do not."""
    return bool(fraction_inside(first, second) > 0 or fraction_inside(second, first) > 0)


@lru_cache(maxsize=2**12)
def pixel_size(grid: Grid, crs: CRS) -> float:
    """Return the side, in the units of `crs`, of a square as large as the grid's middle pixel."""
    # A corner of that pixel, and the next corners along its row and down its column.
    cols = grid.width / 2 + np.array([0, 1, 0])
    rows = grid.height / 2 + np.array([0, 0, 1])
    x, y = grid.transform @ (cols, rows)
    x, y = project(x, y, grid.crs, crs)
    with np.errstate(invalid="ignore"):
        area = abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0]))
        return float(np.sqrt(area))


def pixel_size_m(grid: Grid) -> float:
    """Return the side in metres of a square as large as a pixel of the middle row."""
    return float(np.sqrt(grid.pixel_area_ha()[grid.height // 2] * _SQUARE_METRES_PER_HA))


def crosses_antimeridian(longitude: np.ndarray) -> bool:
    """Tell whether points, in degrees from -180 to 180, lie on both sides of the 180th meridian."""
    return bool(np.ptp(longitude) > 180 and np.abs(longitude).min() > 90)


def _index_along_axis(position_pixels: np.ndarray, size: int) -> np.ndarray:
    position_pixels = position_pixels + _TIE_BREAK_PIXELS
    on_grid = (position_pixels >= 0) & (position_pixels < size)
    return np.where(on_grid, position_pixels, -1).astype(np.int32)


@lru_cache(maxsize=2**12)
def _transformer(source_wkt: str, target_wkt: str) -> pyproj.Transformer | None:
    """Return the transformer between two coordinate systems, or None if they are equal."""
    if source_wkt == target_wkt or CRS.from_wkt(source_wkt) == CRS.from_wkt(target_wkt):
        return None
    return pyproj.Transformer.from_crs(source_wkt, target_wkt, always_xy=True)
