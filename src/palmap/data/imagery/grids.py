"""Chooses the grid of a cube."""

import math
from collections import Counter
from collections.abc import Sequence

from affine import Affine

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.crs import parse_crs
from palmap.data.paths import existing_file
from palmap.data.rasters.footprints import pixel_extent, pixel_size, same_crs
from palmap.data.rasters.opening import open_raster, validated_grid
from palmap.data.settings import DataSettings

_SLACK = 0.01  # of a pixel


def choose_grid(grids: Sequence[Grid], settings: DataSettings) -> Grid:
    """Return the grid that holds all of `grids`, in the system and resolution that are asked for.

    By default these are the commonest system and its finest pixels, so that most files are read
    as they are.
    """
    if settings.grid:
        with open_raster(existing_file(settings.grid, "data.grid")) as dataset:
            return validated_grid(dataset)
    file_counts = Counter(grids)
    requested_crs = parse_crs(settings.crs, "data.crs") if settings.crs else None
    ((commonest_wkt, _),) = Counter(grid.crs.wkt for grid in grids).most_common(1)
    commonest_crs = next(grid.crs for grid in file_counts if grid.crs.wkt == commonest_wkt)
    in_target_crs = [
        grid for grid in file_counts if same_crs(grid.crs, requested_crs or commonest_crs)
    ]
    candidates = in_target_crs or [
        grid for grid in file_counts if same_crs(grid.crs, commonest_crs)
    ]
    finest_area = min(abs(grid.transform.determinant) for grid in candidates)
    finest = (grid for grid in candidates if abs(grid.transform.determinant) < finest_area * 1.001)
    template = max(finest, key=file_counts.__getitem__)

    crs = requested_crs or template.crs
    transform = template.transform
    size = settings.resolution
    if not in_target_crs:
        size = size or _round_pixel_size(template, pixel_size(template, crs), settings)
        transform = Affine(size, 0, 0, 0, -size, 0)
    elif size:
        transform = Affine(size, 0, transform.c, 0, -size, transform.f)
    if settings.resolution and crs.is_geographic and settings.resolution > 2:
        raise InputError(
            f"data.resolution={size:g} would be degrees, the unit of this grid. Give degrees, or "
            "set a projected data.crs."
        )
    return _enclosing_grid(list(file_counts), Grid(crs, transform, 1, 1), settings)


def _enclosing_grid(grids: Sequence[Grid], lattice: Grid, settings: DataSettings) -> Grid:
    """Return the smallest grid that holds all `grids`, with pixels in line with the `lattice`."""
    extents = [pixel_extent(grid, lattice) for grid in grids]
    if None in extents:
        raise _outside_crs_error(settings)
    lefts, tops, rights, bottoms = zip(*filter(None, extents), strict=True)
    left = math.floor(min(lefts) + _SLACK)
    top = math.floor(min(tops) + _SLACK)
    width = max(1, math.ceil(max(rights) - _SLACK) - left)
    height = max(1, math.ceil(max(bottoms) - _SLACK) - top)
    return Grid(lattice.crs, lattice.transform @ Affine.translation(left, top), height, width)


def _round_pixel_size(template: Grid, measured_size: float, settings: DataSettings) -> float:
    """Return a round size for pixels in another system: 30 m stay 30 m in the next UTM zone."""
    if not math.isfinite(measured_size):
        raise _outside_crs_error(settings)
    native_size = abs(template.transform.a)
    if abs(measured_size / native_size - 1) < 0.02:
        return native_size
    return float(f"{measured_size:.3g}")


def _outside_crs_error(settings: DataSettings) -> InputError:
    return InputError(
        f"{settings.path} has imagery that lies outside the coordinate system of its grid. "
        "Set a data.crs that holds it all."
    )
