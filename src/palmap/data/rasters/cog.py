"""Writes Cloud Optimized GeoTIFFs a window at a time, and checks them by reading them back."""

import errno
import json
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from isal.isal_zlib import crc32
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling
from rasterio.errors import RasterioError
from rasterio.io import DatasetWriter
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from palmap.core.grid import Grid
from palmap.core.legend import colours_for
from palmap.core.maps import MISSING
from palmap.core.stopping import raise_if_stopped
from palmap.data.rasters.footprints import WGS84, crosses_antimeridian, lattice_points, pixel_size_m
from palmap.data.rasters.opening import open_raster

FORMAT_VERSION = 1
FORMAT_TAG = "PALMAP_FORMAT"  # holds that version, in every raster that palmap writes
LEGEND_TAG = "PALMAP_LEGEND"
PREPARED_TAG = "PALMAP_PREPARED"

_MAX_TILE_BYTES = 2**23
_WINDOW_BYTES = 2**24  # that are written at once
_TILE_EDGE_MULTIPLE = 16  # TIFF's rule
_DEFLATE_LEVEL = 1
_METRES_PER_DEGREE = 100_000  # rounded, so that round pixel sizes stay round


class OutputBands(NamedTuple):
    """What the bands of an output raster hold.

    Attributes:
        descriptions: The name of each band.
        dtype: The type of the numbers in the file.
        nodata: The number that marks a gap.
        legend: For a class map, the name of each code, in the order of the classes.
        preparation: For imagery, what was done to it, as JSON.
        colours: Each code's colour as #rrggbb. By default they follow from the legend's names.
    """

    descriptions: tuple[str, ...]
    dtype: np.dtype
    nodata: float
    legend: dict[int, str] | None = None
    preparation: str = ""
    colours: dict[int, str] | None = None

    @classmethod
    def for_classes(
        cls, years: Sequence[int], legend: dict[int, str], nodata: int
    ) -> "OutputBands":
        """Describe a class map, in the smallest type that holds its codes.

        Args:
            years: The year of each band.
            legend: The name of each code, in the order of the classes.
            nodata: The code of a pixel without a class.
        """
        smallest_dtypes = [np.min_scalar_type(code) for code in (*legend, nodata)]
        return cls(tuple(map(str, years)), np.result_type(*smallest_dtypes), nodata, legend)

    def to_codes(self, values: np.ndarray) -> np.ndarray:
        """Turn class indices into the legend's codes. Without a legend, values stay as they are."""
        if self.legend is None:
            return values
        code_of_index = np.full(MISSING + 1, self.nodata, dtype=self.dtype)
        code_of_index[: len(self.legend)] = list(self.legend)
        return np.asarray(code_of_index.take(values))


