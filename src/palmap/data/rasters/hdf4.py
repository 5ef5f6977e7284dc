"""MODIS's HDF4 grids, which rasterio's wheel cannot open."""

import ctypes
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
from affine import Affine
from pyhdf import _hdfext
from pyhdf.error import HDF4Error
from pyhdf.SD import SD, SDC
from rasterio.windows import Window

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.crs import SINUSOIDAL
from palmap.data.rasters.decompression import ZlibImageStream
from palmap.data.rasters.files import ProductFile

# The library is not safe for threads. So where a layer is one zlib stream, it only says where that
# lies. Other layers it decodes under a lock of our own: through pyhdf, it would hold Python's.
_LIBRARY, _LOCK = ctypes.CDLL(_hdfext.__file__), threading.RLock()
_TYPES = {getattr(SDC, f"{kind}{bits}".upper()): f"{kind}{bits}"
          for kind, sizes in (("int", (8, 16, 32)), ("uint", (8, 16, 32)), ("float", (32, 64)))
          for bits in sizes} | {SDC.UCHAR8: "uint8", SDC.CHAR8: "int8"}  # fmt: skip
_thread = threading.local()


def read_grid_header(file: ProductFile) -> tuple[Grid, tuple[str, ...], tuple[int, int]]:
    """Return the grid, the layers' names, and the rows and columns that decode together."""
    with _naming(file), _LOCK, ExitStack() as stack:
        granule = SD(file.location())
        stack.callback(granule.end)
        shapes = {name: info[1] for name, info in granule.datasets().items() if len(info[1]) == 2}
        # A subset keeps the whole tile's corners too, but under OldStructMetadata.0.
        attribute = granule.attr("StructMetadata.0")
        attribute.index()
        metadata = attribute.get()
        rows = 1
        for name in list(shapes)[:1]:
            stack.callback((layer := granule.select(name)).endaccess)
            rows = 1 if _stream(file, layer) else (_chunk(layer) or (1, 1))[0]
    corners = re.search(
        r"UpperLeftPointMtrs=\((.+?),(.+?)\).*?LowerRightMtrs=\((.+?),(.+?)\)", metadata, re.DOTALL
    )
    if corners is None or len(set(shapes.values())) != 1:
        raise InputError(f"{file} has no single grid in StructMetadata.0. Download it again.")
    if re.search(r"Projection=GCTP_(?!SNSOID)", metadata):
        raise InputError(f"{file} was moved off the sinusoidal grid. Convert it to GeoTIFF.")
    left, top, right, bottom = map(float, corners.groups())
    height, width = next(iter(shapes.values()))
    transform = Affine((right - left) / width, 0, left, 0, (bottom - top) / height, top)
    return Grid(SINUSOIDAL, transform, height, width), tuple(shapes), (rows, width)


def _chunk(layer: Any) -> tuple[int, int] | None:
    chunk, flags = (ctypes.c_int32 * 256)(), ctypes.c_int32()
    _LIBRARY.SDgetchunkinfo(layer._id, chunk, ctypes.byref(flags))
    return (chunk[0], chunk[1]) if flags.value else None


def _stream(file: ProductFile, layer: Any) -> ZlibImageStream | None:
    """Return the layer as a stream, unless it is stored in another way or was never written."""
    _, _, (height, width), kind, _ = layer.info()
    coder, chunk = ctypes.c_int(), _chunk(layer)
    _LIBRARY.SDgetcomptype(layer._id, ctypes.byref(coder))
    if coder.value != SDC.COMP_DEFLATE or chunk not in (None, (height, width)):
        return None
    locate = partial(_LIBRARY.SDgetdatainfo, layer._id, chunk and (ctypes.c_int32 * 2)(), 0)
    if (count := locate(0, None, None)) < 1:
        return None
    offsets, lengths = (ctypes.c_int32 * count)(), (ctypes.c_int32 * count)()
    if locate(count, offsets, lengths) != count or min(*offsets, *lengths) < 0:
        return None
    parts = list(zip(offsets, lengths, strict=True))
    return ZlibImageStream(
        file.location(), parts, (height, width), np.dtype(_TYPES[kind]).newbyteorder(">")
    )


class _Granules:
    """Open files and their layers, each of which remembers how far it has been decoded."""

    def __init__(self) -> None:
        self.files: dict[ProductFile, SD] = {}
        self.layers: dict[tuple[ProductFile, str], Any] = {}
        self.streams: dict[tuple[ProductFile, str], ZlibImageStream | None] = {}

    def read(self, file: ProductFile, name: str, window: Window) -> np.ndarray:
        with _naming(file):
            if (file, name) not in self.streams:
                with _LOCK:
                    if file not in self.files:
                        self.files[file] = SD(file.location())
                    self.layers[file, name] = self.files[file].select(name)
                    self.streams[file, name] = _stream(file, self.layers[file, name])
            if stream := self.streams[file, name]:
                return stream.read(window)
            layer, pair = self.layers[file, name], ctypes.c_int32 * 2
            with _LOCK:
                image = np.empty((window.height, window.width), _TYPES[layer.info()[3]])
                start, size = pair(window.row_off, window.col_off), pair(*image.shape)
                target = ctypes.c_void_p(image.ctypes.data)
                if _LIBRARY.SDreaddata(layer._id, start, None, size, target):
                    raise HDF4Error(f"{name} does not decode")
        return image

    def close(self) -> None:
        with _LOCK:
            for layer in self.layers.values():
                layer.endaccess()
            for granule in self.files.values():
                granule.end()


@contextmanager
def keep_files_open() -> Iterator[_Granules]:
    """Keep the files open that this thread reads.

    A layer is often one compressed stream. If it stays open and is read from top to bottom, it is
    decoded once. Opened anew, it is decoded from its start for every window.
    """
    if hasattr(_thread, "granules"):
        yield _thread.granules
        return
    _thread.granules = granules = _Granules()
    try:
        yield granules
    finally:
        del _thread.granules
        granules.close()


def read_layers(file: ProductFile, names: Sequence[str], window: Window) -> list[np.ndarray]:
    with keep_files_open() as granules:
        return [granules.read(file, name, window) for name in names]


@contextmanager
def _naming(file: ProductFile) -> Iterator[None]:
    try:
        yield
    except (HDF4Error, KeyError, OSError, ValueError) as error:
        raise InputError(
            f"{file} cannot be read as HDF4: it is truncated, damaged or another kind of file "
            f"({error}). Download it again."
        ) from error
