"""The c-factor of Roy and others (2016): reflectance as if seen from above, under a set sun."""

from typing import NamedTuple

import numpy as np
import pyproj
from rasterio.windows import Window
from scipy import ndimage

from palmap.core.grid import Grid
from palmap.methods.prepare.inputs.raw_scene import RawScene, Sun


class Weights(NamedTuple):
    iso: float
    geo: float
    vol: float


WEIGHTS = {
    "blue": Weights(0.0774, 0.0079, 0.0372),
    "green": Weights(0.1306, 0.0178, 0.0580),
    "red": Weights(0.1690, 0.0227, 0.0574),
    "rededge1": Weights(0.2085, 0.0256, 0.0845),
    "rededge2": Weights(0.2316, 0.0273, 0.1003),
    "rededge3": Weights(0.2599, 0.0294, 0.1197),
    "nir": Weights(0.3093, 0.0330, 0.1535),
    "nir_narrow": Weights(0.3093, 0.0330, 0.1535),
    "swir1": Weights(0.3430, 0.0453, 0.1154),
    "swir2": Weights(0.2658, 0.0387, 0.0639),
}
_ZENITH_BY_LATITUDE = np.polynomial.Polynomial(
    [31.0076, -0.1272, 0.01187, 2.4e-5, -9.48e-7, -1.95e-9, 6.15e-11]
)
_INCLINATION, _ALTITUDE, _RADIUS = np.radians(98.2), 705e3, 6371e3  # Landsat's orbit, in metres
_EARTH_TURN = 16 / 233  # turns of the earth in one orbit
_WIDEST_VIEW = 9.0  # degrees
_SUN_SPREAD = 1.5  # degrees from the middle of a scene to its corners
_NODES = 96


class Angles(NamedTuple):
    """Degrees. The azimuths point from the ground to the sun and to the satellite."""

    sun_zenith: np.ndarray
    sun_azimuth: np.ndarray
    view_zenith: np.ndarray
    view_azimuth: np.ndarray


class Factors(NamedTuple):
    """Each band's (y, x) factors, on a coarse grid over the scene's."""

    images: dict[str, np.ndarray]
    shape: tuple[int, int]
    zenith: float
    source: str

    def at(self, band: str, window: Window) -> np.ndarray:
        """Interpolate linearly."""
        image = self.images[band]
        for axis in (1, 0):
            nodes = image.shape[axis]
            places = (np.arange(*window.toranges()[axis]) + 0.5) * nodes / self.shape[axis] - 0.5
            share, low = np.modf(places.clip(0, nodes - 1).astype(np.float32))
            steps = np.diff(image, axis=axis, append=image.take([-1], axis))
            image, steps = (own.take(low.astype(int), axis) for own in (image, steps))
            image += steps * np.expand_dims(share, 1 - axis)
        return image


def kernels(sun: np.ndarray, view: np.ndarray, between: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return Li-Sparse-Reciprocal (b/r = 1, h/b = 2) and Ross-Thick, for angles in radians."""
    phase = np.arccos(
        np.clip(np.cos(sun) * np.cos(view) + np.sin(sun) * np.sin(view) * np.cos(between), -1, 1)
    )
    volume = ((np.pi / 2 - phase) * np.cos(phase) + np.sin(phase)) / (np.cos(sun) + np.cos(view))
    paths, both = 1 / np.cos(sun) + 1 / np.cos(view), np.tan(sun) * np.tan(view)
    apart = np.tan(sun) ** 2 + np.tan(view) ** 2 - 2 * both * np.cos(between)
    t = np.arccos(np.minimum(2 * np.sqrt(np.abs(apart) + (both * np.sin(between)) ** 2) / paths, 1))
    overlap = (t - np.sin(t) * np.cos(t)) * paths / np.pi
    lit = (1 + np.cos(phase)) / (2 * np.cos(sun) * np.cos(view))
    return overlap - paths + lit, volume - np.pi / 4


def c_factor(weights: Weights, angles: Angles, zenith: float) -> np.ndarray:
    sun, toward_sun, view, toward_view = np.radians(np.broadcast_arrays(*angles))
    seen = kernels(sun, view, toward_view - toward_sun)
    wanted = kernels(*np.radians([zenith, 0, 0]))
    after, before = (weights.iso + weights.geo * g + weights.vol * v for g, v in (wanted, seen))
    return np.asarray(after / before)


def factors_of(scene: RawScene, zenith: float | None) -> Factors:
    """Without a `zenith`, the sun is put where Landsat meets it on average at that latitude."""
    assert scene.sun
    grid = scene.grid.downsampled(_NODES)
    angles, source = _from_bands(scene, grid), "angle bands"
    if angles is None and scene.centre:
        angles, source = _from_geometry(grid, scene.centre, scene.sun), "scene geometry"
    elif angles is None:
        overhead = (np.full(grid.shape, n) for n in (90 - scene.sun.elevation, 0, 0, 0))
        angles, source = Angles(*overhead), "the sun alone"
    if zenith is None:
        latitude = grid.centres(np.array([grid.height // 2]), np.array([grid.width // 2]))[1][0]
        zenith = float(min(_ZENITH_BY_LATITUDE(np.clip(latitude, -70, 70)), 70))
    # Top-of-atmosphere values were divided by the sun's height at the scene's centre.
    own_sun = np.sin(np.radians(scene.sun.elevation)) / np.cos(np.radians(angles.sun_zenith))
    scale = 1 if scene.level == "surface" else own_sun
    images = {
        band: (scale * c_factor(WEIGHTS[band], angles, zenith)).astype(np.float32)
        for band in scene.written
        if band in WEIGHTS
    }
    return Factors(images, scene.grid.shape, zenith, source)


def _from_bands(scene: RawScene, grid: Grid) -> Angles | None:
    if not (scene.angles and scene.sun):
        return None
    stored = np.ma.stack([scene.sampled(layer, grid) for layer in scene.angles.values()]).filled(0)
    # Fill, and pixels that an overview has blended with it.
    if (absent := np.abs(stored[0] / 100 - (90 - scene.sun.elevation)) > _SUN_SPREAD).all():
        return None
    nearest = ndimage.distance_transform_edt(absent, return_distances=False, return_indices=True)
    return Angles(*stored[:, *nearest] / 100)


def _from_geometry(grid: Grid, centre: tuple[float, float], sun: Sun) -> Angles:
    """Return the angles of a satellite that descends over the `centre`, where the sun is given."""
    longitude, latitude = grid.centres(*np.indices(grid.shape).reshape(2, -1))
    x, y = (np.full_like(longitude, degrees) for degrees in centre)
    bearing, _, metres = pyproj.Geod(ellps="WGS84").inv(x, y, longitude, latitude)
    parallel = np.cos(np.radians(centre[1]))
    east = np.clip(np.cos(_INCLINATION) / parallel, -1, 1)
    heading = np.arctan2(east - _EARTH_TURN * parallel, -np.sqrt(1 - east**2))
    metres, bearing = np.reshape([metres, np.radians(bearing)], (2, *grid.shape))
    right, sunward = (
        metres * np.sin(bearing - heading),
        metres * np.cos(bearing - np.radians(sun.azimuth)),
    )
    view = np.degrees(np.arctan(np.abs(right) / _ALTITUDE) + np.abs(right) / _RADIUS)
    return Angles(
        90 - sun.elevation - np.degrees(sunward / _RADIUS),
        np.asarray(sun.azimuth),
        np.minimum(view, _WIDEST_VIEW),
        np.degrees(heading) - np.copysign(90, right),
    )
