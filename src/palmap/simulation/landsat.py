"""What Landsat sees of the landscape: level-1 scenes, out of place, on hills, under cloud."""

from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

from palmap.core.grid import Grid
from palmap.data.bands import MODIS_LAYERS
from palmap.data.sensors.sensor import THERMAL_CONSTANTS, TM, USUAL_RADIANCE
from palmap.simulation.landscape import YEARS, Landscape, smooth_noise
from palmap.simulation.modis import CLOUD, site_noise, spectra

SCENES_A_YEAR = 3
_NUMBERS = 1, 2, 3, 4, 5, 7
_BANDS = [list(MODIS_LAYERS).index(TM.bands[f"b{number}"]) for number in _NUMBERS]
_AIR = np.array([0.055, 0.03, 0.018, 0.008, 0.002, 0.001])[:, None, None]
_C = np.array([0.6, 0.6, 0.6, 0.5, 0.3, 0.3])[:, None, None]  # of the surface's own light
_STEP = 0.0022  # the reflectance of one digital number, under an overhead sun
_REFERENCE_YEAR = 2007


def write_scenes(
    folder: Path, landscape: Landscape, grid: Grid, rng: np.random.Generator
) -> Iterator[None]:
    """Write landsat/, dem.tif and reference.tif. Yield after each year."""
    edge, site = grid.width, site_noise(landscape, rng)
    inland = np.minimum(ndimage.distance_transform_edt(~landscape.sea) / edge, 0.6)
    heights = (inland * (260 + 90 * smooth_noise(rng, edge, 7))).clip(0)
    _write(folder / "dem.tif", grid, heights.astype(np.float32))
    for year in YEARS:
        mean, dry_season, harvest = (own[_BANDS] for own in spectra(landscape, year, site, rng))
        for day in 170 + 16 * rng.choice(6, SCENES_A_YEAR, replace=False):
            sun = rng.uniform(48, 58), rng.uniform(50, 75)
            ground = (mean + rng.uniform(0.5, 0.9) * dry_season + harvest / 2) * _shading(
                heights, sun
            )
            taken = date(year, 1, 1) + timedelta(int(day))
            _write_scene(folder / "landsat", taken, *_through_the_air(ground, sun, rng), sun, grid)
        if year == _REFERENCE_YEAR:
            _write(folder / "reference.tif", grid, ground[4].astype(np.float32), "swir1")
        yield


def _shading(heights: np.ndarray, sun: tuple[float, float]) -> np.ndarray:
    (south, east), (elevation, azimuth) = np.gradient(heights, 30), np.radians(sun)
    facing = east * np.sin(azimuth) - south * np.cos(azimuth)
    light = (np.sin(elevation) - np.cos(elevation) * facing) / np.sqrt(1 + south**2 + east**2)
    return np.asarray((light + _C) / (np.sin(elevation) + _C))


def _through_the_air(
    ground: np.ndarray, sun: tuple[float, float], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return reflectance and kelvin, up to two pixels out of place."""
    edge, (elevation, azimuth) = ground.shape[1], np.radians(sun)
    thickness = (
        smooth_noise(rng, edge, 9) + 0.3 * smooth_noise(rng, edge, 3) - rng.uniform(1.1, 2.3)
    )
    opacity = (3 * thickness).clip(0, 1)
    cast = rng.uniform(25, 50) / np.tan(elevation) * np.array([np.cos(azimuth), -np.sin(azimuth)])
    lit = 1 - 0.7 * np.roll(opacity, tuple(cast.round().astype(int)), (0, 1))
    clear = ground * lit * rng.normal(1, 0.015) + _AIR * rng.uniform(0.95, 1.1)
    seen = clear + (CLOUD[_BANDS, None, None] - clear) * opacity
    layers = np.concatenate([seen, (296 + 25 * ground[5] - 14 * opacity)[None]])
    moved = rng.uniform(-2, 2, 2)
    layers = np.array([ndimage.shift(layer, moved, order=1, mode="nearest") for layer in layers])
    return layers[:-1] + rng.normal(0, 0.002, seen.shape), layers[-1]


def _write_scene(
    folder: Path,
    taken: date,
    reflectance: np.ndarray,
    kelvin: np.ndarray,
    sun: tuple[float, float],
    grid: Grid,
) -> None:
    satellite = 5 if 2003 <= taken.year <= 2011 else 7
    name = (
        f"L{'T' if satellite == 5 else 'E'}0{satellite}_L1TP_119062_{taken:%Y%m%d}_20200901_02_T1"
    )
    (k1, k2), (gain, bias) = THERMAL_CONSTANTS[satellite], USUAL_RADIANCE[satellite][6]
    counts = dict(zip(_NUMBERS, reflectance * np.sin(np.radians(sun[0])) / _STEP + 1, strict=True))
    counts[6] = (k1 / np.expm1(k2 / kelvin) - bias) / gain
    rows, cols = np.indices(grid.shape)
    stripes = ((rows + cols // 6 + taken.toordinal() * 5) % 33 < 4) & (taken.year > 2011)
    for number, image in counts.items():
        stored = np.where(stripes, 0, image.round().clip(1, 255)).astype(np.uint8)
        _write(folder / f"{name}_B{number}.TIF", grid, stored)
    said = {"SUN_ELEVATION": sun[0], "SUN_AZIMUTH": sun[1]}
    said |= {"RADIANCE_MULT_BAND_6": gain, "RADIANCE_ADD_BAND_6": bias}
    for n in _NUMBERS:
        said |= {f"REFLECTANCE_MULT_BAND_{n}": _STEP, f"REFLECTANCE_ADD_BAND_{n}": -_STEP}
    text = "".join(f"{key} = {value:.6g}\n" for key, value in said.items())
    (folder / f"{name}_MTL.txt").write_text(text, encoding="ascii")


def _write(path: Path, grid: Grid, image: np.ndarray, description: str = "") -> None:
    """Write as a provider would, without the tag that marks palmap's results."""
    path.parent.mkdir(parents=True, exist_ok=True)
    place = grid.width, grid.height, 1, grid.crs, grid.transform
    with rasterio.open(path, "w", "GTiff", *place, image.dtype, compress="deflate") as raster:
        raster.write(image, 1)
        raster.descriptions = (description,)
