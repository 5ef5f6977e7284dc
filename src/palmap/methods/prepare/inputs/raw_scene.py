"""A scene as it came: its pixels with the clouds left in, and what is known of its taking."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.core.grid import Grid
from palmap.data.encoding import Encoding
from palmap.data.fingerprint import raster_stamps
from palmap.data.imagery.area import AreaOfInterest
from palmap.data.imagery.resampling import WindowReader
from palmap.data.imagery.scene import UNDATED, Band, Layer, QualityLayer
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import pixel_indices, project
from palmap.data.rasters.storage import RasterHeader, read_thumbnail

# The bits of a scene's flags.
MARKED, FAULTY = 1, 2  # by the product as cloud or shadow; saturated, or otherwise unusable
THERMAL = "thermal"
_SLC_FAILED = np.datetime64("2003-05-31")
_THUMBNAIL = 256


class Sun(NamedTuple):
    """Degrees above the horizon, and clockwise from north."""

    elevation: float
    azimuth: float


class Heat(NamedTuple):
    """From a thermal band's values to kelvin: linearly, and then by Planck's law if it has `k`."""

    gain: float = 1.0
    bias: float = 0.0
    k: tuple[float, float] | None = None

    def kelvin(self, values: np.ndarray) -> np.ndarray:
        scaled = values * np.float32(self.gain) + np.float32(self.bias)
        return self.k[1] / np.log1p(self.k[0] / np.maximum(scaled, 0.01)) if self.k else scaled


@dataclass(frozen=True, eq=False)
class RawScene:
    """One scene, on the grid that it is written on.

    Attributes:
        bands: By role. Those of `written` are corrected and kept.
        reflectance: For each band that can become reflectance, the scale and offset from its
            values as read. They are (1, 0) unless it holds digital numbers.
        level: "surface", "top of atmosphere" or "digital numbers".
        centre: The longitude and latitude of the whole scene's middle, where Landsat looks down.
        angles: The angle bands.
        done: The steps that the product has had, each with the reason to think so.
    """

    name: str
    product: str
    date: np.datetime64
    tile: str
    grid: Grid
    bands: Mapping[str, Band]
    written: tuple[str, ...]
    headers: Mapping[ProductFile, RasterHeader]
    reflectance: Mapping[str, tuple[float, float]]
    level: str
    masks: tuple[QualityLayer, ...] = ()
    area: AreaOfInterest | None = None
    satellite: int | None = None
    sun: Sun | None = None
    heat: Heat | None = None
    centre: tuple[float, float] | None = None
    angles: Mapping[str, Layer] = field(default_factory=dict)
    done: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_dated(self) -> bool:
        return bool(self.date != UNDATED)

    @property
    def has_qa(self) -> bool:
        return any(mask.flags.of_clouds for mask in self.masks)

    @property
    def has_stripes(self) -> bool:
        return self.satellite == 7 and bool(self.date >= _SLC_FAILED)

    @property
    def layers(self) -> list[Layer]:
        return [band.layer for band in self.bands.values()] + [mask.layer for mask in self.masks]

    def identity(self) -> list[object]:
        files = [layer.file.disk_path for layer in (*self.layers, *self.angles.values())]
        said = self.name, self.date, self.grid, self.bands, self.reflectance, self.level, self.sun
        outline = self.area and self.area.shape.wkb_hex
        return [raster_stamps(files), repr((*said, self.heat, self.centre)), outline]

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return (band, y, x) values, NaN where there are none, and the (y, x) flags."""
        reader = WindowReader(self.grid, window, self.headers, self.layers)
        stored = {layer: reader.read(layer, 1) for layer in dict.fromkeys(self.layers)}
        values, flags = self._decoded(stored)
        if self.area:
            values[:, ~self.area.contains_pixels(self.grid, window)] = np.nan
        return values, flags

    def glance(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """As `read`, for all of a small grid, from overviews where the files have them."""
        return self._decoded({layer: self.sampled(layer, grid) for layer in set(self.layers)})

    def sampled(self, layer: Layer, grid: Grid) -> np.ma.MaskedArray:
        own = self.headers[layer.file].grid.downsampled(_THUMBNAIL)
        image = read_thumbnail(*layer, own.shape, 1)
        x, y = grid.transform @ np.meshgrid(
            np.arange(grid.width) + 0.5, np.arange(grid.height) + 0.5
        )
        rows, cols = pixel_indices(own, *project(x, y, grid.crs, own.crs))
        return np.ma.masked_where((rows < 0) | (cols < 0), image[rows, cols])

    def as_reflectance(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Name the bands of `values` that are, or can be taken for, reflectance."""
        own = dict(zip(self.bands, values, strict=True))
        return {
            name: own[name] if (scale, offset) == (1, 0) else own[name] * scale + offset
            for name, (scale, offset) in self.reflectance.items()
        }

    def _decoded(self, stored: Mapping[Layer, np.ma.MaskedArray]) -> tuple[np.ndarray, np.ndarray]:
        shape = next(iter(stored.values())).shape
        values, flags = np.empty((len(self.bands), *shape), np.float32), np.zeros(shape, np.uint8)
        for image, (layer, encoding) in zip(values, self.bands.values(), strict=True):
            top, encoding = _without_top(encoding)
            image[:] = encoding.decode(stored[layer].data)
            np.copyto(image, np.nan, where=np.ma.getmask(stored[layer]))
            if top:
                flags |= (stored[layer].data == top) * np.uint8(FAULTY)
        for layer, rule, band in self.masks:
            if band is None or band in self.written:
                bit = MARKED if rule.of_clouds else FAULTY
                flags |= ~rule.clear(stored[layer].data) * np.uint8(bit)
        return values, flags


def _without_top(encoding: Encoding) -> tuple[float, Encoding]:
    """Keep saturated pixels, which the readers drop: they are the cores of clouds."""
    if encoding.assumed and encoding.fill_values[:2] in ((0, 255), (0, 65535)):
        return encoding.fill_values[1], encoding._replace(
            fill_values=(0, *encoding.fill_values[2:])
        )
    return 0, encoding
