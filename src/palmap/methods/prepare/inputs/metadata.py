"""Reads what a scene's metadata say of its sun, its view and its thermal band."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from palmap.core.errors import InputError
from palmap.data.bands import INDICES
from palmap.data.encoding import Encoding
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.grids import choose_grid
from palmap.data.imagery.scene import ANGLES, Band, Layer, Scene
from palmap.data.rasters.storage import read_header
from palmap.data.sensors.mtl import Mtl
from palmap.data.sensors.sensor import SURFACE_TEMPERATURE, THERMAL_CONSTANTS, UNKNOWN_SENSOR
from palmap.data.sensors.sentinel2 import read_xml, xml_number
from palmap.data.settings import DataSettings
from palmap.methods.prepare.inputs.bare_geotiff import as_plain
from palmap.methods.prepare.inputs.raw_scene import THERMAL, Heat, RawScene, Sun
from palmap.methods.prepare.settings import PrepareSettings


def scene_names(scenes: Sequence[Scene]) -> list[str]:
    """Name scenes as their files will be named. Each name holds the scene's date, if it has one."""
    names: list[str] = []
    for scene in scenes:
        stem = re.sub(r"\.(tiff?|jp2|safe|hdf)$", "", PurePosixPath(scene.name).name, flags=re.I)
        name, day = re.sub(r"[^\w.-]+", "_", stem).strip("._") or "scene", str(scene.date)
        if day[0] != "0" and day.replace("-", "") not in name.replace("-", ""):
            name += f"_{day}"
        others = (f"{name}_{letter * n}" for n in range(1, 99) for letter in "bcdefghijk")
        names.append(name if name not in names else next(o for o in others if o not in names))
    return names


def raw_scene(name: str, scene: Scene, cube: SceneCube, settings: PrepareSettings) -> RawScene:
    """Describe one of a cube's own scenes, on the grid of its finest band."""
    if any(file.is_hdf for file in scene.files):
        raise InputError(f"{scene.name} is {scene.product}, which needs no preparing.")
    bands = {
        role: Band(band.layer, cube.calibration.encoding(scene, role, band))
        for role, band in scene.bands.items()
        if role in scene.default_bands
    }
    grids = [cube.headers[band.layer.file].grid for band in bands.values()]
    grid = choose_grid(grids, DataSettings())
    area = cube.area if cube.area and cube.grid.crs == grid.crs else None
    mtl = Mtl(scene.auxiliary_layers["mtl"]) if "mtl" in scene.auxiliary_layers else None
    named = re.match(r"Landsat (\d)", scene.product)
    level = "top of atmosphere" if scene.top_of_atmosphere else "surface"
    done = {} if scene.top_of_atmosphere else {"toa": "it is surface reflectance"}
    done |= {"terrain": "MAJA has corrected it for slope"} if scene.product.endswith("FRE") else {}
    raw = RawScene(
        name, scene.product, scene.date, cube.name, (area and area.crop(grid)) or grid, bands,
        tuple(bands), {file: cube.headers[file] for file in scene.files},
        {role: (1.0, 0.0) for role in bands if role not in INDICES}, level, scene.masks, area,
        int(named[1]) if named else None, _sun(scene, mtl, settings), done=done,
    )  # fmt: skip
    if scene.sensor is UNKNOWN_SENSOR or raw.headers[scene.files[0]].preparation:
        return as_plain(raw, settings)
    return _with_landsat_extras(raw, scene, mtl) if named else raw


def _sun(scene: Scene, mtl: Mtl | None, settings: PrepareSettings) -> Sun | None:
    angles: Sequence[float | None] = scene.sun or (settings.sun.elevation, settings.sun.azimuth)
    if mtl and mtl.number("SUN_AZIMUTH") is not None:
        angles = mtl.number("SUN_ELEVATION"), mtl.number("SUN_AZIMUTH")
    elif file := scene.auxiliary_layers.get("xml"):
        root = read_xml(file)
        for group in (*root.iterfind(".//Mean_Sun_Angle"), *root.iterfind(".//Sun_Angles")):
            stated = {part.tag: xml_number(part, file) for part in group if "_ANGLE" in part.tag}
            if "ZENITH_ANGLE" in stated:
                angles = 90 - stated["ZENITH_ANGLE"], stated.get("AZIMUTH_ANGLE")
    elevation, azimuth = angles
    if elevation is None or elevation <= 0:
        return None
    return Sun(elevation, np.nan if azimuth is None else azimuth % 360)


def _with_landsat_extras(raw: RawScene, scene: Scene, mtl: Mtl | None) -> RawScene:
    rasters = {name: file for name, file in scene.auxiliary_layers.items() if file.is_raster}
    raw = replace(raw, headers={**raw.headers, **{f: read_header(f) for f in rasters.values()}})
    if set(ANGLES) <= set(rasters):
        raw = replace(raw, angles={name: Layer(rasters[name]) for name in ANGLES})
    if THERMAL in rasters and (heat := _heat(raw, mtl)):
        band = Band(Layer(rasters[THERMAL]), Encoding(fill_values=(0,)))
        raw = replace(raw, bands={**raw.bands, THERMAL: band}, heat=heat)
    corners = [
        mtl and mtl.number(f"CORNER_{corner}_{axis}_PRODUCT", f"PRODUCT_{corner}_CORNER_{axis}")
        for axis in ("LON", "LAT")
        for corner in ("UL", "UR", "LL", "LR")
    ]
    if None in corners:
        return raw
    longitudes, latitudes = np.array(corners, dtype=float).reshape(2, 4)
    middle = float(np.unwrap(longitudes, period=360).mean()), float(latitudes.mean())
    return replace(raw, centre=middle)


def _heat(raw: RawScene, mtl: Mtl | None) -> Heat | None:
    if raw.level == "surface":
        return Heat(*SURFACE_TEMPERATURE)
    for band in ("10",) if raw.satellite in (8, 9) else ("6_VCID_1", "61", "6"):
        if mtl and (factors := mtl.radiance(band)):
            k1, k2 = (mtl.number(f"K{n}_CONSTANT_BAND_{band}") for n in (1, 2))
            usual = THERMAL_CONSTANTS.get(raw.satellite or 0)
            return Heat(*factors, k) if (k := (k1, k2) if k1 and k2 else usual) else None
    return None
