"""Opens GeoTIFF and JPEG 2000 files with clear errors, and writes Cloud Optimized GeoTIFFs."""

import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.core.legend import colours_for
from palmap.core.maps import MISSING, Maps

FORMAT_VERSION = 1
LEGEND_TAG = "PALMAP_LEGEND"


@contextmanager
def open_raster(path: Path) -> Iterator[DatasetReader]:
    """Open a raster. A failure to open or read it becomes an error that names the file."""
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            dataset = rasterio.open(path)
        with dataset:
            yield dataset
    except RasterioError as error:
        raise InputError(
            f"{path} cannot be read as a raster: it is truncated, damaged or another kind of file "
            f"({error.__cause__ or error}). Copy it again, or move it away."
        ) from error


def checked_grid(dataset: DatasetReader) -> Grid:
    """Return the grid of a raster that is whole and georeferenced."""
    path = Path(dataset.name)
    if dataset.driver == "GTiff":
        rows, cols = dataset.block_shapes[0]
        block = f"{(dataset.width - 1) // cols}_{(dataset.height - 1) // rows}"
        end = sum(
            int(dataset.get_tag_item(f"BLOCK_{item}_{block}", "TIFF", dataset.count) or 0)
            for item in ("OFFSET", "SIZE")
        )
        if end > (size := path.stat().st_size):
            raise InputError(
                f"{path} is truncated: it has {size} bytes, and its pixels run to byte {end}. "
                "Copy it again."
            )
    if not dataset.crs or dataset.transform.is_identity:
        raise InputError(
            f"{path} has no coordinate system or position. If it is not truncated, give it one."
        )
    if dataset.transform.b or dataset.transform.d:
        raise InputError(f"{path} has a rotated grid. Warp it to north-up first, with gdalwarp.")
    return Grid(dataset.crs, dataset.transform, dataset.height, dataset.width)


def write_raster(
    path: Path,
    grid: Grid,
    layers: Iterable[np.ndarray],
    descriptions: Sequence[str],
    dtype: np.dtype,
    nodata: float,
    legend: dict[int, str] | None = None,
) -> None:
    """Write (y, x) layers as the bands of a COG, holding one in memory at a time."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft")
    profile = {"height": grid.height, "width": grid.width, "count": len(descriptions)}
    profile |= {"crs": grid.crs, "transform": grid.transform}
    with rasterio.open(
        draft, "w", "GTiff", dtype=dtype, nodata=nodata, **profile,
        # Three or four bands of bytes would otherwise be taken for colours and transparency.
        photometric="MINISBLACK", interleave="band", tiled=True, bigtiff="if_safer",
    ) as dataset:  # fmt: skip
        dataset.descriptions = tuple(descriptions)
        dataset.update_tags(PALMAP_FORMAT=FORMAT_VERSION)
        if legend:
            dataset.update_tags(**{LEGEND_TAG: json.dumps(legend)})
            if dataset.count == 1 and dtype == np.uint8:  # TIFF has no palette for several bands
                colours = colours_for(tuple(legend.values()))
                table = [(*bytes.fromhex(colour[1:]), 255) for colour in colours]
                dataset.write_colormap(1, dict(zip(legend, table, strict=True)))
        for band, layer in enumerate(layers, 1):
            dataset.write(layer.astype(dtype, copy=False), band)
    options = {"compress": "deflate", "overview_resampling": "nearest", "bigtiff": "if_safer"}
    rasterio.shutil.copy(draft, path, driver="COG", num_threads="all_cpus", **options)
    draft.unlink()


def write_maps(path: Path, maps: Maps) -> None:
    """Write a band a year, described by the year."""
    dtype = np.result_type(*map(np.min_scalar_type, (*maps.codes, maps.nodata)))
    codes = np.full(MISSING + 1, maps.nodata, dtype=dtype)
    codes[: len(maps.codes)] = maps.codes
    layers = (codes[layer] for layer in maps.classes)
    legend = dict(zip(maps.codes, maps.names, strict=True))
    write_raster(path, maps.grid, layers, list(map(str, maps.years)), dtype, maps.nodata, legend)
