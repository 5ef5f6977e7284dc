"""A reference image or a DEM, read onto a scene's grid."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from palmap.core.blocks import overlap, shift_window, slices_within
from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.fingerprint import raster_stamps
from palmap.data.imagery.scene import Layer
from palmap.data.paths import RASTER_SUFFIXES, filter_by_suffix, find_files
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import overlaps, same_crs
from palmap.data.rasters.storage import RasterHeader, open_product_file, read_header

_VOID = -1000  # metres; SRTM marks its voids with -32768, and not always in the file's tag


class WindowSource(Protocol):
    def __call__(self, window: Window) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Aid:
    """One layer in pieces, of which the first with a value counts.

    Attributes:
        fill: What means no data in a file that does not say.
    """

    pieces: Sequence[tuple[Layer, RasterHeader]]
    fill: float | None = None

    def on(self, grid: Grid) -> "Aid":
        return Aid([piece for piece in self.pieces if overlaps(piece[1].grid, grid)], self.fill)

    def identity(self) -> list[object]:
        layers = [layer for layer, _ in self.pieces]
        return [raster_stamps(own.file.disk_path for own in layers), [own.number for own in layers]]

    @contextmanager
    def reading(self, grid: Grid) -> Iterator[WindowSource]:
        """Yield a function from windows to float32, with NaN where there is nothing."""
        with ExitStack() as stack:
            sources = []
            for layer, header in self.pieces:
                dataset = stack.enter_context(open_product_file(layer.file))
                nodata = self.fill if header.nodata is None else header.nodata
                place = same_crs(grid.crs, header.grid.crs) and grid.window_of(header.grid)
                if not place:
                    warped = WarpedVRT(
                        dataset, crs=grid.crs, transform=grid.transform, width=grid.width,
                        height=grid.height, resampling=Resampling.cubic, tolerance=0.005,
                        src_nodata=nodata, nodata=np.nan, dtype="float32",
                    )  # fmt: skip
                    dataset, place = stack.enter_context(warped), grid.window
                sources.append((dataset, layer.number, place, nodata))

            def read(window: Window) -> np.ndarray:
                image = np.full((window.height, window.width), np.nan, np.float32)
                for dataset, number, place, nodata in sources[::-1]:
                    if part := overlap(window, place):
                        values = dataset.read(number, window=shift_window(part, place, -1))
                        known = np.isfinite(values) & (values != nodata) & (values > _VOID)
                        np.copyto(image[slices_within(window, part)], values, "unsafe", known)
                return image

            yield read


def read_dem(location: str) -> Aid:
    """Open one raster of heights in metres, or a folder of tiles."""
    paths = find_files(location, "dem.path")
    files = [
        ProductFile(str(p))
        for p in (filter_by_suffix(paths, *RASTER_SUFFIXES, ".hgt") or paths[:1])
    ]
    pieces = [(Layer(file), read_header(file)) for file in files]
    for layer, header in pieces:
        if len(header.names) > 1:
            raise InputError(
                f"dem.path: {layer.file} has {len(header.names)} bands, and a DEM has one. "
                "Check the path."
            )
    return Aid(pieces, -32768)


def metres_of(grid: Grid) -> tuple[float, float]:
    """Return how far north the next row lies, and how far east the next column, in the middle."""
    step, squeeze = grid.transform, 1.0
    if grid.crs.is_geographic:
        squeeze = np.cos(np.radians(step.f + step.e * grid.height / 2))
    area = grid.pixel_area_ha()[grid.height // 2] * 10_000
    unit = float(np.sqrt(area / abs(step.a * step.e * squeeze)))
    return step.e * unit, float(step.a * squeeze * unit)
