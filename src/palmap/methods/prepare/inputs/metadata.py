"""Describes a scene for its preparation, by what its metadata say of its sun and its view.

Any sensor's scene gets its bands, its level and a catalogue's sun from the reader. Only what more
a sensor's own metadata hold is read here.
"""

import re
from dataclasses import replace

import numpy as np

from palmap.core.errors import InputError
from palmap.data.bands import INDICES
from palmap.data.encoding import Encoding
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.grids import choose_grid
from palmap.data.imagery.scene import ANGLE_LAYERS, Band, Layer, Scene
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.storage import read_header
from palmap.data.sensors.landsat import SURFACE_TEMPERATURE, THERMAL_CONSTANTS
from palmap.data.sensors.mtl import Mtl
from palmap.data.sensors.sensor import UNKNOWN_SENSOR
from palmap.data.sensors.sentinel2 import read_xml, xml_number
from palmap.data.settings import DataSettings
from palmap.methods.prepare.inputs.bare_geotiff import describe_bare_geotiff
from palmap.methods.prepare.inputs.raw_scene import (
    ALREADY_REFLECTANCE,
    SURFACE,
    THERMAL,
    TOP_OF_ATMOSPHERE,
    RawScene,
    SunPosition,
    ThermalCalibration,
)
from palmap.methods.prepare.settings import PrepareSettings, SunSettings

_SunAngles = tuple[float | None, float | None]  # the elevation and the azimuth, where stated


def describe_scene(name: str, scene: Scene, cube: SceneCube, settings: PrepareSettings) -> RawScene:
    """Return a reader's scene as a raw one, on the grid of its finest band.

    Args:
        name: That of its output files.
        scene: One of the cube's `tile_scenes`.
        cube: It has the files' headers, the calibration and the area of interest.
        settings: `sun` and `toa` stand in for metadata that the scene lacks.
    """
    if any(file.is_hdf for file in scene.files):
        raise InputError(f"{scene.name} is {scene.product}, which needs no preparing.")
    bands = {
        role: Band(band.layer, cube.calibration.encoding(scene, role, band))
        for role, band in scene.bands.items()
        if role in scene.default_bands
    }
    band_grids = [cube.headers[band.layer.file].grid for band in bands.values()]
    grid = choose_grid(band_grids, DataSettings())
    area = cube.area if cube.area and cube.grid.crs == grid.crs else None
    if area:
        grid = area.crop(grid) or grid
    landsat = re.match(r"Landsat (\d)", scene.product)
    raw_scene = RawScene(
        name=name,
        product=scene.product,
        date=scene.acquired_on,
        tile=cube.name,
        grid=grid,
        bands=bands,
        output_bands=tuple(bands),
        headers={file: cube.headers[file] for file in scene.files},
        reflectance_factors={role: ALREADY_REFLECTANCE for role in bands if role not in INDICES},
        level=TOP_OF_ATMOSPHERE if scene.top_of_atmosphere else SURFACE,
        quality_layers=scene.masks,
        area=area,
        satellite=int(landsat[1]) if landsat else None,
        sun=_sun_position(scene, settings.sun),
        steps_done=_steps_done(scene),
    )
    if scene.sensor is UNKNOWN_SENSOR or cube.headers[scene.files[0]].preparation:
        return describe_bare_geotiff(raw_scene, settings.toa)
    if landsat:
        return _add_landsat_metadata(raw_scene, scene)
    return raw_scene


def _steps_done(scene: Scene) -> dict[str, str]:
    reasons = {}
    if not scene.top_of_atmosphere:
        reasons["toa"] = "it is surface reflectance"
    if scene.product.endswith("FRE"):
        reasons["terrain"] = "MAJA has corrected it for slope"
    return reasons


def _sun_position(scene: Scene, settings: SunSettings) -> SunPosition | None:
    """Return the sun by the product's metadata, or else the catalogue's, or else the user's."""
    user_angles = settings.elevation, settings.azimuth
    elevation, azimuth = _sun_in_metadata(scene) or scene.sun_angles or user_angles
    if elevation is None or elevation <= 0:
        return None
    return SunPosition(elevation, np.nan if azimuth is None else azimuth % 360)


def _sun_in_metadata(scene: Scene) -> _SunAngles | None:
    if scene.mtl and scene.mtl.number("SUN_AZIMUTH") is not None:
        return scene.mtl.number("SUN_ELEVATION"), scene.mtl.number("SUN_AZIMUTH")
    if "xml" in scene.auxiliary_layers:
        return _sun_in_sentinel2_xml(scene.auxiliary_layers["xml"])
    return None


def _sun_in_sentinel2_xml(file: ProductFile) -> _SunAngles | None:
    root = read_xml(file)
    sun = None
    for group in (*root.iterfind(".//Mean_Sun_Angle"), *root.iterfind(".//Sun_Angles")):
        angles = {entry.tag: xml_number(entry, file) for entry in group if "_ANGLE" in entry.tag}
        if "ZENITH_ANGLE" in angles:
            sun = 90 - angles["ZENITH_ANGLE"], angles.get("AZIMUTH_ANGLE")
    return sun


def _add_landsat_metadata(raw_scene: RawScene, scene: Scene) -> RawScene:
    """Add a Landsat scene's angle bands, its thermal band and its centre, where it has them."""
    rasters = {name: file for name, file in scene.auxiliary_layers.items() if file.is_raster}
    headers = {**raw_scene.headers, **{file: read_header(file) for file in rasters.values()}}
    angle_bands = {}
    if all(name in rasters for name in ANGLE_LAYERS):
        angle_bands = {name: Layer(rasters[name]) for name in ANGLE_LAYERS}
    bands = dict(raw_scene.bands)
    thermal = _thermal_calibration(raw_scene, scene.mtl) if THERMAL in rasters else None
    if thermal:
        bands[THERMAL] = Band(Layer(rasters[THERMAL]), Encoding(fill_values=(0,)))
    return replace(
        raw_scene,
        bands=bands,
        headers=headers,
        angle_bands=angle_bands,
        thermal=thermal,
        centre=_scene_centre(scene.mtl) if scene.mtl else None,
    )


def _thermal_calibration(scene: RawScene, mtl: Mtl | None) -> ThermalCalibration | None:
    if scene.level == SURFACE:
        scale, offset = SURFACE_TEMPERATURE
        return ThermalCalibration(scale, offset)
    if mtl is None:
        return None
    band_names = ("10",) if scene.satellite in (8, 9) else ("6_VCID_1", "61", "6")
    for band in band_names:
        if radiance_factors := mtl.radiance(band):
            gain, bias = radiance_factors
            k1 = mtl.number(f"K1_CONSTANT_BAND_{band}")
            k2 = mtl.number(f"K2_CONSTANT_BAND_{band}")
            constants = (k1, k2) if k1 and k2 else THERMAL_CONSTANTS.get(scene.satellite or 0)
            return ThermalCalibration(gain, bias, constants) if constants else None
    return None


def _scene_centre(mtl: Mtl) -> tuple[float, float] | None:
    """Return the mean longitude and latitude of a scene's corners, if the MTL has them all."""
    coordinates = [
        mtl.number(f"CORNER_{corner}_{axis}_PRODUCT", f"PRODUCT_{corner}_CORNER_{axis}")
        for axis in ("LON", "LAT")
        for corner in ("UL", "UR", "LL", "LR")
    ]
    if None in coordinates:
        return None
    longitudes, latitudes = np.array(coordinates, dtype=float).reshape(2, 4)
    return float(np.unwrap(longitudes, period=360).mean()), float(latitudes.mean())
