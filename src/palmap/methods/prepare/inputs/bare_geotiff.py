"""Works out the bands and the units of a GeoTIFF that came without metadata."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from rasterio.windows import Window

from palmap.core.blocks import overlap, pad_window
from palmap.core.errors import InputError, format_list
from palmap.data.bands import INDICES, MAX_PHYSICAL_VALUE, ROLES
from palmap.data.imagery.scene import Band
from palmap.data.sensors.landsat import (
    LANDSATS,
    OLI_LEVEL1_FACTORS,
    THERMAL_CONSTANTS,
    USUAL_RADIANCE,
    reflectance_per_radiance,
)
from palmap.methods.prepare.inputs.raw_scene import (
    ALREADY_REFLECTANCE,
    DIGITAL_NUMBERS,
    SURFACE,
    THERMAL,
    TOP_OF_ATMOSPHERE,
    RawScene,
    ThermalCalibration,
)
from palmap.methods.prepare.preparation_tag import restore_from_tag
from palmap.methods.prepare.settings import ToaSettings

# Guessing the satellite, and the numbers of its bands.
_SATELLITE_PATTERNS = {7: r"etm|le0?7", 5: r"tm|lt0?5", 4: r"lt0?4", 8: r"oli|lc0?[89]"}
_SATELLITE_BY_BYTE_BANDS = {7: 5, 8: 7}  # TM has 7 bands of bytes, and ETM+ has 8
_NUMBERS_BY_BAND_COUNT = {
    6: [1, 2, 3, 4, 5, 7],
    7: [1, 2, 3, 4, 5, 6, 7],
    8: [1, 2, 3, 4, 5, 61, 62, 7],
}
_TM_BAND_NUMBERS = {"blue": 1, "green": 2, "red": 3, "nir": 4, "swir1": 5, THERMAL: 6, "swir2": 7}
_TM_THERMAL_ROLES = {6: THERMAL, 61: THERMAL, 62: "thermal2"}
_OLI_THERMAL_ROLES = {10: THERMAL}

# Guessing the units.
_SAMPLE_RADIUS = 256  # pixels around the middle
_SAMPLE_THUMBNAIL_EDGE = 64
_MIN_KELVIN = 150
_MIN_TOA_BLUE = 0.05  # air alone is brighter than this
_MAX_BYTE_NUMBER = 512  # a correction may have lifted some past a byte

_TYPICAL_SUN_ELEVATION_DEG = 55


def describe_bare_geotiff(scene: RawScene, toa: ToaSettings) -> RawScene:
    """Return the scene with its satellite, its bands' roles, its level and its calibration.

    They come from the tag of an earlier run, from `toa`, or from guesses by its name and pixels.
    """
    scene = replace(scene, bands=_treat_zero_as_fill(scene))
    if tag := scene.first_header.preparation:
        scene = restore_from_tag(scene, tag)
        recorded_level = scene.level
    else:
        satellite = toa.satellite or _guess_satellite(scene)
        bands = _assign_roles(scene, satellite)
        scene = replace(
            scene, satellite=satellite, bands=bands, output_bands=tuple(bands), steps_done={}
        )
        recorded_level = None

    sample = _read_sample(scene)
    optical_bands = [band for band in scene.bands if band not in INDICES and THERMAL not in band]
    magnitudes = np.abs([sample[band] for band in optical_bands])
    if np.isnan(magnitudes).all() or np.nanpercentile(magnitudes, 75) <= MAX_PHYSICAL_VALUE:
        has_kelvin = THERMAL in sample and (sample[THERMAL] > _MIN_KELVIN).any()
        return replace(
            scene,
            reflectance_factors=dict.fromkeys(optical_bands, ALREADY_REFLECTANCE),
            thermal=ThermalCalibration() if has_kelvin else None,
            level=recorded_level or _guess_reflectance_level(sample),
            steps_done={"toa": "it is reflectance", **scene.steps_done},
        )
    scene = replace(scene, level=DIGITAL_NUMBERS, reflectance_factors={})
    return _calibrate(scene, toa, holds_bytes=np.nanmax(magnitudes) < _MAX_BYTE_NUMBER)


def has_exact_calibration(scene: RawScene, toa: ToaSettings) -> bool:
    """Tell whether digital numbers have their true factors, not just the sensor's usual ones."""
    return bool(scene.reflectance_factors) and (bool(toa.gains) or _is_oli(scene.satellite))


def _is_oli(satellite: int | None) -> bool:
    return satellite is not None and satellite >= 8


def _treat_zero_as_fill(scene: RawScene) -> dict[str, Band]:
    """Take 0 for the ground outside the swath, where a file of counts has no nodata value."""
    bands = dict(scene.bands)
    for name, (layer, encoding) in scene.bands.items():
        header = scene.headers[layer.file]
        if header.nodata is None and np.dtype(header.dtype).kind == "u":
            bands[name] = Band(layer, encoding._replace(fill_values=(*encoding.fill_values, 0)))
    return bands


