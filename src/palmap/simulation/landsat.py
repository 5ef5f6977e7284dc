"""What Landsat sees of the landscape: level-1 scenes, out of place, on hills, under cloud."""

from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from scipy import ndimage

from palmap.core.grid import Grid
from palmap.data.sensors.landsat import THERMAL_CONSTANTS, TM, USUAL_RADIANCE
from palmap.data.sensors.modis import MODIS_LAYERS
from palmap.simulation.landscape import YEARS, Landscape, smooth_noise
from palmap.simulation.modis import CLOUD, site_noise, spectra

SCENES_A_YEAR = 3

_BAND_NUMBERS = 1, 2, 3, 4, 5, 7
_THERMAL_BAND = 6
# Where each band stands in the simulated spectra.
_SPECTRUM_INDICES = [list(MODIS_LAYERS).index(TM.bands[f"b{number}"]) for number in _BAND_NUMBERS]
_SWIR1 = _BAND_NUMBERS.index(5)
_SWIR2 = _BAND_NUMBERS.index(7)
_PATH_REFLECTANCE = np.array([0.055, 0.03, 0.018, 0.008, 0.002, 0.001])[:, None, None]
_DIFFUSE_LIGHT = np.array([0.6, 0.6, 0.6, 0.5, 0.3, 0.3])[:, None, None]  # the C-correction's c
_REFLECTANCE_GAIN = 0.0022  # of one digital number, under an overhead sun
_REFERENCE_YEAR = 2007


class _Sun(NamedTuple):
    """The sun's position, in degrees."""

    elevation: float
    azimuth: float


def write_scenes(
    folder: Path, landscape: Landscape, grid: Grid, rng: np.random.Generator
) -> Iterator[None]:
    """Write the scenes with a DEM and a reference image, and yield after each year.

    Args:
        folder: Gets landsat/, dem.tif and reference.tif.
        landscape: What is seen.
        grid: With a pixel of 30 m for each of its subpixels.
        rng: Draws the hills, the dates, the sun and the clouds.
    """
    edge = grid.width
    site_variation = site_noise(landscape, rng)
    inland = np.minimum(ndimage.distance_transform_edt(~landscape.sea) / edge, 0.6)
    heights_m = (inland * (260 + 90 * smooth_noise(rng, edge, 7))).clip(0)
    _write_band(folder / "dem.tif", grid, heights_m.astype(np.float32))
    for year in YEARS:
        wet_season, drought, harvest = (
            component[_SPECTRUM_INDICES]
            for component in spectra(landscape, year, site_variation, rng)
        )
        for day in 170 + 16 * rng.choice(6, SCENES_A_YEAR, replace=False):
            sun = _Sun(elevation=rng.uniform(48, 58), azimuth=rng.uniform(50, 75))
            flat_ground = wet_season + rng.uniform(0.5, 0.9) * drought + harvest / 2
            ground = flat_ground * _terrain_shading(heights_m, sun)
            reflectance, kelvin = _top_of_atmosphere(ground, sun, rng)
            acquired_on = date(year, 1, 1) + timedelta(int(day))
            _write_scene(folder / "landsat", acquired_on, reflectance, kelvin, sun, grid)
        if year == _REFERENCE_YEAR:
            _write_band(folder / "reference.tif", grid, ground[_SWIR1].astype(np.float32), "swir1")
        yield


def _terrain_shading(heights_m: np.ndarray, sun: _Sun) -> np.ndarray:
    """Return the (band, y, x) brightness of the slopes, relative to flat ground."""
    rise_south, rise_east = np.gradient(heights_m, 30)
    elevation, azimuth = np.radians(sun)
    rise_to_sun = rise_east * np.sin(azimuth) - rise_south * np.cos(azimuth)
    normal_length = np.sqrt(1 + rise_south**2 + rise_east**2)
    illumination = (np.sin(elevation) - np.cos(elevation) * rise_to_sun) / normal_length
    return np.asarray((illumination + _DIFFUSE_LIGHT) / (np.sin(elevation) + _DIFFUSE_LIGHT))


