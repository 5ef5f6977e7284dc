"""A level-1 OLI scene of hilly land with clouds, out of place, with its DEM and its reference."""

from typing import NamedTuple

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage

NAME = "LC08_L1TP_119062_20200714_20200912_02_T1"
PIXEL_M = 30
TRANSFORM = Affine(PIXEL_M, 0, 400_000, 0, -PIXEL_M, 9_900_000)
SUN_ELEVATION = 40.0
SUN_AZIMUTH = 60.0
CLOUD_HEIGHT_M = 1500
MISREGISTRATION = 1.3, -2.4  # the rows and columns by which the scene's pixels lie off
PERIOD = 1000  # pixels after which the ground repeats. The noise does not.


class Band(NamedTuple):
    """A band's reflectance of three covers, its terrain coefficient, and its light in shadow."""

    forest: float
    cleared: float
    cloud: float
    c: float
    shadow_light: float


BANDS = {
    2: Band(0.085, 0.11, 0.5, c=5.0, shadow_light=0.8),
    3: Band(0.07, 0.11, 0.5, c=2.0, shadow_light=0.8),
    4: Band(0.045, 0.12, 0.5, c=1.0, shadow_light=0.8),
    5: Band(0.3, 0.26, 0.55, c=0.5, shadow_light=0.35),
    6: Band(0.13, 0.28, 0.42, c=0.3, shadow_light=0.35),
    7: Band(0.05, 0.18, 0.3, c=0.3, shadow_light=0.35),
}
REFERENCE_BAND = 6
# The calibration that the MTL states.
REFLECTANCE_MULT = 2e-5
REFLECTANCE_ADD = -0.1
RADIANCE_MULT = 3.342e-4
RADIANCE_ADD = 0.1
K1 = 774.8853
K2 = 1321.0789


class Ground(NamedTuple):
    """What the scene shows, as (y, x) images in their true place."""

    cleared_share: np.ndarray
    heights_m: np.ndarray
    cos_incidence: np.ndarray
    cloud: np.ndarray
    shadow: np.ndarray


def simulate_ground(edge, seed=0):
    """Return the truth of a square of `edge` pixels."""
    rng = np.random.default_rng(seed)

    def random_field(sigma):
        smooth = ndimage.gaussian_filter(rng.normal(size=(edge, edge)), sigma, mode="wrap")
        return (smooth / smooth.std()).astype("float32")

    cleared_share = ndimage.gaussian_filter(1.0 * (random_field(4) > 0.4), 0.8)
    heights_m = 600 + 130 * random_field(14)
    cloud = random_field(10) > 1.7

    zenith, azimuth = np.radians([90 - SUN_ELEVATION, SUN_AZIMUTH])
    shadow_pixels = CLOUD_HEIGHT_M * np.tan(zenith) / PIXEL_M
    shadow_offset = shadow_pixels * np.array([np.cos(azimuth), -np.sin(azimuth)])
    shadow = np.roll(cloud, shadow_offset.round().astype(int), (0, 1)) & ~cloud
    cos_incidence = illumination(heights_m, SUN_ELEVATION, SUN_AZIMUTH)
    return Ground(cleared_share, heights_m, cos_incidence, cloud, shadow)


def illumination(heights_m, sun_elevation, sun_azimuth):
    """Return the cosine of the sun's incidence by slope and aspect, apart from palmap's own."""
    south, east = np.gradient(heights_m, PIXEL_M)
    slope = np.arctan(np.hypot(south, east))
    aspect = np.arctan2(-east, south)
    zenith, azimuth = np.radians([90 - sun_elevation, sun_azimuth])
    facing_sun = np.sin(zenith) * np.sin(slope) * np.cos(azimuth - aspect)
    return np.cos(zenith) * np.cos(slope) + facing_sun


def write(folder, edge):
    """Write landsat/, reference.tif and dem.tif, each of `edge` by `edge` pixels."""
    ground = simulate_ground(min(edge, PERIOD))
    rng = np.random.default_rng(1)
    sun_height = np.sin(np.radians(SUN_ELEVATION))
    (folder / "landsat").mkdir(parents=True, exist_ok=True)

    def save(name, image, dtype="uint16", noise=0):
        image = np.pad(image.astype("float32"), (0, edge - len(image)), "wrap")
        if noise:
            image += noise * rng.standard_normal(image.shape, "float32")
        with rasterio.open(
            folder / name, "w", "GTiff", edge, edge, 1, "EPSG:32749", TRANSFORM, dtype, tiled=True,
            compress="deflate", predictor=2,
        ) as raster:  # fmt: skip
            raster.write(image.astype(dtype), 1)

    def to_counts(reflectance):
        return (reflectance * sun_height - REFLECTANCE_ADD) / REFLECTANCE_MULT

    for number, band in BANDS.items():
        on_flat_land = band.forest + (band.cleared - band.forest) * ground.cleared_share
        clear_sky = on_flat_land * (ground.cos_incidence.clip(0) + band.c) / (sun_height + band.c)
        shaded = clear_sky * np.where(ground.shadow, band.shadow_light, 1)
        observed = np.where(ground.cloud, band.cloud, shaded)
        save(f"landsat/{NAME}_B{number}.TIF", misregister(to_counts(observed)), noise=60)
        if number == REFERENCE_BAND:
            save("reference.tif", to_counts(clear_sky), noise=60)

    kelvin = np.where(ground.cloud, 285, 302 - 0.0065 * ground.heights_m)
    radiance = K1 / np.expm1(K2 / kelvin)
    thermal_counts = (radiance - RADIANCE_ADD) / RADIANCE_MULT
    save(f"landsat/{NAME}_B10.TIF", misregister(thermal_counts), noise=20)
    (folder / "landsat" / f"{NAME}_MTL.txt").write_text(mtl_text())
    save("dem.tif", ground.heights_m.round(), "int16")


def misregister(image):
    return ndimage.shift(image, MISREGISTRATION, order=3, mode="grid-wrap")


def mtl_text():
    entries = {
        "SUN_ELEVATION": SUN_ELEVATION,
        "SUN_AZIMUTH": SUN_AZIMUTH,
        "RADIANCE_ADD_BAND_10": RADIANCE_ADD,
        "RADIANCE_MULT_BAND_10": RADIANCE_MULT,
        "K1_CONSTANT_BAND_10": K1,
        "K2_CONSTANT_BAND_10": K2,
    }
    for number in BANDS:
        entries[f"REFLECTANCE_MULT_BAND_{number}"] = REFLECTANCE_MULT
        entries[f"REFLECTANCE_ADD_BAND_{number}"] = REFLECTANCE_ADD
    for corner in ("UL", "UR", "LL", "LR"):
        entries[f"CORNER_{corner}_LON_PRODUCT"] = 111.05
        entries[f"CORNER_{corner}_LAT_PRODUCT"] = -1.85
    return "".join(f"{key} = {value}\n" for key, value in entries.items())
