"""Decodes the commonest GeoTIFF, one band of integers in deflated tiles, without GDAL.

GDAL uses the same inflater, but opening a file and passing its tiles through the cache add half as
much again. Whatever is unusual about a file, damage included, is left to GDAL.
"""

import os
import struct
from collections.abc import Iterator
from itertools import product
from typing import IO, NamedTuple

import deflate
import numpy as np
from rasterio.windows import Window

from palmap.data.layout import TiffDirectory, tiff_directories

_SUBFILE, _WIDTH, _HEIGHT, _BITS, _COMPRESSION, _BANDS = 254, 256, 257, 258, 259, 277
_PREDICTOR, _TILE_WIDTH, _TILE_HEIGHT, _OFFSETS, _LENGTHS = 317, 322, 323, 324, 325
_DEFLATE, _MASK, _DIFFERENCES = (8, 32946), 4, 2
_TILE_PIXELS = range(128**2, 2048**2 + 1)  # smaller ones would spend their time in Python


def read_deflated(path: str, dtype: np.dtype, window: Window) -> np.ndarray | None:
    """Return the stored numbers, or None if the file is of another kind or has a mask."""
    if dtype.kind not in "iu" or any(os.access(path + end, os.F_OK) for end in (".msk", ".MSK")):
        return None
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            first, *others = tiff_directories(file, os.fstat(file.fileno()).st_size)
            if any(other.number(_SUBFILE) & _MASK for other in others):
                return None
            return _read(file, first, dtype, window) if _is_usual(first, dtype) else None
    except (OSError, ValueError, LookupError, EOFError, struct.error, deflate.DeflateError):
        return None


def _is_usual(image: TiffDirectory, dtype: np.dtype) -> bool:
    return (
        image.number(_COMPRESSION) in _DEFLATE
        and image.number(_PREDICTOR) <= _DIFFERENCES
        and (image.number(_BANDS), image.number(_BITS)) == (1, 8 * dtype.itemsize)
        and image.number(_TILE_HEIGHT) * image.number(_TILE_WIDTH) in _TILE_PIXELS
    )


def _read(file: IO[bytes], image: TiffDirectory, dtype: np.dtype, window: Window) -> np.ndarray:
    high, wide, width = map(image.number, (_TILE_HEIGHT, _TILE_WIDTH, _WIDTH))
    rows, cols = window.toranges()
    if min(*rows, *cols) < 0 or rows[1] > image.number(_HEIGHT) or cols[1] > width:
        raise ValueError("the window leaves the image")
    offsets, lengths = image.numbers(_OFFSETS), image.numbers(_LENGTHS)
    stored, size = dtype.newbyteorder(image.order), high * wide * dtype.itemsize
    summed = image.number(_PREDICTOR) == _DIFFERENCES
    values = np.empty((window.height, window.width), dtype)
    for down, across in product(_spans(rows, high), _spans(cols, wide)):
        number = down.tile * -(-width // wide) + across.tile
        if not 0 < lengths[number] <= 2 * size:
            raise ValueError("a tile was never written, or is damaged")
        file.seek(offsets[number])
        content = deflate.zlib_decompress(file.read(lengths[number]), size)
        tile = np.frombuffer(content, stored).reshape(high, wide)[down.source]
        tile = tile.cumsum(axis=1, dtype=dtype) if summed else tile
        values[down.target, across.target] = tile[:, across.source]
    return values


class _Span(NamedTuple):
    """Along one axis: a tile, the part of it that a window takes, and where that goes."""

    tile: int
    source: slice
    target: slice


def _spans(wanted: tuple[int, int], edge: int) -> Iterator[_Span]:
    start, stop = wanted
    for corner in range(start // edge * edge, stop, edge):
        first, last = max(start, corner), min(stop, corner + edge)
        source, target = (slice(first - origin, last - origin) for origin in (corner, start))
        yield _Span(corner // edge, source, target)
