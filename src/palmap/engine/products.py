"""Turns finished stores into Cloud Optimized GeoTIFFs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from rasterio.windows import Window

from palmap.core.grid import Grid
from palmap.data.rasters.cog import OutputBands, write_raster
from palmap.engine.runner import Runner, Step
from palmap.engine.store import atomic_write

_MAX_COMPRESSION_THREADS = 4


class WindowSource(Protocol):
    """Anything that gives the (band, y, x) values of a window, such as a `BlockStore`."""

    def read(self, window: Window) -> np.ndarray: ...


class OutputRaster(NamedTuple):
    """A raster that is to be written.

    Attributes:
        path: Relative to the output folder.
        store: Its values. Classes are given as indices, and are written as the bands' codes.
    """

    path: str
    grid: Grid
    bands: OutputBands
    store: WindowSource

    @property
    def uncompressed_bytes(self) -> int:
        pixels = self.grid.height * self.grid.width
        return pixels * len(self.bands.descriptions) * self.bands.dtype.itemsize


@dataclass
class _WriteRaster(Step[OutputRaster, None]):
    folder: Path
    threads: int

    def __call__(self, raster: OutputRaster) -> None:
        def read_codes(window: Window) -> np.ndarray:
            return raster.bands.to_codes(raster.store.read(window))

        with atomic_write(self.folder / raster.path) as draft:
            write_raster(draft, raster.grid, raster.bands, read_codes, self.threads)


def write_rasters(
    runner: Runner, rasters: Sequence[OutputRaster], scratch: Path, folder: Path
) -> None:
    """Write rasters as COGs, the largest first, and then move them all into place.

    Args:
        runner: Each of its workers writes one file at a time.
        rasters: What to write.
        scratch: Where the files are written. Any that an interrupted run left there are reused.
        folder: Where they end up.
    """
    unwritten = [raster for raster in rasters if not (scratch / raster.path).exists()]
    unwritten.sort(key=lambda raster: raster.uncompressed_bytes, reverse=True)
    step = _WriteRaster(scratch, min(runner.workers, _MAX_COMPRESSION_THREADS))
    list(runner.run("Writing the rasters", step, unwritten))
    for raster in rasters:
        (folder / raster.path).parent.mkdir(parents=True, exist_ok=True)
        (scratch / raster.path).replace(folder / raster.path)