def _guess_satellite(scene: RawScene) -> int | None:
    for satellite, pattern in _SATELLITE_PATTERNS.items():
        if re.search(f"(?<![a-z])(?:{pattern})(?![a-z])", scene.name.lower()):
            return satellite
    if "b61" in scene.bands:  # only ETM+ has two thermal bands
        return 7
    if scene.first_header.dtype == "uint8":
        return _SATELLITE_BY_BYTE_BANDS.get(len(scene.bands))
    return None


def _assign_roles(scene: RawScene, satellite: int | None) -> dict[str, Band]:
    """Give Landsat's numbered bands their roles."""
    if not satellite or not all(re.fullmatch(r"b(and_?)?\d+", name) for name in scene.bands):
        return dict(scene.bands)
    numbers = [int(re.sub(r"\D", "", name)) for name in scene.bands]
    is_unnamed_stack = len(scene.headers) == 1 and not any(scene.first_header.layer_names)
    if is_unnamed_stack and not _is_oli(satellite):
        numbers = _NUMBERS_BY_BAND_COUNT.get(len(numbers), numbers)
    reflective_roles = LANDSATS[satellite].bands
    thermal_roles = _OLI_THERMAL_ROLES if _is_oli(satellite) else _TM_THERMAL_ROLES
    roles = [
        reflective_roles.get(f"b{number}") or thermal_roles.get(number, f"b{number}")
        for number in numbers
    ]
    return dict(zip(roles, scene.bands.values(), strict=True))


def _read_sample(scene: RawScene) -> dict[str, np.ndarray]:
    """Return, by band, the middle of the scene; or a thumbnail, if the middle is empty."""
    middle = Window(scene.grid.width // 2, scene.grid.height // 2, 0, 0)
    values, _ = scene.read(overlap(pad_window(middle, _SAMPLE_RADIUS), scene.grid.window))
    if np.isnan(values).all():
        values, _ = scene.read_thumbnail(scene.grid.downsampled(_SAMPLE_THUMBNAIL_EDGE))
    return dict(zip(scene.bands, values, strict=True))


def _guess_reflectance_level(sample: Mapping[str, np.ndarray]) -> str:
    """Tell surface reflectance by its darkest pixels in blue, as nothing else shows it."""
    if "blue" in sample and (sample["blue"] < _MIN_TOA_BLUE).any():
        return SURFACE
    return TOP_OF_ATMOSPHERE


def _calibrate(scene: RawScene, toa: ToaSettings, holds_bytes: bool) -> RawScene:
    """Add the factors from a Landsat's digital numbers to reflectance and to kelvin."""
    satellite = scene.satellite
    if not satellite:
        return scene
    # The steps that need the sun refuse a scene without one. A guess still lets `select` see cloud.
    sun_elevation = scene.sun.elevation if scene.sun else _TYPICAL_SUN_ELEVATION_DEG
    sun_height = math.sin(math.radians(sun_elevation))
    if _is_oli(satellite):
        scale, offset = OLI_LEVEL1_FACTORS
        reflective_bands = [band for band in scene.bands if band in ROLES]
        factors = dict.fromkeys(reflective_bands, (scale / sun_height, offset / sun_height))
        return replace(scene, reflectance_factors=factors)

    radiance_factors = _usual_radiance_factors(scene, satellite) if holds_bytes else {}
    radiance_factors |= _user_radiance_factors(scene, toa)
    thermal = None
    factors = {}
    for band, (gain, bias) in radiance_factors.items():
        if band == THERMAL:
            thermal = ThermalCalibration(gain, bias, THERMAL_CONSTANTS[satellite])
        elif band in _TM_BAND_NUMBERS:
            per_radiance = reflectance_per_radiance(satellite, _TM_BAND_NUMBERS[band], scene.date)
            factors[band] = gain * per_radiance / sun_height, bias * per_radiance / sun_height
    return replace(scene, reflectance_factors=factors, thermal=thermal)


def _usual_radiance_factors(scene: RawScene, satellite: int) -> dict[str, tuple[float, float]]:
    """Return each band's gain and bias at the usual setting of TM or ETM+."""
    by_number = USUAL_RADIANCE[satellite]
    return {
        band: by_number[number] for band, number in _TM_BAND_NUMBERS.items() if band in scene.bands
    }


def _user_radiance_factors(scene: RawScene, toa: ToaSettings) -> dict[str, tuple[float, float]]:
    """Return `toa.gains` and `toa.biases` by band. They may leave out the thermal bands."""
    if not (toa.gains and toa.biases):
        return {}
    bands = list(scene.bands)
    if len(toa.gains) != len(bands):
        bands = [band for band in bands if band in ROLES]
    if len(toa.gains) != len(bands):
        raise InputError(
            f"toa.gains has {len(toa.gains)} numbers, and {scene.name} has the bands "
            f"{format_list(scene.bands)}. Give one for each, with or without the thermal ones."
        )
    return dict(zip(bands, zip(toa.gains, toa.biases, strict=True), strict=True))
