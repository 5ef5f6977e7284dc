"""Reads any class map as one-byte class indices, without knowing its codes beforehand."""

import threading
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from rasterio.enums import MaskFlags
from rasterio.windows import Window

from palmap.core.maps import MISSING
from palmap.data.maps.class_maps import NO_CODE, MapLayer, to_codes
from palmap.data.rasters.opening import open_raster
from palmap.kernels.tally import remap_codes

# In a lookup table, this marks a code that has not turned up yet.
_UNSEEN = 254
_MAX_LOOKUP_ITEMSIZE = 2


class ClassReader:
    """Turns class codes into indices, and learns each code as it turns up. Threads may share it.

    Args:
        index_of: Returns a code's index, which is below 254, or MISSING. It is called once for
            each code.

    Attributes:
        index_by_code: The index of each code that has turned up so far, and of NO_CODE.
    """

    def __init__(self, index_of: Callable[[int], int]) -> None:
        self.index_of = index_of
        self.index_by_code = {int(NO_CODE): MISSING}
        self._lookup_tables: dict[tuple[np.dtype, float | None], np.ndarray] = {}
        self._lock = threading.Lock()

    def read(self, layers: Sequence[MapLayer], window: Window) -> list[np.ndarray]:
        """Return the (y, x) uint8 indices in a window of each layer.

        Layers that are all bands of one file are decoded together.
        """
        if len({layer.path for layer in layers}) > 1:
            return [image for layer in layers for image in self.read([layer], window)]
        bands = [layer.band for layer in layers]
        with open_raster(layers[0].path, GEOREF_SOURCES="PAM") as dataset:
            # A lookup table serves where the stored number alone says whether a pixel is nodata.
            mask_flags = dataset.mask_flag_enums[bands[0] - 1]
            has_no_mask_band = mask_flags in ([MaskFlags.nodata], [MaskFlags.all_valid])
            if has_no_mask_band and np.dtype(dataset.dtypes[0]).itemsize <= _MAX_LOOKUP_ITEMSIZE:
                images = dataset.read(bands, window=window)
                return [self._look_up(image, dataset.nodata) for image in images]
            images = dataset.read(bands, window=window, masked=True)
        return [
            self.to_indices(to_codes(image, layer))
            for image, layer in zip(images, layers, strict=True)
        ]

    def to_indices(self, codes: np.ndarray) -> np.ndarray:
        """Turn int32 codes, among which NO_CODE may be, into uint8 indices of the same shape."""
        # Maps are runs of one code, so the runs' starts hold every code.
        flat_codes = codes.ravel()
        run_starts = np.flatnonzero(np.r_[True, flat_codes[1:] != flat_codes[:-1]])
        positions, distinct_codes = pd.factorize(flat_codes[run_starts])
        indices = np.array([self._learn(code) for code in distinct_codes.tolist()], dtype=np.uint8)
        run_lengths = np.diff(run_starts, append=len(flat_codes))
        return indices[positions].repeat(run_lengths).reshape(codes.shape)

    def _learn(self, code: int) -> int:
        """Return a code's index, and ask for it only the first time."""
        with self._lock:
            if code not in self.index_by_code:
                self.index_by_code[code] = self.index_of(code)
            return self.index_by_code[code]

    def _look_up(self, image: np.ndarray, nodata: float | None) -> np.ndarray:
        """Turn 8- or 16-bit stored numbers into indices, through a table of every bit pattern."""
        bit_patterns = image.reshape(-1).view(f"u{image.itemsize}")
        blank_table = np.full(256**image.itemsize, _UNSEEN, dtype=np.uint8)
        table = self._lookup_tables.setdefault((image.dtype, nodata), blank_table)
        indices, any_unseen = remap_codes(bit_patterns, table, _UNSEEN)
        if any_unseen:
            new_patterns = pd.unique(bit_patterns[indices == _UNSEEN])
            new_codes = new_patterns.view(image.dtype).tolist()
            table[new_patterns] = [
                MISSING if code == nodata else self._learn(code) for code in new_codes
            ]
            indices, _ = remap_codes(bit_patterns, table, _UNSEEN)
        return np.asarray(indices).reshape(image.shape)
