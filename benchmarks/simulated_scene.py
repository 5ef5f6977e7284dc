"""A level-1 OLI scene of hilly land with clouds, out of place, with its DEM and its reference."""

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage

NAME = "LC08_L1TP_119062_20200714_20200912_02_T1"
ELEVATION, AZIMUTH, CLOUD_HEIGHT = 40.0, 60.0, 1500
MOVED = 1.3, -2.4  # the rows and columns by which the scene's pixels lie off
PLACE = Affine(30, 0, 400_000, 0, -30, 9_900_000)
# Forest, cleared land and cloud, in bands 2 to 7.
SPECTRA = {
    2: (0.085, 0.11, 0.5), 3: (0.07, 0.11, 0.5), 4: (0.045, 0.12, 0.5), 5: (0.3, 0.26, 0.55),
    6: (0.13, 0.28, 0.42), 7: (0.05, 0.18, 0.3),
}  # fmt: skip
C = {2: 5.0, 3: 2.0, 4: 1.0, 5: 0.5, 6: 0.3, 7: 0.3}
PERIOD = 1000  # pixels after which the ground repeats. The noise does not.


def ground(edge, seed=0):
    """Return the share of cleared land, heights, illumination, clouds and their shadows."""
    rng = np.random.default_rng(seed)

    def field(width):
        smooth = ndimage.gaussian_filter(rng.normal(size=(edge, edge)), width, mode="wrap")
        return (smooth / smooth.std()).astype("float32")

    cleared, heights = ndimage.gaussian_filter(1.0 * (field(4) > 0.4), 0.8), 600 + 130 * field(14)
    cloud = field(10) > 1.7
    south, east = np.gradient(heights, 30)
    slope, aspect = np.arctan(np.hypot(south, east)), np.arctan2(-east, south)
    zenith, azimuth = np.radians([90 - ELEVATION, AZIMUTH])
    light = np.cos(zenith) * np.cos(slope) + np.sin(zenith) * np.sin(slope) * np.cos(
        azimuth - aspect
    )
    cast = CLOUD_HEIGHT * np.tan(zenith) / 30 * np.array([np.cos(azimuth), -np.sin(azimuth)])
    return cleared, heights, light, cloud, np.roll(cloud, cast.round().astype(int), (0, 1)) & ~cloud


def write(folder, edge):
    cleared, heights, light, cloud, shadow = ground(min(edge, PERIOD))
    rng, sine = np.random.default_rng(1), np.sin(np.radians(ELEVATION))
    (folder / "landsat").mkdir(parents=True, exist_ok=True)

    def save(name, image, dtype="uint16", noise=0, moved=False):
        image = ndimage.shift(image, MOVED, order=3, mode="grid-wrap") if moved else image
        image = np.pad(image.astype("float32"), (0, edge - len(image)), "wrap")
        image += noise * rng.standard_normal(image.shape, "float32") if noise else 0
        with rasterio.open(
            folder / name, "w", "GTiff", edge, edge, 1, "EPSG:32749", PLACE, dtype, tiled=True,
            compress="deflate", predictor=2,
        ) as raster:  # fmt: skip
            raster.write(image.astype(dtype), 1)

    def counts(reflectance):
        return (reflectance * sine + 0.1) / 2e-5

    for band, (forest, bare, bright) in SPECTRA.items():
        lit = (forest + (bare - forest) * cleared) * (light.clip(0) + C[band]) / (sine + C[band])
        seen = np.where(cloud, bright, lit * np.where(shadow, 0.8 if band < 5 else 0.35, 1))
        save(f"landsat/{NAME}_B{band}.TIF", counts(seen), noise=60, moved=True)
        if band == 6:
            save("reference.tif", counts(lit), noise=60)
    radiance = 774.8853 / np.expm1(1321.0789 / np.where(cloud, 285, 302 - 0.0065 * heights))
    save(f"landsat/{NAME}_B10.TIF", (radiance - 0.1) / 3.342e-4, noise=20, moved=True)
    entries = {"SUN_ELEVATION": ELEVATION, "SUN_AZIMUTH": AZIMUTH, "RADIANCE_ADD_BAND_10": 0.1}
    entries |= {"RADIANCE_MULT_BAND_10": 3.342e-4, "K1_CONSTANT_BAND_10": 774.8853}
    entries |= {"K2_CONSTANT_BAND_10": 1321.0789}
    for band in SPECTRA:
        entries |= {f"REFLECTANCE_MULT_BAND_{band}": 2e-5, f"REFLECTANCE_ADD_BAND_{band}": -0.1}
    for corner in ("UL", "UR", "LL", "LR"):
        entries |= {f"CORNER_{corner}_LON_PRODUCT": 111.05, f"CORNER_{corner}_LAT_PRODUCT": -1.85}
    text = "".join(f"{key} = {value}\n" for key, value in entries.items())
    (folder / "landsat" / f"{NAME}_MTL.txt").write_text(text)
    save("dem.tif", heights.round(), "int16")
