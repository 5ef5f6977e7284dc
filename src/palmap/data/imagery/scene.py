"""One image of one date, as a description of where its pixels are and what they mean."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from palmap.data.bands import INDICES
from palmap.data.encoding import Encoding
from palmap.data.rasters.files import ProductFile
from palmap.data.sensors.mtl import Mtl
from palmap.data.sensors.quality import QualityFlags
from palmap.data.sensors.sensor import ON_REQUEST, Sensor

_BEFORE_ALL_DATES = np.datetime64("0001-01-01")
UNDATED = _BEFORE_ALL_DATES
ANGLES = "sza", "saa", "vza", "vaa"  # the zenith and azimuth of the sun, and of the view


class Layer(NamedTuple):
    """A band of a file, counted from 1."""

    file: ProductFile
    number: int = 1


class Band(NamedTuple):
    layer: Layer
    encoding: Encoding


class QualityLayer(NamedTuple):
    """A quality layer, for one band or for all."""

    layer: Layer
    flags: QualityFlags
    band: str | None = None


class Offset(NamedTuple):
    """What is said of a Sentinel-2 scene's offset, before its pixels are looked at.

    Attributes:
        declared: By the metadata; None if it is silent.
        expected: What to use if the pixels cannot tell.
        firm: It holds even against the pixels.
    """

    declared: float | None = None
    expected: float = 0.0
    firm: bool = False


@dataclass(frozen=True, eq=False)
class Scene:
    """An acquisition or a composite.

    Attributes:
        product: What the user is told that it is.
        acquired_on: None for a scene without a date, which only `prepare` accepts.
        bands: By role.
        tile: The cube that it belongs to.
        acquisition: With the tile and date, this is shared by all processings of one image.
        version: Of these, the highest counts.
        offset: For Sentinel-2 from ESA's processor.
        aliases: A stack's layers by the names that the file gives them, for those who ask so.
        auxiliary_layers: What only `prepare` reads: "mtl", "xml" with Sentinel-2's angles, "thermal", and
            the bands of ANGLES.
        sun: Its elevation and azimuth, as a catalogue states them.
        mtl: The parsed MTL file, if the scene has one and is yet to be prepared.
    """

    name: str
    product: str
    sensor: Sensor
    acquired_on: np.datetime64 | None
    bands: dict[str, Band]
    masks: tuple[QualityLayer, ...] = ()
    tile: str = ""
    acquisition: str = ""
    version: tuple[str, ...] = ()
    offset: Offset | None = None
    top_of_atmosphere: bool = False
    aliases: dict[str, Band] = field(default_factory=dict)
    auxiliary_layers: dict[str, ProductFile] = field(default_factory=dict)
    sun: tuple[float, float] | None = None
    mtl: Mtl | None = field(default=None, repr=False)

    @property
    def is_dated(self) -> bool:
        return self.acquired_on is not None

    @property
    def date(self) -> np.datetime64:
        """The scene's place on a cube's time axis. An undated scene comes before all others."""
        return _BEFORE_ALL_DATES if self.acquired_on is None else self.acquired_on

    @property
    def default_bands(self) -> list[str]:
        return [name for name in self.bands if name not in ON_REQUEST or not self.sensor.bands]

    @property
    def files(self) -> list[ProductFile]:
        parts: list[Band | QualityLayer] = [
            *self.bands.values(),
            *self.masks,
            *self.aliases.values(),
        ]
        return list(dict.fromkeys(part.layer.file for part in parts))

    def band(self, name: str) -> Band | None:
        return self.bands.get(name) or self.aliases.get(name)

    def is_reflectance(self, name: str) -> bool:
        return self.sensor.role(name) not in (None, *INDICES)

    def with_encodings(self, change: Callable[[str, Encoding], Encoding]) -> "Scene":
        bands, aliases = (
            {name: Band(layer, change(name, encoding)) for name, (layer, encoding) in part.items()}
            for part in (self.bands, self.aliases)
        )
        return replace(self, bands=bands, aliases=aliases)

    def with_offset(self, offset: Offset) -> "Scene":
        def change(name: str, old: Encoding) -> Encoding:
            return old._replace(offset=offset.expected) if self.is_reflectance(name) else old

        return replace(self.with_encodings(change), offset=offset)
