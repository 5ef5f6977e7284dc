"""Resamples a class map onto another grid by majority, and measures how pure each pixel is."""

import math
from collections.abc import Sequence

import numpy as np
from affine import Affine
from rasterio.enums import Resampling
from rasterio.io import DatasetReader
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform_bounds
from rasterio.windows import Window
from scipy import ndimage

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.maps.class_maps import NO_CODE, MapLayer, to_codes
from palmap.data.rasters.opening import open_raster, read_grid

_MAX_CODES = 255
_MAX_SUBPIXELS_PER_SIDE = 8
_SUBPIXELS_PER_STRIP = 2**24
# A map counts as finer than a grid from this many of its pixels along a side of the grid's.
_MIN_FINER_RATIO = 1.5
_NEIGHBOURHOOD = np.ones((3, 3))


def resample_to_grid(layers: Sequence[MapLayer], grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Bring one map, perhaps in several pieces, onto a grid.

    Args:
        layers: The pieces, on any grids. Where they overlap, the purer pixel wins.
        grid: The grid to resample to.

    Returns:
        Each pixel's commonest code, as (y, x) int32 with NO_CODE where there is none; and its
        purity, as (y, x) float32: the share of the pixel that has that code. A map that is not
        finer than the grid cannot show mixing, so there it is the share of the 3 by 3 pixels
        around.
    """
    codes = np.full(grid.shape, NO_CODE, dtype=np.int32)
    purity = np.zeros(grid.shape, dtype=np.float32)
    for layer in layers:
        with open_raster(layer.path) as dataset:
            layer_codes, layer_purity = _resample_layer(dataset, layer, grid)
        is_purer = layer_purity > purity
        codes[is_purer] = layer_codes[is_purer]
        purity[is_purer] = layer_purity[is_purer]
    return codes, purity


def _resample_layer(
    dataset: DatasetReader, layer: MapLayer, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    factor = _subpixels_per_side(dataset, grid)
    codes, votes = _vote_by_subpixel(dataset, layer, grid, factor)
    if factor > 1:
        return codes, votes / factor**2
    for code in _distinct_codes(codes, layer):
        has_code = codes == code
        # Unmapped neighbours say nothing about mixing, so they do not count against a pixel.
        agrees = (has_code | (codes == NO_CODE)).astype(np.uint8)
        votes[has_code] = ndimage.correlate(agrees, _NEIGHBOURHOOD, mode="nearest")[has_code]
    return codes, votes / _NEIGHBOURHOOD.size


def _vote_by_subpixel(
    dataset: DatasetReader, layer: MapLayer, grid: Grid, factor: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the commonest code among each pixel's `factor` by `factor` parts, and its count."""
    codes = np.full(grid.shape, NO_CODE, dtype=np.int32)
    votes = np.zeros(grid.shape, dtype=np.float32)
    strip_height = max(1, _SUBPIXELS_PER_STRIP // (grid.width * factor**2))
    with WarpedVRT(
        dataset,
        src_crs=read_grid(dataset, layer.path).crs,
        crs=grid.crs,
        transform=grid.transform @ Affine.scale(1 / factor),
        width=grid.width * factor,
        height=grid.height * factor,
        resampling=Resampling.nearest,
        dtype="float64",
        nodata=np.nan,
        tolerance=0.01,
    ) as warped:
        for top in range(0, grid.height, strip_height):
            strip_codes = codes[top : top + strip_height]
            strip_votes = votes[top : top + strip_height]
            row_count = len(strip_codes)
            window = Window(0, top * factor, warped.width, row_count * factor)
            subpixels = to_codes(warped.read(layer.band, window=window, masked=True), layer)
            for code in _distinct_codes(subpixels, layer):
                counts = (subpixels == code).reshape(row_count, factor, -1, factor).sum(axis=(1, 3))
                wins = counts > strip_votes
                strip_codes[wins] = code
                strip_votes[wins] = counts[wins]
    return codes, votes


def _subpixels_per_side(dataset: DatasetReader, grid: Grid) -> int:
    """Return how many of the map's pixels lie along a side of one of the grid's, up to a limit."""
    x, y = dataset.xy(dataset.height // 2, dataset.width // 2)
    x_step, y_step = dataset.res
    _, bottom, _, top = transform_bounds(dataset.crs, grid.crs, x, y, x + x_step, y + y_step)
    ratio = abs(grid.transform.e) / (top - bottom) if top > bottom else 1
    if ratio < _MIN_FINER_RATIO:
        return 1
    # The margin keeps a ratio of 2.001 from being rounded up to 3.
    return min(math.ceil(ratio - 0.01), _MAX_SUBPIXELS_PER_SIDE)


def _distinct_codes(codes: np.ndarray, layer: MapLayer) -> np.ndarray:
    """Return the codes that occur, and refuse a layer with too many to be a class map."""
    distinct = np.unique(codes[codes != NO_CODE])
    if len(distinct) > _MAX_CODES:
        raise InputError(
            f"{layer.path} holds {len(distinct)} distinct values, and a label map may have "
            f"{_MAX_CODES}. Check that it is a class map."
        )
    return distinct