def _top_of_atmosphere(
    ground: np.ndarray, sun: _Sun, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return reflectance and kelvin under cloud and its shadow, up to two pixels out of place."""
    edge = ground.shape[1]
    elevation, azimuth = np.radians(sun)
    thickness = (
        smooth_noise(rng, edge, 9) + 0.3 * smooth_noise(rng, edge, 3) - rng.uniform(1.1, 2.3)
    )
    opacity = (3 * thickness).clip(0, 1)
    shadow_length = rng.uniform(25, 50) / np.tan(elevation)
    shadow_offset = shadow_length * np.array([np.cos(azimuth), -np.sin(azimuth)])
    sunlight = 1 - 0.7 * np.roll(opacity, tuple(shadow_offset.round().astype(int)), (0, 1))
    clear = ground * sunlight * rng.normal(1, 0.015) + _PATH_REFLECTANCE * rng.uniform(0.95, 1.1)
    reflectance = clear + (CLOUD[_SPECTRUM_INDICES, None, None] - clear) * opacity
    kelvin = 296 + 25 * ground[_SWIR2] - 14 * opacity

    displacement = rng.uniform(-2, 2, 2)
    displace = partial(ndimage.shift, shift=displacement, order=1, mode="nearest")
    reflectance = np.array([displace(band) for band in reflectance])
    return reflectance + rng.normal(0, 0.002, reflectance.shape), displace(kelvin)


def _write_scene(
    folder: Path,
    acquired_on: date,
    reflectance: np.ndarray,
    kelvin: np.ndarray,
    sun: _Sun,
    grid: Grid,
) -> None:
    """Write a file for each band, and the MTL. Late Landsat 7 scenes have the SLC-off stripes."""
    satellite = 5 if 2003 <= acquired_on.year <= 2011 else 7
    mission = "LT05" if satellite == 5 else "LE07"
    name = f"{mission}_L1TP_119062_{acquired_on:%Y%m%d}_20200901_02_T1"
    k1, k2 = THERMAL_CONSTANTS[satellite]
    thermal_gain, thermal_bias = USUAL_RADIANCE[satellite][_THERMAL_BAND]
    reflective_counts = reflectance * np.sin(np.radians(sun.elevation)) / _REFLECTANCE_GAIN + 1
    counts = dict(zip(_BAND_NUMBERS, reflective_counts, strict=True))
    counts[_THERMAL_BAND] = (k1 / np.expm1(k2 / kelvin) - thermal_bias) / thermal_gain
    rows, cols = np.indices(grid.shape)
    stripes = (rows + cols // 6 + acquired_on.toordinal() * 5) % 33 < 4
    is_gap = stripes & (acquired_on.year > 2011)
    for number, image in counts.items():
        stored = np.where(is_gap, 0, image.round().clip(1, 255)).astype(np.uint8)
        _write_band(folder / f"{name}_B{number}.TIF", grid, stored)

    entries = {
        "SUN_ELEVATION": sun.elevation,
        "SUN_AZIMUTH": sun.azimuth,
        "RADIANCE_MULT_BAND_6": thermal_gain,
        "RADIANCE_ADD_BAND_6": thermal_bias,
    }
    for number in _BAND_NUMBERS:
        entries[f"REFLECTANCE_MULT_BAND_{number}"] = _REFLECTANCE_GAIN
        entries[f"REFLECTANCE_ADD_BAND_{number}"] = -_REFLECTANCE_GAIN
    text = "".join(f"{key} = {value:.6g}\n" for key, value in entries.items())
    (folder / f"{name}_MTL.txt").write_text(text, encoding="ascii")


def _write_band(path: Path, grid: Grid, image: np.ndarray, description: str = "") -> None:
    """Write as a provider would, without the tag that marks palmap's results."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path, "w", "GTiff", grid.width, grid.height, 1, grid.crs, grid.transform, image.dtype,
        compress="deflate",
    ) as raster:  # fmt: skip
        raster.write(image, 1)
        raster.descriptions = (description,)
