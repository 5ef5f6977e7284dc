"""Coordinate systems: as users name them, and as MODIS files mistake them."""

import rasterio
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError

from palmap.core.errors import InputError

SPHERE_RADIUS = 6371007.181
SINUSOIDAL = CRS.from_proj4(f"+proj=sinu +lon_0=0 +x_0=0 +y_0=0 +R={SPHERE_RADIUS} +units=m")
_MODIS_PIXEL_M = 1111950.519667 / 4800  # the finest, of 250 m


def parse_crs(text: str, key: str) -> CRS:
    """Read an EPSG code, WKT or PROJ string. An error names the config's `key`."""
    try:
        with rasterio.Env():  # GDAL's own message goes to the log, not to the terminal
            crs = CRS.from_epsg(int(text)) if text.isdigit() else CRS.from_user_input(text)
    except (CRSError, ValueError):
        crs = CRS()
    if not (crs.is_geographic or crs.is_projected):
        raise InputError(f"{key}={text} is no coordinate system. Write it as EPSG:32749.")
    return crs


def on_modis_sphere(crs: CRS, transform: Affine) -> CRS:
    """Give MODIS's own pixels their sphere, where a file declares the WGS 84 ellipsoid.

    Earth Engine's exports do so, which would move them by up to about 20 km.
    """
    if "Sinusoidal" not in crs.wkt or "6378137" not in crs.wkt:
        return crs
    # MODIS's pixel size and its corners are all whole multiples of its finest pixel.
    multiples = (length / _MODIS_PIXEL_M for length in (transform.a, transform.c, transform.f))
    on_lattice = transform.a > 200 and all(abs(count - round(count)) < 1e-3 for count in multiples)
    return SINUSOIDAL if on_lattice else crs
