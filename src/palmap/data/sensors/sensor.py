"""What is known of each sensor's bands. docs/imagery.md states it for users."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from palmap.data.bands import AUXILIARY_LAYERS, INDICES, MODIS_LAYERS, ROLES, role_in_name, slug
from palmap.data.encoding import Encoding


@dataclass(frozen=True, eq=False)
class Sensor:
    """A kind of product.

    Attributes:
        family: Scenes of one family mix in a series.
        bands: The role of each band, by the product's own name for it.
        indices: The encoding of its NDVI and EVI, if it has them.
    """

    family: str
    encoding: Encoding = field(default_factory=Encoding)
    bands: Mapping[str, str] = field(default_factory=dict)
    indices: Encoding | None = None

    def role(self, text: str) -> str | None:
        """Return the role of the band that `text` names, by its number or by the role itself."""
        words = f"_{slug(text)}_"
        named = [name for name in self.bands if f"_{name}_" in words]
        role = role_in_name(text)
        if not named or role in (*INDICES, *AUXILIARY_LAYERS):
            return role if role in ROLES else None
        return self.bands[max(named, key=lambda name: words.rfind(f"_{name}_"))]

    def encoding_of(self, role: str) -> Encoding:
        if role in INDICES:
            return self.indices or Encoding()
        return self.encoding if role in ROLES else Encoding()


def _numbered(roles: Mapping[int | str, str], nir08: str) -> dict[str, str]:
    """Name bands as B4, as B04 and as band4. STAC's `nir08` has a role that varies by sensor."""
    names = ("b{}", "b0{}", "band{}")
    numbered = {name.format(n): role for n, role in roles.items() for name in names}
    return numbered | {"nir08": nir08}


UNKNOWN_SENSOR = Sensor("raster stack")

MOD09 = Sensor(
    "MODIS surface reflectance",
    Encoding(1e-4, valid_range=(-100, 16000), assumed=True),
    {layer: role for role, layer in MODIS_LAYERS.items()},
)
MOD13 = Sensor(
    "MODIS vegetation indices",
    Encoding(1e-4, valid_range=(0, 10000), assumed=True),
    {
        "250m 16 days blue reflectance": "blue",
        "250m 16 days red reflectance": "red",
        "250m 16 days NIR reflectance": "nir",
        "250m 16 days MIR reflectance": "swir2",
        "250m 16 days NDVI": "ndvi",
        "250m 16 days EVI": "evi",
    },
    Encoding(1e-4, valid_range=(-2000, 10000), assumed=True),
)
MODIS_FILL, MODIS_STATE_LAYER, MODIS_STATE_FILL = -28672, "sur_refl_state_500m", 65535
MODIS_PRODUCT = re.compile(r"(?<![A-Z0-9])M[OYC]D\d\d[A-Z][A-Z0-9]", re.IGNORECASE)

_MSI: dict[int | str, str] = {
    1: "coastal", 2: "blue", 3: "green", 4: "red", 5: "rededge1", 6: "rededge2", 7: "rededge3",
    8: "nir", "8a": "nir_narrow", 11: "swir1", 12: "swir2",
}  # fmt: skip
SENTINEL2 = Sensor(
    "Sentinel-2",
    Encoding(1e-4, fill_values=(0, 65535), assumed=True),
    _numbered(_MSI, "nir_narrow"),
)
MAJA = Sensor("Sentinel-2", Encoding(1e-4, fill_values=(-10000,), assumed=True), SENTINEL2.bands)
SENTINEL2_OFFSET, SENTINEL2_OFFSET_BASELINE = -0.1, "0400"
SENTINEL2_OFFSET_SINCE = np.datetime64("2022-01-25")  # older scenes may be reprocessed with it
SENTINEL2_BAND_IDS = (  # in the order of the metadata's band_id
    "b1", "b2", "b3", "b4", "b5", "b6", "b7", "b8", "b8a", "b9", "b10", "b11", "b12",
)  # fmt: skip

_LANDSAT_LEVEL2 = Encoding(2.75e-5, -0.2, (0, 65535), assumed=True)
LANDSAT_C1_LEVEL2 = Encoding(1e-4, valid_range=(-2000, 16000), assumed=True)
TM = Sensor(
    "Landsat",
    _LANDSAT_LEVEL2,
    _numbered({1: "blue", 2: "green", 3: "red", 4: "nir", 5: "swir1", 7: "swir2"}, "nir"),
)
OLI = Sensor(
    "Landsat",
    _LANDSAT_LEVEL2,
    _numbered(
        {1: "coastal", 2: "blue", 3: "green", 4: "red", 5: "nir", 6: "swir1", 7: "swir2"}, "nir"
    ),
)
LANDSATS = {4: TM, 5: TM, 7: TM, 8: OLI, 9: OLI}
# W / (m2 um) by satellite and band, from Chander, Markham and Helder (2009).
SOLAR_IRRADIANCE = {
    4: {1: 1983, 2: 1795, 3: 1539, 4: 1028, 5: 219.8, 7: 83.49},
    5: {1: 1983, 2: 1796, 3: 1536, 4: 1031, 5: 220.0, 7: 83.44},
    7: {1: 1997, 2: 1812, 3: 1533, 4: 1039, 5: 230.8, 7: 84.90},
}
# From the same paper: K1 and K2 of the thermal band, and the least and greatest radiance of each
# band at its usual gain.
THERMAL_CONSTANTS = {4: (671.62, 1284.30), 5: (607.76, 1260.56), 7: (666.09, 1282.71)}
_TM_RANGES = {
    1: (-1.52, 193.0), 2: (-2.84, 365.0), 3: (-1.17, 264.0), 4: (-1.51, 221.0), 5: (-0.37, 30.2),
    6: (1.2378, 15.3032), 7: (-0.15, 16.5),
}  # fmt: skip
_ETM_RANGES = {
    1: (-6.2, 191.6), 2: (-6.4, 196.5), 3: (-5.0, 152.9), 4: (-5.1, 157.4), 5: (-1.0, 31.06),
    6: (0.0, 17.04), 7: (-0.35, 10.8),
}  # fmt: skip
USUAL_RADIANCE = {
    satellite: {band: ((high - low) / 255, low) for band, (low, high) in ranges.items()}
    for satellite, ranges in ((4, _TM_RANGES), (5, _TM_RANGES), (7, _ETM_RANGES))
}
SURFACE_TEMPERATURE = 0.00341802, 149.0  # the scale and offset of Collection 2's ST bands

# Read only when `data.bands` names it: TM lacks it, and it shows haze more than land.
ON_REQUEST = ("coastal",)
