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
from palmap.data.rasters.geotiff import open_raster, validated_grid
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
    counts = Counter(grids)
    systems = Counter(grid.crs.wkt for grid in grids)
    wanted = parse_crs(settings.crs, "data.crs") if settings.crs else None
    crs = next(grid.crs for grid in counts if grid.crs.wkt == systems.most_common(1)[0][0])
    native = [grid for grid in counts if same_crs(grid.crs, wanted or crs)]
    candidates = native or [grid for grid in counts if same_crs(grid.crs, crs)]
    finest = min(abs(grid.transform.determinant) for grid in candidates)
    model = max(
        (grid for grid in candidates if abs(grid.transform.determinant) < finest * 1.001),
        key=counts.__getitem__,
    )
    crs, step, size = wanted or model.crs, model.transform, settings.resolution
    if not native:
        size = size or _like_size(model, pixel_size(model, crs), settings)
        step = Affine(size, 0, 0, 0, -size, 0)
    elif size:
        step = Affine(size, 0, step.c, 0, -size, step.f)
    if settings.resolution and crs.is_geographic and settings.resolution > 2:
        raise InputError(
            f"data.resolution={size:g} would be degrees, the unit of this grid. Give degrees, or "
            "set a projected data.crs."
        )

    reaches = [pixel_extent(grid, Grid(crs, step, 1, 1)) for grid in counts]
    if None in reaches:
        raise _no_place(settings)
    lefts, tops, rights, bottoms = zip(*filter(None, reaches), strict=True)
    left, top = math.floor(min(lefts) + _SLACK), math.floor(min(tops) + _SLACK)
    right, bottom = math.ceil(max(rights) - _SLACK), math.ceil(max(bottoms) - _SLACK)
    height, width = max(1, bottom - top), max(1, right - left)
    return Grid(crs, step @ Affine.translation(left, top), height, width)


def _like_size(model: Grid, measured: float, settings: DataSettings) -> float:
    """Return a round size for pixels in another system: 30 m stay 30 m in the next UTM zone."""
    if not math.isfinite(measured):
        raise _no_place(settings)
    own = abs(model.transform.a)
    return own if abs(measured / own - 1) < 0.02 else float(f"{measured:.3g}")


def _no_place(settings: DataSettings) -> InputError:
    return InputError(
        f"{settings.path} has imagery that lies outside the coordinate system of its grid. "
        "Set a data.crs that holds it all."
    )
