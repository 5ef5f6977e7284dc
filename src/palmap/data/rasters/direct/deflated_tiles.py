"""Decodes the commonest GeoTIFF, one band of integers in deflated tiles, without GDAL.

GDAL uses the same inflater, but opening a file and passing its tiles through the cache add half as
much again. Whatever is unusual about a file, damage included, is left to GDAL.
"""

import os
import struct
from collections.abc import Callable
from itertools import product
from typing import IO

import deflate
import numpy as np
from rasterio.windows import Window

from palmap.data.rasters.file_layout import TiffDirectory, tiff_directories

_SUBFILE, _WIDTH, _HEIGHT, _BITS, _COMPRESSION, _BANDS = 254, 256, 257, 258, 259, 277
_PREDICTOR, _TILE_WIDTH, _TILE_HEIGHT, _OFFSETS, _LENGTHS = 317, 322, 323, 324, 325
_DEFLATE, _MASK, _DIFFERENCES = (8, 32946), 4, 2
_TILE_PIXELS = range(128**2, 2048**2 + 1)  # smaller ones would spend their time in Python
# Takes a piece of an image, and its top and left in a window. It may reach beyond the window.
Put = Callable[[np.ndarray, int, int], None]


def read_deflated(path: str, dtype: np.dtype, window: Window, put: Put) -> bool:
    """Hand over the tiles of a window. False means that GDAL must read all of it after all."""
    if dtype.kind not in "iu" or any(os.access(path + end, os.F_OK) for end in (".msk", ".MSK")):
        return False
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            first, *others = tiff_directories(file, os.fstat(file.fileno()).st_size)
            if not _is_usual(first, dtype) or any(o.number(_SUBFILE) & _MASK for o in others):
                return False
            _read(file, first, dtype, window, put)
    except (OSError, ValueError, LookupError, EOFError, struct.error, deflate.DeflateError):
        return False
    return True


def _is_usual(image: TiffDirectory, dtype: np.dtype) -> bool:
    return (
        image.number(_COMPRESSION) in _DEFLATE
        and image.number(_PREDICTOR) <= _DIFFERENCES
        and (image.number(_BANDS), image.number(_BITS)) == (1, 8 * dtype.itemsize)
        and image.number(_TILE_HEIGHT) * image.number(_TILE_WIDTH) in _TILE_PIXELS
    )


def _read(file: IO[bytes], image: TiffDirectory, dtype: np.dtype, window: Window, put: Put) -> None:
    high, wide, width = map(image.number, (_TILE_HEIGHT, _TILE_WIDTH, _WIDTH))
    rows, cols = window.toranges()
    if min(*rows, *cols) < 0 or rows[1] > image.number(_HEIGHT) or cols[1] > width:
        raise ValueError("the window leaves the image")
    offsets, lengths = image.numbers(_OFFSETS), image.numbers(_LENGTHS)
    stored, size = dtype.newbyteorder(image.order), high * wide * dtype.itemsize
    summed = image.number(_PREDICTOR) == _DIFFERENCES
    downs = range(rows[0] // high * high, rows[1], high)
    for top, left in product(downs, range(cols[0] // wide * wide, cols[1], wide)):
        number = top // high * -(-width // wide) + left // wide
        if not 0 < (length := int(lengths[number])) <= 2 * size:
            raise ValueError("a tile was never written, or is damaged")
        file.seek(offsets[number])
        tile = np.frombuffer(deflate.zlib_decompress(file.read(length), size), stored)
        tile = tile.reshape(high, wide).astype(dtype, copy=False)
        put(tile.cumsum(axis=1, dtype=dtype) if summed else tile, top - rows[0], left - cols[0])
