"""Tells the sensor of GeoTIFFs that are no whole product, from the names of files and bands."""

import re
from functools import lru_cache
from typing import NamedTuple

from palmap.core.errors import InputError
from palmap.data.rasters.files import ProductFile
from palmap.data.sensors.sensor import (
    LANDSATS,
    MOD09,
    MOD13,
    MODIS_PRODUCT,
    OLI,
    SENTINEL2,
    TM,
    UNKNOWN_SENSOR,
    Sensor,
)

_LANDSAT = re.compile(r"(?<![a-z0-9])(?:l[cet]0|landsat[ _-]?)([45789])(?!\d)", re.IGNORECASE)
_SENTINEL2 = re.compile(
    r"(?<![a-z0-9])(?:s2[a-d]?|sentinel[ _-]?2[a-d]?|t\d\d[c-x][a-z]{2})(?![a-z0-9])", re.IGNORECASE
)


class Recognised(NamedTuple):
    """A sensor, its product's name, and the version of that where the file's name has one."""

    sensor: Sensor
    product: str
    version: tuple[str, ...] = ()


UNKNOWN = Recognised(UNKNOWN_SENSOR, UNKNOWN_SENSOR.family)


def recognise(file: ProductFile, description: str, company: str) -> Recognised:
    """Return what a layer is from.

    Args:
        company: The slugged names of all the layers and files that lie on the same tile.
    """

    def shown(pattern: str) -> bool:
        return _shown(pattern, company)

    text = f"{file.path.stem} {description}"
    if match := MODIS_PRODUCT.search(text):
        return _modis(file, match[0].upper(), text[match.end() :])
    # Earth Engine gives the reflectances of both MODIS products the same names.
    surface = shown("sur_refl_b0[456]|stateqa|state_500m")
    if shown("summaryqa|detailedqa|16_days") or (
        shown("sur_refl_b0.") and shown("ndvi|evi") and not surface
    ):
        return Recognised(MOD13, MOD13.family)
    if shown("sur_refl_b0."):
        return Recognised(MOD09, MOD09.family)
    if shown(r"sr_b\d"):
        if match := _LANDSAT.search(text):
            return Recognised(LANDSATS[int(match[1])], f"Landsat {match[1]} surface reflectance")
        if shown("sr_b6|st_b10") != shown("st_b6"):  # band 6 is thermal before Landsat 8
            return Recognised(TM if shown("st_b6") else OLI, "Landsat surface reflectance")
    # Harmonized Landsat Sentinel-2 puts Landsat's band numbers on Sentinel-2's tiles.
    if not shown("hls") and (shown("b8a|scl") or (shown(r"b\d\d?") and _SENTINEL2.search(text))):
        return Recognised(SENTINEL2, SENTINEL2.family)
    return UNKNOWN


@lru_cache(maxsize=64)
def _shown(pattern: str, company: str) -> bool:
    return bool(re.search(f"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])", company))


def _modis(file: ProductFile, product: str, rest: str) -> Recognised:
    if product.startswith("MCD12"):
        raise InputError(
            f"{file} is {product}, a map of land cover classes, and no imagery. Give it as "
            "labels.path or maps.path, and move it away from data.path."
        )
    sensor = {"09": MOD09, "13": MOD13}.get(product[3:5])
    collection = re.match(r"[._](\d{3})[._]", rest)
    return (
        Recognised(sensor, product, (collection[1] if collection else "",)) if sensor else UNKNOWN
    )
