"""Brings stored pixels onto a window of another grid, in one step and without interpolation."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.core.grid import Grid
from palmap.data.imagery.scene import Layer
from palmap.data.rasters.direct.deflated_tiles import Put
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import pixel_indices, pixel_size, project
from palmap.data.rasters.storage import RasterHeader, read_directly, read_stored, with_nodata

_MOST_SUBPIXELS = 8  # along each side


class _Lookup(NamedTuple):
    """The source's window, and the pixel in it under each target point.

    Attributes:
        indices: None if the window is the target itself.
    """

    window: Window
    indices: tuple[np.ndarray, np.ndarray] | None
    outside: np.ndarray | None


class WindowReader:
    """Reads layers at the pixel centres of one window, or at `factor` squared points in each.

    Every point is placed exactly and takes the stored pixel under it. So quality flags are never
    blended, and no value depends on the window that it was read in.
    """

    def __init__(
        self,
        grid: Grid,
        window: Window,
        headers: Mapping[ProductFile, RasterHeader],
        plan: Iterable[Layer],
    ) -> None:
        """`plan` lists the layers that may be asked for, so that a file is decoded once."""
        self._grid, self._window, self._headers = grid, window, headers
        self._planned: dict[ProductFile, set[int]] = defaultdict(set)
        for layer in plan:
            self._planned[layer.file].add(layer.number)
        self._held: dict[tuple[Layer, int], np.ma.MaskedArray] = {}
        self._points: dict[tuple[str, int], tuple[np.ndarray, ...]] = {}
        self._sizes: dict[Grid, float] = {}
        self._lookups: dict[tuple[Grid, int], _Lookup | None] = {}

    def factor(self, layers: Iterable[Layer]) -> int:
        """Return how many pixels of the finest layer lie along the side of a target pixel."""
        grids = {self._headers[layer.file].grid for layer in layers}
        for grid in grids - self._sizes.keys():
            self._sizes[grid] = pixel_size(grid, self._grid.crs)
        finest = min(self._sizes[grid] for grid in grids)
        ratio = np.sqrt(abs(self._grid.transform.determinant)) / finest
        return min(round(ratio), _MOST_SUBPIXELS) if ratio >= 1.5 else 1

    def shape(self, factor: int) -> tuple[int, int]:
        return self._window.height * factor, self._window.width * factor

    def reaches(self, layer: Layer, factor: int) -> bool:
        return self._lookup(self._headers[layer.file].grid, factor) is not None

    def read(self, layer: Layer, factor: int) -> np.ma.MaskedArray:
        """Return stored numbers, masked where the file says so and outside it."""
        return with_nodata(self._read(layer, factor), self._headers[layer.file])

    def read_into(self, layer: Layer, missing: int, put: Put) -> None:
        """Hand over stored integers, if possible a tile at a time, while that is in the cache.

        Masked ones become `missing`, but the file's nodata value is left as it is.
        """
        header = self._headers[layer.file]
        lookup = self._lookup(header.grid, 1)
        aligned = lookup is not None and lookup.indices is None and lookup.window
        if not (aligned and read_directly(layer.file, header, aligned, put)):
            put(self._read(layer, 1).filled(missing), 0, 0)

    def _read(self, layer: Layer, factor: int) -> np.ma.MaskedArray:
        header = self._headers[layer.file]
        lookup = self._lookup(header.grid, factor)
        if lookup is None:
            return np.ma.MaskedArray(np.zeros(self.shape(factor), header.dtype), True)
        if (layer, factor) not in self._held:
            numbers = sorted({layer.number, *self._planned.pop(layer.file, ())})
            images = read_stored(layer.file, header, numbers, lookup.window)
            for number, image in zip(numbers, images, strict=True):
                self._held[Layer(layer.file, number), factor] = image
        image = self._held.pop((layer, factor))
        if lookup.indices is None:
            return image
        mask = _picked(np.ma.getmaskarray(image), *lookup.indices) | lookup.outside
        return np.ma.MaskedArray(_picked(image.data, *lookup.indices), mask)

    def outside(self, layer: Layer, factor: int) -> np.ndarray | bool:
        """Tell which points lie off the layer's file."""
        lookup = self._lookup(self._headers[layer.file].grid, factor)
        return lookup is None or (False if lookup.outside is None else lookup.outside)

    def _lookup(self, source: Grid, factor: int) -> _Lookup | None:
        if (source, factor) not in self._lookups:
            if len(self._lookups) > 8:  # every Landsat scene has a grid of its own
                self._lookups.clear()
            self._lookups[source, factor] = _find(source, *self._points_in(source, factor))
        return self._lookups[source, factor]

    def _points_in(self, source: Grid, factor: int) -> tuple[np.ndarray, ...]:
        key = source.crs.wkt, factor
        if key not in self._points:
            step = self._grid.transform
            rows, cols = (
                (np.arange(start * factor, stop * factor) + 0.5) / factor
                for start, stop in self._window.toranges()
            )
            x, y = step.c + step.a * cols[None], step.f + step.e * rows[:, None]
            self._points[key] = project(x, y, self._grid.crs, source.crs)
        return self._points[key]


def block_average(values: np.ndarray, factor: int) -> np.ndarray:
    """Return the mean of each pixel's valid points, or NaN unless most of them are valid."""
    if factor == 1:
        return values
    points = values.reshape(-1, factor, values.shape[1] // factor, factor)
    count = (~np.isnan(points)).sum(axis=(1, 3))
    total = np.nansum(points, axis=(1, 3), dtype=np.float64)
    return np.where(2 * count > factor**2, total / np.maximum(count, 1), np.nan)


def _picked(image: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    if rows.shape[1] == cols.shape[0] == 1:  # in one coordinate system, the axes are independent
        return image.take(cols[0], axis=1).take(rows[:, 0], axis=0)
    return image[rows, cols]


def _find(source: Grid, x: np.ndarray, y: np.ndarray) -> _Lookup | None:
    rows, cols = pixel_indices(source, x, y)
    outside = (rows < 0) | (cols < 0)
    if outside.all():
        return None
    if rows.shape == cols.shape:
        rows, cols = np.where(outside, -1, rows), np.where(outside, -1, cols)
    top, left = int(rows[rows >= 0].min()), int(cols[cols >= 0].min())
    window = Window(left, top, int(cols.max()) - left + 1, int(rows.max()) - top + 1)
    rows, cols = rows - top, cols - left
    if np.array_equal(rows, np.arange(len(outside))[:, None]) and np.array_equal(
        cols, np.arange(outside.shape[1])[None]
    ):
        return _Lookup(window, None, None)
    return _Lookup(window, (rows.clip(0), cols.clip(0)), outside)