def write_raster(
    path: Path,
    grid: Grid,
    bands: OutputBands,
    read: Callable[[Window], np.ndarray],
    threads: int = 1,
) -> None:
    """Write a COG, without ever holding all of its pixels.

    Args:
        path: The file to write. Its folder is made if need be.
        grid: The raster's grid.
        bands: What it holds.
        read: Returns the (band, y, x) values of a window of the grid.
        threads: For compressing, and for reading back.

    Raises:
        OSError: The file could not be written, or does not read back as it was written.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    tile_edge, window_edge = _choose_edges(bands)
    windows = list(grid.blocks(window_edge))
    draft = path.with_suffix(".draft")
    try:
        # GDAL makes a COG only by copying another raster.
        with _create_draft(draft, grid, bands, tile_edge) as dataset:
            _describe_bands(dataset, bands)
            checksums = _write_windows(dataset, windows, read, bands.dtype)
            _build_overviews(dataset, tile_edge)
        _copy_as_cog(draft, path, bands, tile_edge, threads)
        _check_written(path, windows, checksums, threads)
    except (RasterioError, CPLE_BaseError) as error:
        free_mb = shutil.disk_usage(path.parent).free / 1e6
        reason = f"GDAL could not write a raster, with {free_mb:,.0f} MB free on the disk"
        raise OSError(
            errno.EIO, f"{reason} ({error.__cause__ or error})", str(path.parent)
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def write_geographic(source: Path, path: Path, grid: Grid, bands: OutputBands) -> None:
    """Copy one of palmap's rasters onto longitude and latitude, by nearest neighbour.

    Args:
        source: The raster to copy.
        path: The COG to write. Pixels of 25 m become 0.00025 degrees.
        grid: The source's grid.
        bands: What the source holds.
    """
    target = _geographic_grid(grid)
    with (
        open_raster(source) as dataset,
        WarpedVRT(
            dataset,
            crs=WGS84,
            transform=target.transform,
            width=target.width,
            height=target.height,
            tolerance=0.01,
        ) as warped,
    ):
        write_raster(path, target, bands, lambda window: warped.read(window=window))


def _geographic_grid(grid: Grid) -> Grid:
    """Return a grid in degrees that covers this one, with edges at multiples of its pixel size."""
    pixel_deg = float(f"{pixel_size_m(grid) / _METRES_PER_DEGREE:.2g}")
    longitude, latitude = lattice_points(grid, WGS84)
    if crosses_antimeridian(longitude):
        longitude = longitude % 360
    points_in_pixels = np.array([longitude, latitude]) / pixel_deg
    west, south = np.floor(points_in_pixels.min(axis=1))
    east, north = np.ceil(points_in_pixels.max(axis=1))
    transform = Affine(pixel_deg, 0, west * pixel_deg, 0, -pixel_deg, north * pixel_deg)
    return Grid(WGS84, transform, int(north - south), int(east - west))


def _choose_edges(bands: OutputBands) -> tuple[int, int]:
    """Return the side in pixels of the file's tiles, and of the windows, which are whole tiles."""
    pixel_bytes = len(bands.descriptions) * bands.dtype.itemsize
    tile_edge = next((edge for edge in (512, 256) if edge**2 * pixel_bytes <= _MAX_TILE_BYTES), 128)
    max_window_edge = int((_WINDOW_BYTES / pixel_bytes) ** 0.5)
    return tile_edge, tile_edge * max(1, max_window_edge // tile_edge)


def _create_draft(path: Path, grid: Grid, bands: OutputBands, tile_edge: int) -> DatasetWriter:
    """Create an uncompressed GeoTIFF, whose tiles are no larger than the image needs."""
    covering_edge = -(-max(grid.shape) // _TILE_EDGE_MULTIPLE) * _TILE_EDGE_MULTIPLE
    draft_tile_edge = min(tile_edge, covering_edge)
    return rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=grid.width,
        height=grid.height,
        count=len(bands.descriptions),
        crs=grid.crs,
        transform=grid.transform,
        dtype=bands.dtype,
        nodata=bands.nodata,
        tiled=True,
        blockxsize=draft_tile_edge,
        blockysize=draft_tile_edge,
        bigtiff="if_safer",
        # Three or four bands of bytes would otherwise be taken for colours and transparency.
        photometric="MINISBLACK",
        interleave="band",
    )


def _describe_bands(dataset: DatasetWriter, bands: OutputBands) -> None:
    """Write the bands' names, palmap's tags, and a class map's palette."""
    dataset.descriptions = bands.descriptions
    dataset.update_tags(**{FORMAT_TAG: FORMAT_VERSION})
    if bands.preparation:
        dataset.update_tags(**{PREPARED_TAG: bands.preparation})
    if not bands.legend:
        return
    dataset.update_tags(**{LEGEND_TAG: json.dumps(bands.legend)})
    if dataset.count == 1 and bands.dtype == np.uint8:  # TIFF has no palette for several bands
        colours = bands.colours
        if colours is None:
            class_names = tuple(bands.legend.values())
            colours = dict(zip(bands.legend, colours_for(class_names), strict=True))
        palette = {code: (*bytes.fromhex(colours[code][1:]), 255) for code in bands.legend}
        dataset.write_colormap(1, palette)


def _write_windows(
    dataset: DatasetWriter,
    windows: Sequence[Window],
    read: Callable[[Window], np.ndarray],
    dtype: np.dtype,
) -> list[int]:
    """Write the pixels, and return each window's checksum."""
    checksums = []
    for window in windows:
        values = read(window)
        raise_if_stopped()
        values = np.ascontiguousarray(values, dtype)
        dataset.write(values, window=window)
        checksums.append(crc32(values.data))
    return checksums


def _build_overviews(dataset: DatasetWriter, tile_edge: int) -> None:
    """Halve the image until one tile holds it.

    Left to the COG driver, each band would write all the others' overviews again.
    """
    halvings = ((max(dataset.shape) - 1) // tile_edge).bit_length()
    if halvings:
        factors = [2**level for level in range(1, halvings + 1)]
        dataset.build_overviews(factors, Resampling.nearest)


def _copy_as_cog(draft: Path, path: Path, bands: OutputBands, tile_edge: int, threads: int) -> None:
    rasterio.shutil.copy(
        draft,
        path,
        driver="COG",
        blocksize=tile_edge,
        compress="deflate",
        level=_DEFLATE_LEVEL,
        predictor="yes" if bands.preparation else "no",
        overviews="force_use_existing",
        bigtiff="if_safer",
        num_threads=threads,
    )


def _check_written(
    path: Path, windows: Sequence[Window], checksums: list[int], threads: int
) -> None:
    """Read the file back, because GDAL reports some failures to write only in its log."""
    with rasterio.open(path, num_threads=threads) as dataset:
        if checksums != [crc32(dataset.read(window=window).data) for window in windows]:
            raise RasterioError("it does not read back as it was written")
