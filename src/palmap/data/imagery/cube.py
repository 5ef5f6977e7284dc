"""The cube that every kind of imagery becomes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from rasterio.windows import Window

from palmap.core.cube import Cube
from palmap.data.encoding import Encoding
from palmap.data.imagery.area import AreaOfInterest
from palmap.data.imagery.calibration import ScalingCheck
from palmap.data.imagery.resampling import WindowReader, block_average
from palmap.data.imagery.scene import Layer, QualityLayer, Scene
from palmap.data.indices import derivable_indices, source_bands, with_indices
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import lattice_points, pixels_on_grids
from palmap.data.rasters.storage import RasterHeader


@dataclass(frozen=True, eq=False)
class SceneCube(Cube):
    """Scenes on one grid. Of those that share a date, the first with a valid value counts.

    Attributes:
        scenes: Those of each date, in order of preference. They include other tiles' scenes that
            reach into this one.
        tile_scenes: The scenes that are this tile's.
        area: In the grid's coordinate system; nothing outside it is valid.
    """

    scenes: tuple[tuple[Scene, ...], ...]
    tile_scenes: tuple[Scene, ...]
    headers: Mapping[ProductFile, RasterHeader]
    calibration: ScalingCheck
    area: AreaOfInterest | None

    @cached_property
    def _stored(self) -> tuple[str, ...]:
        names = (name for scene in self.tile_scenes for name in (*scene.bands, *scene.aliases))
        return tuple(dict.fromkeys([*self.bands, *names]))

    @property
    def available_bands(self) -> tuple[str, ...]:
        return (*self._stored, *derivable_indices(self._stored))

    @property
    def date_range(self) -> np.ndarray:
        return np.unique([scene.date for scene in self.tile_scenes])[[0, -1]]

    def covers(self, rows: np.ndarray, cols: np.ndarray, times: np.ndarray) -> np.ndarray:
        covered = np.zeros((len(times), len(rows)), dtype=bool)
        for marks, time in zip(covered, times, strict=True):
            bands = (band for scene in self.scenes[time] for band in scene.bands.values())
            grids = {self.headers[band.layer.file].grid for band in bands}
            marks[:] = self.grid in grids or pixels_on_grids(list(grids), self.grid, rows, cols)
        return covered

    def footprints(self) -> list[shapely.Geometry]:
        """Return the separate parts of the grid on which scenes lie."""
        grids = {self.headers[scene.files[0]].grid for scene in self.tile_scenes}
        boxes = [
            shapely.multipoints(np.c_[lattice_points(g, self.grid.crs)]).envelope for g in grids
        ]
        whole = shapely.union_all(boxes).intersection(shapely.box(*self.grid.bounds))
        return [part for part in shapely.get_parts(whole) if part.area]

    def read(
        self, window: Window, times: np.ndarray, bands: Sequence[str], out: np.ndarray | None = None
    ) -> np.ndarray:
        names = self.source_bands(bands)
        shape = len(times), len(names), window.height, window.width
        values = out if out is not None and names == list(bands) else np.empty(shape, np.float32)
        values[:] = np.nan
        inside = self.area.contains_pixels(self.grid, window) if self.area else None
        if inside is None or inside.any():
            reader = WindowReader(self.grid, window, self.headers, self.layers(times, names))
            for image, time in zip(values, times, strict=True):
                for scene in self.scenes[time]:
                    self._fill(dict(zip(names, image, strict=True)), scene, reader)
        if inside is not None:
            values[..., ~inside] = np.nan
        values = with_indices(values, names, bands)
        if out is not None and out is not values:
            out[:] = values
        return values

    def source_bands(self, bands: Sequence[str]) -> list[str]:
        """Return the stored bands that `bands` are, or are derived from."""
        return source_bands(bands, self._stored)

    def layers(self, times: np.ndarray, names: Sequence[str]) -> list[Layer]:
        """Return the layers, also of quality, that stored bands take at these times."""
        scenes = (scene for time in times for scene in self.scenes[time])
        return [layer for scene in scenes for layer in _layers(scene, names)]

    def _fill(self, image: dict[str, np.ndarray], scene: Scene, reader: WindowReader) -> None:
        """Put a scene's valid values where the image has none yet."""
        lacking = [name for name in image if np.isnan(image[name]).any()]
        factor = reader.factor(band.layer for band in scene.bands.values())
        for name, encoding, layer, clear in self.to_read(scene, lacking, reader, factor):
            stored = reader.read(layer, factor)
            values = encoding.decode(stored.data)
            values[np.ma.getmaskarray(stored) | ~clear] = np.nan
            np.copyto(image[name], block_average(values, factor), where=np.isnan(image[name]))

    def to_read(
        self, scene: Scene, names: Sequence[str], reader: WindowReader, factor: int
    ) -> Iterator[tuple[str, Encoding, Layer, np.ndarray]]:
        """Yield the bands that a scene has in a window, and where its quality layers are clear."""
        bands = {n: b for n in names if (b := scene.band(n)) and reader.reaches(b.layer, factor)}
        if not bands:
            return
        masks = _masks(scene, list(bands))
        quality = {layer: reader.read(layer, factor) for layer in {mask.layer for mask in masks}}

        def clear(band: str | None, usable: np.ndarray) -> np.ndarray:
            for layer, flags, _ in (mask for mask in masks if mask.band == band):
                # Tools that cut a product tag 0 as nodata, which in most flags means clear.
                if self.headers[layer.file].nodata == 0:
                    absent = reader.outside(layer, factor)
                else:
                    absent = np.ma.getmaskarray(quality[layer])
                usable = usable & flags.clear(quality[layer].data) & np.logical_not(absent)
            return usable

        shared = clear(None, np.ones(reader.shape(factor), dtype=bool))
        for name, band in bands.items() if shared.any() else ():
            yield (
                name,
                self.calibration.encoding(scene, name, band),
                band.layer,
                clear(name, shared),
            )


def _masks(scene: Scene, names: Sequence[str]) -> list[QualityLayer]:
    return [mask for mask in scene.masks if mask.band in (None, *names)]


def _layers(scene: Scene, names: Sequence[str]) -> list[Layer]:
    bands = [band.layer for name in names if (band := scene.band(name))]
    return [*bands, *(mask.layer for mask in _masks(scene, names))]
