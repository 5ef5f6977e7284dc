"""The angles of the sun and of the satellite across a scene, for the BRDF correction."""

from typing import NamedTuple

import numpy as np
import pyproj
from scipy import ndimage

from palmap.core.grid import Grid
from palmap.methods.prepare.inputs.raw_scene import RawScene, SunPosition

_EARTH_RADIUS_M = 6371e3
# Landsat's orbit.
_INCLINATION = np.radians(98.2)
_ALTITUDE_M = 705e3
_EARTH_TURNS_PER_ORBIT = 16 / 233
_MAX_VIEW_ZENITH_DEG = 9.0

_STORED_PER_DEGREE = 100  # in the angle bands
_MAX_SUN_SPREAD_DEG = 1.5  # from the middle of a scene to its corners


class Angles(NamedTuple):
    """The geometry of each pixel, in degrees. The arrays broadcast against one another.

    Attributes:
        sun_zenith: Of the sun, from the vertical.
        sun_azimuth: From the ground to the sun, clockwise from north.
        view_zenith: Of the satellite, from the vertical.
        view_azimuth: From the ground to the satellite, clockwise from north.
    """

    sun_zenith: np.ndarray
    sun_azimuth: np.ndarray
    view_zenith: np.ndarray
    view_azimuth: np.ndarray


def scene_angles(scene: RawScene, grid: Grid) -> tuple[Angles, str]:
    """Return the best angles that a scene has, on a coarse grid, and the name of their source."""
    assert scene.sun
    angles = _read_angle_bands(scene, scene.sun, grid)
    if angles is not None:
        return angles, "angle bands"
    if scene.centre:
        return _orbit_angles(grid, scene.centre, scene.sun), "scene geometry"
    return _nadir_angles(grid, scene.sun), "the sun alone"


def _read_angle_bands(scene: RawScene, sun: SunPosition, grid: Grid) -> Angles | None:
    """Read the angle bands, and fill their gaps from the nearest pixel that has angles."""
    if not scene.angle_bands:
        return None
    layers = [scene.sample_layer(layer, grid) for layer in scene.angle_bands.values()]
    degrees = np.ma.stack(layers).filled(0) / _STORED_PER_DEGREE
    sun_zenith = degrees[0]
    # This finds the fill, and also the pixels that an overview has blended with it.
    gaps = np.abs(sun_zenith - (90 - sun.elevation)) > _MAX_SUN_SPREAD_DEG
    if gaps.all():
        return None
    rows, cols = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    return Angles(*degrees[:, rows, cols])


def _orbit_angles(grid: Grid, centre: tuple[float, float], sun: SunPosition) -> Angles:
    """Return the angles of a satellite that descends over the `centre`, where the sun is given."""
    distance_m, bearing = _polar_coordinates(grid, centre)
    heading = _ground_track_heading(latitude=centre[1])
    right_of_track_m = distance_m * np.sin(bearing - heading)
    sunward_m = distance_m * np.cos(bearing - np.radians(sun.azimuth))
    off_track_m = np.abs(right_of_track_m)
    view_zenith = np.degrees(np.arctan(off_track_m / _ALTITUDE_M) + off_track_m / _EARTH_RADIUS_M)
    return Angles(
        sun_zenith=90 - sun.elevation - np.degrees(sunward_m / _EARTH_RADIUS_M),
        sun_azimuth=np.asarray(sun.azimuth),
        view_zenith=np.minimum(view_zenith, _MAX_VIEW_ZENITH_DEG),
        view_azimuth=np.degrees(heading) - np.copysign(90, right_of_track_m),
    )


def _nadir_angles(grid: Grid, sun: SunPosition) -> Angles:
    """Return the angles of a view from straight above, where azimuths do not matter."""
    zeros = np.zeros(grid.shape, int)
    sun_zenith = np.full(grid.shape, 90 - sun.elevation)
    return Angles(sun_zenith, sun_azimuth=zeros, view_zenith=zeros, view_azimuth=zeros)


def _polar_coordinates(grid: Grid, centre: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's metres and bearing, in radians, from a longitude and latitude."""
    rows, cols = np.indices(grid.shape).reshape(2, -1)
    longitudes, latitudes = grid.centres(rows, cols)
    centre_longitudes = np.full_like(longitudes, centre[0])
    centre_latitudes = np.full_like(longitudes, centre[1])
    bearing_deg, _, distance_m = pyproj.Geod(ellps="WGS84").inv(
        centre_longitudes, centre_latitudes, longitudes, latitudes
    )
    return distance_m.reshape(grid.shape), np.radians(bearing_deg).reshape(grid.shape)


def _ground_track_heading(latitude: float) -> float:
    """Return the direction of a descending pass over the turning earth, in radians from north."""
    cos_latitude = np.cos(np.radians(latitude))
    eastward = np.clip(np.cos(_INCLINATION) / cos_latitude, -1, 1)
    northward = -np.sqrt(1 - eastward**2)
    return np.arctan2(eastward - _EARTH_TURNS_PER_ORBIT * cos_latitude, northward)
