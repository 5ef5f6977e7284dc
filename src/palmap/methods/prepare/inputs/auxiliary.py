"""The files that the steps use beside the scenes: the reference, the DEM and some polygons."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from rasterio.enums import Resampling
from rasterio.io import DatasetReader
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from palmap.core.blocks import overlap, shift_window, slices_within
from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.fingerprint import raster_stamps
from palmap.data.imagery.scene import Layer
from palmap.data.maps.masks import AreaMask
from palmap.data.paths import RASTER_SUFFIXES, filter_by_suffix, find_files
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import overlaps, same_crs
from palmap.data.rasters.storage import RasterHeader, open_product_file, read_header
from palmap.methods.prepare.inputs.discovery import find_references
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.settings import PrepareSettings

_SRTM_VOID = -32768
_MIN_VALID_VALUE = -1000  # metres; SRTM's voids are not always in the file's tag
_WARP_TOLERANCE_PIXELS = 0.005


class RasterTile(NamedTuple):
    """One file's share of an `AuxiliaryRaster`: its layer, and the file's header."""

    layer: Layer
    header: RasterHeader


@dataclass(frozen=True, eq=False)
class AuxiliaryRaster:
    """A band of the reference, or a DEM, that can be read on any grid.

    Attributes:
        tiles: Where they overlap, the first with a value counts.
        default_nodata: What means no data in a file that does not say.
    """

    tiles: Sequence[RasterTile]
    default_nodata: float | None = None

    def overlapping(self, grid: Grid) -> "AuxiliaryRaster":
        """Return the raster with only the tiles that overlap a grid."""
        tiles = [tile for tile in self.tiles if overlaps(tile.header.grid, grid)]
        return AuxiliaryRaster(tiles, self.default_nodata)

    def identity(self) -> list[object]:
        """Return all that its values depend on, for the cache."""
        stamps = raster_stamps(tile.layer.file.disk_path for tile in self.tiles)
        return [stamps, [tile.layer.number for tile in self.tiles]]

    @contextmanager
    def open_on(self, grid: Grid) -> Iterator[Callable[[Window], np.ndarray]]:
        """Yield a function from a grid's windows to (y, x) float32, NaN where there is nothing."""
        with ExitStack() as stack:
            open_tiles = [self._open_tile(tile, grid, stack) for tile in self.tiles]
            yield partial(_read_tiles, open_tiles)

    def _open_tile(self, tile: RasterTile, grid: Grid, stack: ExitStack) -> "_OpenTile":
        """Open a tile as it is if its pixels are the grid's, and else through a cubic warp."""
        dataset = stack.enter_context(open_product_file(tile.layer.file))
        nodata = self.default_nodata if tile.header.nodata is None else tile.header.nodata
        tile_grid = tile.header.grid
        extent = grid.window_of(tile_grid) if same_crs(grid.crs, tile_grid.crs) else None
        if extent:
            return _OpenTile(dataset, tile.layer.number, extent, nodata)
        warped = WarpedVRT(
            dataset,
            crs=grid.crs,
            transform=grid.transform,
            width=grid.width,
            height=grid.height,
            resampling=Resampling.cubic,
            tolerance=_WARP_TOLERANCE_PIXELS,
            src_nodata=nodata,
            nodata=np.nan,
            dtype="float32",
        )
        return _OpenTile(stack.enter_context(warped), tile.layer.number, grid.window, nodata)


class AuxiliaryData(NamedTuple):
    """The auxiliary files of a run. Those that it lacks are empty or None.

    Attributes:
        references: The scenes of `reference.path`.
        dem: The heights of `dem.path`, in metres.
        forest: The land of `terrain.forest`.
        add_to_mask: The polygons of `clouds.add`.
        delete_from_mask: The polygons of `clouds.delete`.
    """

    references: Sequence[RawScene]
    dem: AuxiliaryRaster | None
    forest: AreaMask | None
    add_to_mask: AreaMask | None
    delete_from_mask: AreaMask | None


def open_auxiliary_data(settings: PrepareSettings) -> AuxiliaryData:
    """Open the auxiliary files that the settings name; the reference only for `register`."""
    references = []
    if settings.reference.path and "register" in settings.steps_to_run:
        references = find_references(settings.reference.path)
    return AuxiliaryData(
        references=references,
        dem=_open_dem(settings.dem.path) if settings.dem.path else None,
        forest=_open_mask("terrain.forest", settings.terrain.forest),
        add_to_mask=_open_mask("clouds.add", settings.clouds.add),
        delete_from_mask=_open_mask("clouds.delete", settings.clouds.delete),
    )


def _open_mask(key: str, location: str | None) -> AreaMask | None:
    return AreaMask(key, location) if location else None


def _open_dem(location: str) -> AuxiliaryRaster:
    """Open one raster of heights in metres, or a folder of tiles."""
    paths = find_files(location, "dem.path")
    raster_paths = filter_by_suffix(paths, *RASTER_SUFFIXES, ".hgt") or paths[:1]
    files = [ProductFile(str(path)) for path in raster_paths]
    tiles = [RasterTile(Layer(file), read_header(file)) for file in files]
    for layer, header in tiles:
        if len(header.layer_names) > 1:
            raise InputError(
                f"dem.path: {layer.file} has {len(header.layer_names)} bands, and a DEM has one. "
                "Check the path."
            )
    return AuxiliaryRaster(tiles, _SRTM_VOID)


class _OpenTile(NamedTuple):
    """A dataset on the pixels of the grid that is read, and its `extent` on that grid."""

    dataset: DatasetReader | WarpedVRT
    band_number: int
    extent: Window
    nodata: float | None


def _read_tiles(tiles: Sequence[_OpenTile], window: Window) -> np.ndarray:
    image = np.full((window.height, window.width), np.nan, np.float32)
    for tile in reversed(tiles):  # so that the first lies on top
        if shared := overlap(window, tile.extent):
            in_tile = shift_window(shared, tile.extent, -1)
            values = tile.dataset.read(tile.band_number, window=in_tile)
            valid = np.isfinite(values) & (values != tile.nodata) & (values > _MIN_VALID_VALUE)
            np.copyto(image[slices_within(window, shared)], values, casting="unsafe", where=valid)
    return image
