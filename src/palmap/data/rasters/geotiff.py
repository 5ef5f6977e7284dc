"""Opens GeoTIFF and JPEG 2000 files with clear errors, and writes Cloud Optimized GeoTIFFs."""

import errno
import json
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from isal.isal_zlib import crc32
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from palmap.core.errors import InputError, redact_urls
from palmap.core.grid import Grid
from palmap.core.legend import colours_for
from palmap.core.maps import MISSING
from palmap.core.stopping import raise_if_stopped
from palmap.data.crs import on_modis_sphere
from palmap.data.rasters.file_layout import checked_signature
from palmap.data.rasters.footprints import WGS84, crosses_antimeridian, lattice_points, pixel_size_m

FORMAT_VERSION = 1
FORMAT_TAG, LEGEND_TAG, PREPARED_TAG = "PALMAP_FORMAT", "PALMAP_LEGEND", "PALMAP_PREPARED"
_TILE_BYTES, _WRITTEN_AT_ONCE = 2**23, 2**24
_LEVEL = 1


@contextmanager
def open_raster(path: Path | str, name: object = None, **options: str) -> Iterator[DatasetReader]:
    """Open a raster. A failure to open or read it becomes an error that gives its `name`."""
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            dataset = rasterio.open(path, **options)
        with dataset:
            yield dataset
    except RasterioError as error:
        reason = redact_urls(" ".join(str(error.__cause__ or error).split()))
        if str(path).startswith("/vsicurl/"):
            raise InputError(
                f"{name} cannot be read from its server ({reason}). If it needs signing, set "
                "data.sign; if the server is busy, raise data.retries."
            ) from None
        raise InputError(
            f"{name or path} cannot be read as a raster: it is truncated, damaged or another kind "
            f"of file ({reason}). Copy it again, or move it away."
        ) from error


def validated_grid(dataset: DatasetReader) -> Grid:
    """Return the grid of a raster on disk that is whole and georeferenced."""
    path = Path(dataset.name)
    with path.open("rb") as file:
        checked_signature(file, path.stat().st_size, path)
    return grid_of(dataset, path)


def grid_of(dataset: DatasetReader, name: object) -> Grid:
    if not dataset.crs or dataset.transform.is_identity:
        raise InputError(
            f"{name} has no coordinate system or position. If it is not truncated, give it one, "
            "or restore the .aux.xml file that came with it."
        )
    if dataset.transform.b or dataset.transform.d:
        raise InputError(f"{name} has a rotated grid. Warp it to north-up first, with gdalwarp.")
    crs = on_modis_sphere(dataset.crs, dataset.transform)
    return Grid(crs, dataset.transform, dataset.height, dataset.width)


def read_downsampled(path: Path, edge: int | None) -> tuple[Grid, np.ma.MaskedArray]:
    """Return all bands, with every n-th pixel if a side is longer than `edge`, and their grid."""
    with open_raster(path) as dataset:
        grid = validated_grid(dataset).downsampled(edge)
        return grid, dataset.read(out_shape=(dataset.count, *grid.shape), masked=True)


