"""Reads any class map as bytes, learning its codes as they turn up."""

import threading
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from rasterio.enums import MaskFlags
from rasterio.windows import Window

from palmap.core.maps import MISSING
from palmap.data.maps.class_maps import NO_CODE, MapLayer, as_codes
from palmap.data.rasters.geotiff import open_raster
from palmap.kernels.tally import remap_codes

_UNSEEN = 254


class ClassReader:
    """Threads may share it.

    Args:
        index_of: Gives a code's byte, or MISSING. It is asked once for each code.
    """

    def __init__(self, index_of: Callable[[int], int]) -> None:
        self.index_of, self.known = index_of, {int(NO_CODE): MISSING}
        self._tables: dict[tuple[np.dtype, float | None], np.ndarray] = {}
        self._lock = threading.Lock()

    def read(self, layers: Sequence[MapLayer], window: Window) -> list[np.ndarray]:
        """Read one window of each layer. Bands of one file are decoded together."""
        if len({layer.path for layer in layers}) > 1:
            return [image for layer in layers for image in self.read([layer], window)]
        bands = [layer.band for layer in layers]
        with open_raster(layers[0].path, GEOREF_SOURCES="PAM") as dataset:
            kind, flags = np.dtype(dataset.dtypes[0]), dataset.mask_flag_enums[bands[0] - 1]
            if kind.itemsize <= 2 and flags in ([MaskFlags.nodata], [MaskFlags.all_valid]):
                images = dataset.read(bands, window=window)
                return [self._by_table(image, dataset.nodata) for image in images]
            images = dataset.read(bands, window=window, masked=True)
        return [self.indices(as_codes(i, layer)) for i, layer in zip(images, layers, strict=True)]

    def indices(self, codes: np.ndarray) -> np.ndarray:
        """Turn int32 codes, among which NO_CODE may be, into bytes."""
        # Maps are runs of one code, so their starts hold every code.
        flat = codes.ravel()
        starts = np.flatnonzero(np.r_[True, flat[1:] != flat[:-1]])
        positions, distinct = pd.factorize(flat[starts])
        found = np.array([self._index(code) for code in distinct.tolist()], dtype=np.uint8)
        return found[positions].repeat(np.diff(starts, append=len(flat))).reshape(codes.shape)

    def _index(self, code: int) -> int:
        with self._lock:
            if code not in self.known:
                self.known[code] = self.index_of(code)
            return self.known[code]

    def _by_table(self, image: np.ndarray, nodata: float | None) -> np.ndarray:
        unsigned = image.reshape(-1).view(f"u{image.itemsize}")
        blank = np.full(256**image.itemsize, _UNSEEN, dtype=np.uint8)
        table = self._tables.setdefault((image.dtype, nodata), blank)
        found, lacking = remap_codes(unsigned, table, _UNSEEN)
        if lacking:
            new = pd.unique(unsigned[found == _UNSEEN])
            codes = new.view(image.dtype).tolist()
            table[new] = [MISSING if code == nodata else self._index(code) for code in codes]
            found, _ = remap_codes(unsigned, table, _UNSEEN)
        return np.asarray(found).reshape(image.shape)
