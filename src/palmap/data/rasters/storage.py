"""What a raster or HDF4 file says of itself, and the numbers that it stores."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import rasterio
from rasterio.enums import MaskFlags
from rasterio.io import DatasetReader
from rasterio.windows import Window

from palmap.core.blocks import overlap, slices_within
from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.rasters import hdf4
from palmap.data.rasters.direct.deflated_tiles import Put, read_deflated
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.geotiff import FORMAT_TAG, PREPARED_TAG, grid_of, open_raster

_DECODED_AT_ONCE = 2**24


@dataclass(frozen=True)
class RasterHeader:
    """A file's own account of its layers.

    Attributes:
        names: Each layer's description, or "".
        scalings: Each layer's scale and offset; None where it has none.
        chunk: The rows and columns that are decoded together.
        is_result: palmap wrote the file, and it is no imagery.
        preparation: For imagery from `prepare`, what was done to it, as JSON.
    """

    grid: Grid
    names: tuple[str, ...]
    chunk: tuple[int, int]
    scalings: tuple[tuple[float, float] | None, ...] = ()
    dtype: str = "int16"
    nodata: float | None = None
    is_result: bool = False
    is_jpeg2000: bool = False
    preparation: str = ""


def read_header(file: ProductFile) -> RasterHeader:
    if file.is_hdf:
        return RasterHeader(*hdf4.read_grid_header(file))
    with open_product_file(file) as dataset:
        grid, tags = grid_of(dataset, file), dataset.tags()
        if dataset.dtypes[0].startswith("complex"):
            raise InputError(f"{file} holds complex numbers, not reflectances. Move it away.")
        try:  # AppEEARS tags the file, not its band
            shared = float(tags.get("scale_factor", 1)), float(tags.get("add_offset", 0))
        except ValueError:
            shared = 1.0, 0.0
        pairs = (
            pair if pair != (1, 0) else shared
            for pair in zip(dataset.scales, dataset.offsets, strict=True)
        )
        return RasterHeader(
            grid,
            tuple(name or "" for name in dataset.descriptions),
            dataset.block_shapes[0],
            tuple(map(_scaling, pairs)),
            dataset.dtypes[0],
            dataset.nodata,
            FORMAT_TAG in tags and PREPARED_TAG not in tags,
            dataset.driver.startswith("JP2"),
            tags.get(PREPARED_TAG, ""),
        )


def read_stored(
    file: ProductFile, header: RasterHeader, numbers: Sequence[int], window: Window
) -> list[np.ma.MaskedArray]:
    """Return layers as they are stored, masked where the file says so.

    Integers that equal its nodata value may be left for `with_nodata` to mask.
    """
    if file.is_hdf:
        names = [header.names[number - 1] for number in numbers]
        return [np.ma.MaskedArray(image) for image in hdf4.read_layers(file, names, window)]
    image = np.empty((window.height, window.width), header.dtype)
    if read_directly(file, header, window, partial(_paste, image)):
        return [np.ma.MaskedArray(image)]
    # The header has the coordinate system, which takes ten times as long to read as all the rest.
    with open_product_file(file, GEOREF_SOURCES="PAM") as dataset:
        flags = dataset.mask_flag_enums[numbers[0] - 1]
        if flags == [MaskFlags.nodata] and np.dtype(header.dtype).kind in "iu":
            # GDAL would read the pixels a second time to compare them.
            return [
                np.ma.MaskedArray(image) for image in dataset.read(list(numbers), window=window)
            ]
        return list(dataset.read(list(numbers), window=window, masked=True))


def read_directly(file: ProductFile, header: RasterHeader, window: Window, put: Put) -> bool:
    """Hand over a file's only layer in pieces, or return False if it needs `read_stored`."""
    if file.is_hdf or len(header.names) != 1 or (path := file.location()).startswith("/vsi"):
        return False
    return read_deflated(path, np.dtype(header.dtype), window, put)


def _paste(image: np.ndarray, piece: np.ndarray, top: int, left: int) -> None:
    whole, own = Window(0, 0, *image.shape[::-1]), Window(left, top, *piece.shape[::-1])
    if part := overlap(whole, own):
        image[slices_within(whole, part)] = piece[slices_within(own, part)]


def with_nodata(image: np.ma.MaskedArray, header: RasterHeader) -> np.ma.MaskedArray:
    if header.nodata is None or image.dtype.kind == "f":
        return image
    absent = image.data == (int(header.nodata) if header.nodata.is_integer() else header.nodata)
    return np.ma.MaskedArray(
        image.data, absent if image.mask is np.ma.nomask else absent | image.mask
    )


def decode_to_end(file: ProductFile, header: RasterHeader) -> None:
    """Read a file to its end, to find damage inside it."""
    numbers, grid = range(1, len(header.names) + 1), header.grid
    rows = max(1, _DECODED_AT_ONCE // (len(numbers) * grid.width))
    with hdf4.keep_files_open():
        for top in range(0, grid.height, rows):
            window = Window(0, top, grid.width, min(rows, grid.height - top))
            read_stored(file, header, numbers, window)


def read_thumbnail(
    file: ProductFile, number: int, shape: tuple[int, int], share: float
) -> np.ma.MaskedArray:
    """Return the middle `share` of each side in few pixels, perhaps from a blurred overview."""
    with open_product_file(file) as dataset:
        width, height, margin = dataset.width, dataset.height, (1 - share) / 2
        window = Window(width * margin, height * margin, width * share, height * share)
        return dataset.read(number, window=window, out_shape=shape, masked=True)


@contextmanager
def open_product_file(file: ProductFile, **options: str) -> Iterator[DatasetReader]:
    with (
        rasterio.Env(**file.gdal_options()),
        open_raster(file.location(), file, **options) as dataset,
    ):
        yield dataset


def _scaling(pair: tuple[float, float]) -> tuple[float, float] | None:
    # MOD09GA and MOD13Q1 state the number to divide by, and converters copy it into the tag.
    return None if pair == (1, 0) else (1e-4, 0.0) if pair == (10000, 0) else pair