class OutputBands(NamedTuple):
    """What a raster's bands hold.

    Attributes:
        legend: The names of its codes, in the order of the classes.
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
    def of_classes(cls, years: Sequence[int], legend: dict[int, str], nodata: int) -> "OutputBands":
        dtype = np.result_type(*map(np.min_scalar_type, (*legend, nodata)))
        return cls(tuple(map(str, years)), dtype, nodata, legend)

    def to_codes(self, values: np.ndarray) -> np.ndarray:
        """Turn class indices into codes. Without a legend, values stay as they are."""
        if self.legend is None:
            return values
        codes = np.full(MISSING + 1, self.nodata, dtype=self.dtype)
        codes[: len(self.legend)] = list(self.legend)
        return np.asarray(codes.take(values))


def write_raster(
    path: Path,
    grid: Grid,
    bands: OutputBands,
    read: Callable[[Window], np.ndarray],
    threads: int = 1,
) -> None:
    """Write a COG, asking for its (band, y, x) values a window at a time."""
    path.parent.mkdir(parents=True, exist_ok=True)
    pixel_bytes = len(bands.descriptions) * bands.dtype.itemsize
    tile = next((edge for edge in (512, 256) if edge**2 * pixel_bytes <= _TILE_BYTES), 128)
    windows = list(grid.blocks(tile * max(1, int((_WRITTEN_AT_ONCE / pixel_bytes) ** 0.5) // tile)))
    draft = path.with_suffix(".draft")
    try:
        written = _write_draft(draft, grid, bands, tile, ((w, read(w)) for w in windows))
        rasterio.shutil.copy(
            draft, path, driver="COG", blocksize=tile, compress="deflate", level=_LEVEL,
            predictor="yes" if bands.preparation else "no", overviews="force_use_existing",
            bigtiff="if_safer", num_threads=threads,
        )  # fmt: skip
        # GDAL reports some failures to write only in its log.
        with rasterio.open(path, num_threads=threads) as dataset:
            if written != [crc32(dataset.read(window=window).data) for window in windows]:
                raise RasterioError("it does not read back as it was written")
    except (RasterioError, CPLE_BaseError) as error:
        free = shutil.disk_usage(path.parent).free
        reason = f"GDAL could not write a raster, with {free / 1e6:,.0f} MB free on the disk"
        raise OSError(
            errno.EIO, f"{reason} ({error.__cause__ or error})", str(path.parent)
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def write_geographic(source: Path, path: Path, grid: Grid, bands: OutputBands) -> None:
    """Copy one of our rasters onto degrees, by nearest neighbour. 25 m become 0.00025 degrees."""
    step = float(f"{pixel_size_m(grid) / 100_000:.2g}")
    longitude, latitude = lattice_points(grid, WGS84)
    longitude = longitude % 360 if crosses_antimeridian(longitude) else longitude
    places = np.array([longitude, latitude]) / step
    (left, bottom), (right, top) = np.floor(places.min(axis=1)), np.ceil(places.max(axis=1))
    corner = Affine(step, 0, left * step, 0, -step, top * step)
    target = Grid(WGS84, corner, int(top - bottom), int(right - left))
    with (
        open_raster(source) as dataset,
        WarpedVRT(
            dataset,
            crs=WGS84,
            transform=corner,
            width=target.width,
            height=target.height,
            tolerance=0.01,
        ) as warped,
    ):
        write_raster(path, target, bands, lambda window: warped.read(window=window))


def _write_draft(
    path: Path,
    grid: Grid,
    bands: OutputBands,
    tile: int,
    parts: Iterator[tuple[Window, np.ndarray]],
) -> list[int]:
    """Write a plain GeoTIFF, as GDAL makes a COG only by copying. Return each part's checksum."""
    descriptions, dtype, nodata, legend, preparation, colours = bands
    small = min(tile, -(-max(grid.shape) // 16) * 16)
    with rasterio.open(
        path, "w", "GTiff", grid.width, grid.height, len(descriptions), grid.crs, grid.transform,
        dtype, nodata, tiled=True, blockxsize=small, blockysize=small, bigtiff="if_safer",
        # Three or four bands of bytes would otherwise be taken for colours and transparency.
        photometric="MINISBLACK", interleave="band",
    ) as dataset:  # fmt: skip
        dataset.descriptions = descriptions
        dataset.update_tags(**{FORMAT_TAG: FORMAT_VERSION})
        if preparation:
            dataset.update_tags(**{PREPARED_TAG: preparation})
        if legend:
            dataset.update_tags(**{LEGEND_TAG: json.dumps(legend)})
            if dataset.count == 1 and dtype == np.uint8:  # TIFF has no palette for several bands
                if colours is None:
                    colours = dict(zip(legend, colours_for(tuple(legend.values())), strict=True))
                palette = {code: (*bytes.fromhex(colours[code][1:]), 255) for code in legend}
                dataset.write_colormap(1, palette)
        checksums = []
        for window, values in parts:
            raise_if_stopped()
            dataset.write(values := np.ascontiguousarray(values, dtype), window=window)
            checksums.append(crc32(values.data))
        # Left to the COG driver, each band would write all the others' overviews again.
        if halvings := ((max(grid.shape) - 1) // tile).bit_length():
            dataset.build_overviews([2 << n for n in range(halvings)], Resampling.nearest)
    return checksums
