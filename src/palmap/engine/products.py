"""Turns finished stores into Cloud Optimized GeoTIFFs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from rasterio.windows import Window

from palmap.core.grid import Grid
from palmap.data.rasters.geotiff import OutputBands, write_raster
from palmap.engine.runner import Runner, Step
from palmap.engine.store import atomic_write


class WindowSource(Protocol):
    def read(self, window: Window) -> np.ndarray: ...


class OutputRaster(NamedTuple):
    """A raster, by its path in the output folder."""

    path: str
    grid: Grid
    bands: OutputBands
    store: WindowSource


@dataclass
class _Write(Step[OutputRaster, None]):
    folder: Path
    threads: int

    def __call__(self, product: OutputRaster) -> None:
        path, grid, bands, store = product
        with atomic_write(self.folder / path) as draft:
            write_raster(draft, grid, bands, lambda w: bands.to_codes(store.read(w)), self.threads)


def write_rasters(
    runner: Runner, products: Sequence[OutputRaster], scratch: Path, folder: Path
) -> None:
    """Write those that `scratch` lacks, and move them all into `folder`."""

    def size(product: OutputRaster) -> int:
        bands = product.bands
        return int(np.prod(product.grid.shape)) * len(bands.descriptions) * bands.dtype.itemsize

    left = sorted((p for p in products if not (scratch / p.path).exists()), key=size, reverse=True)
    list(runner.run("Writing the rasters", _Write(scratch, min(runner.workers, 4)), left))
    for product in products:
        (folder / product.path).parent.mkdir(parents=True, exist_ok=True)
        (scratch / product.path).replace(folder / product.path)
