"""Yearly class rasters, ours or anyone's."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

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
from palmap.core.maps import MISSING
from palmap.data.dates import date_in_name, years_in_name
from palmap.data.paths import RASTER_SUFFIXES, filter_by_suffix, find_files
from palmap.data.rasters.geotiff import LEGEND_TAG, grid_of, open_raster, validated_grid

NO_CODE = np.iinfo(np.int32).min
_MOST_SUBPIXELS = 8  # along each side, when measuring purity
_WARPED_AT_ONCE = 2**24


class MapLayer(NamedTuple):
    path: Path
    band: int
    year: int | None
    description: str = ""


@dataclass(frozen=True)
class MapFiles:
    """The layers of a set of class rasters, their codes' names, and the key that asked for them."""

    layers: list[MapLayer]
    names: dict[int, str]
    key: str

    def by_year(self, remedy: str = "") -> dict[int, list[MapLayer]]:
        years: dict[int, list[MapLayer]] = {}
        for layer in self.layers:
            if layer.year is None:
                raise InputError(
                    f"{layer.path}, band {layer.band} names no year. Put the year in the band's "
                    f"description, or in the name of a file with one band{remedy}."
                )
            years.setdefault(layer.year, []).append(layer)
        return dict(sorted(years.items()))


def find_maps(
    location: str, key: str, faults: dict[Path, str] | None = None, prefer: str = "classes.tif"
) -> MapFiles:
    """List the layers. A file that cannot be opened is an error, unless `faults` takes it."""
    files = filter_by_suffix(find_files(location, key), *RASTER_SUFFIXES)
    if not files:
        raise InputError(f"{key}: {location} is no GeoTIFF or JPEG 2000 map. Check the path.")
    # The folders that `predict` writes hold other rasters beside the classes.
    files = [file for file in files if file.name == prefer] or files
    layers = []
    names: dict[str, str] = {}
    for path in files:
        try:
            with open_raster(path) as dataset:
                validated_grid(dataset)
                names |= json.loads(dataset.tags().get(LEGEND_TAG, "{}"))
                for band, description in enumerate(dataset.descriptions, 1):
                    year = _year(description or "") or (
                        _year(path.stem) if dataset.count == 1 else None
                    )
                    layers.append(MapLayer(path, band, year, description or ""))
        except InputError as error:
            if faults is None:
                raise
            faults[path] = str(error)
    return MapFiles(layers, {int(code): name for code, name in names.items()}, key)


def onto_grid(layers: Sequence[MapLayer], grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Bring one map, perhaps in several pieces, onto `grid`.

    Returns:
        Each pixel's commonest code (NO_CODE where there is none) and its purity: the share of
        the pixel that has that code. A map that is not finer than the grid cannot show mixing,
        so there it is the share of the 3 by 3 pixels around.
    """
    codes = np.full(grid.shape, NO_CODE, dtype=np.int32)
    purity = np.zeros(grid.shape, dtype=np.float32)
    for layer in layers:
        with open_raster(layer.path) as dataset:
            piece, share = _resample(dataset, layer, grid)
        better = share > purity
        codes[better], purity[better] = piece[better], share[better]
    return codes, purity


def _resample(dataset: DatasetReader, layer: MapLayer, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    factor = _subpixels(dataset, grid)
    codes = np.full(grid.shape, NO_CODE, dtype=np.int32)
    votes = np.zeros(grid.shape, dtype=np.float32)
    rows = max(1, _WARPED_AT_ONCE // (grid.width * factor**2))
    with WarpedVRT(
        dataset, src_crs=grid_of(dataset, layer.path).crs, crs=grid.crs,
        transform=grid.transform @ Affine.scale(1 / factor),
        width=grid.width * factor, height=grid.height * factor, resampling=Resampling.nearest,
        dtype="float64", nodata=np.nan, tolerance=0.01,
    ) as warped:  # fmt: skip
        for top in range(0, grid.height, rows):
            strip, most = codes[top : top + rows], votes[top : top + rows]
            window = Window(0, top * factor, warped.width, len(strip) * factor)
            fine = as_codes(warped.read(layer.band, window=window, masked=True), layer)
            for code in _distinct(fine, layer):
                count = (fine == code).reshape(len(strip), factor, -1, factor).sum(axis=(1, 3))
                wins = count > most
                strip[wins], most[wins] = code, count[wins]
    if factor > 1:
        return codes, votes / factor**2
    for code in _distinct(codes, layer):
        inside = codes == code
        # Unmapped neighbours say nothing about mixing, so they do not count against a pixel.
        alike = (inside | (codes == NO_CODE)).astype(np.uint8)
        votes[inside] = ndimage.correlate(alike, np.ones((3, 3)), mode="nearest")[inside]
    return codes, votes / 9


def _subpixels(dataset: DatasetReader, grid: Grid) -> int:
    """Return how many of the map's pixels lie along a side of one of the grid's."""
    x, y = dataset.xy(dataset.height // 2, dataset.width // 2)
    cell = x, y, x + dataset.res[0], y + dataset.res[1]
    _, bottom, _, top = transform_bounds(dataset.crs, grid.crs, *cell)
    ratio = abs(grid.transform.e) / (top - bottom) if top > bottom else 1
    return 1 if ratio < 1.5 else min(math.ceil(ratio - 0.01), _MOST_SUBPIXELS)


def _distinct(codes: np.ndarray, layer: MapLayer) -> np.ndarray:
    distinct = np.unique(codes[codes != NO_CODE])
    if len(distinct) > MISSING:
        raise InputError(
            f"{layer.path} holds {len(distinct)} distinct values, and a label map may have "
            f"{MISSING}. Check that it is a class map."
        )
    return distinct


def as_codes(stored: np.ma.MaskedArray, layer: MapLayer) -> np.ndarray:
    invalid = np.ma.getmaskarray(stored) | ~np.isfinite(stored.data)
    values = np.where(invalid, 0, stored.data)
    if values.dtype.kind == "f" and (wrong := (values % 1 != 0) | (abs(values) >= 2**31)).any():
        raise InputError(
            f"{layer.path}, band {layer.band} holds {values[wrong][0]:g}, which is no class code. "
            "Give a map of whole numbers, with its nodata value set."
        )
    return np.where(invalid, np.int32(NO_CODE), values.astype(np.int32))


def _year(name: str) -> int | None:
    if date := date_in_name(name)[0]:
        return date.year
    years = years_in_name(name)
    return years[-1] if years else None
