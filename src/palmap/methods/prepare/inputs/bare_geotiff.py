"""Works out the bands and the units of a GeoTIFF that came without metadata."""

import json
import math
import re
from dataclasses import replace

import numpy as np
from rasterio.windows import Window

from palmap.core.blocks import overlap, pad_window
from palmap.core.errors import InputError, format_list
from palmap.data.bands import INDICES, MAX_PHYSICAL_VALUE, ROLES
from palmap.data.imagery.scene import Band
from palmap.data.sensors.mtl import per_radiance
from palmap.data.sensors.sensor import LANDSATS, THERMAL_CONSTANTS, USUAL_RADIANCE
from palmap.methods.prepare.inputs.raw_scene import THERMAL, Heat, RawScene, Sun
from palmap.methods.prepare.settings import PrepareSettings

DIGITAL = "digital numbers"
_TM_NUMBERS = {"blue": 1, "green": 2, "red": 3, "nir": 4, "swir1": 5, THERMAL: 6, "swir2": 7}
_UNNAMED = {6: (1, 2, 3, 4, 5, 7), 7: (1, 2, 3, 4, 5, 6, 7), 8: (1, 2, 3, 4, 5, 61, 62, 7)}
_NAMES = {7: r"etm|le0?7", 5: r"tm|lt0?5", 4: r"lt0?4", 8: r"oli|lc0?[89]"}
_USUAL_ELEVATION = 55
_OLI_LEVEL_1 = 2e-5, -0.1


def as_plain(raw: RawScene, settings: PrepareSettings) -> RawScene:
    header = raw.headers[raw.layers[0].file]
    raw = replace(raw, bands=_with_fill(raw))
    if header.preparation:
        raw = _as_recorded(raw, json.loads(header.preparation))
    else:
        raw = replace(raw, satellite=settings.toa.satellite or _satellite(raw), done={}, level="")
        raw = replace(raw, bands=(bands := _by_role(raw)), written=tuple(bands))
    optical = [name for name in raw.bands if name not in INDICES and THERMAL not in name]
    middle = Window(raw.grid.width // 2, raw.grid.height // 2, 0, 0)
    sample = raw.read(overlap(pad_window(middle, 256), raw.grid.window))[0]
    sample = raw.glance(raw.grid.downsampled(64))[0] if np.isnan(sample).all() else sample
    seen = dict(zip(raw.bands, sample, strict=True))
    values = np.abs([seen[name] for name in optical])
    if np.isnan(values).all() or np.nanpercentile(values, 75) <= MAX_PHYSICAL_VALUE:
        heat = Heat() if THERMAL in seen and (seen[THERMAL] > 150).any() else None
        # Without a record, only the darkest pixels tell: air alone is brighter than this in blue.
        dark = (seen.get("blue", np.ones(1)) < 0.05).any()
        return replace(
            raw, reflectance=dict.fromkeys(optical, (1.0, 0.0)), heat=heat,
            level=raw.level or ("surface" if dark else "top of atmosphere"),
            done={"toa": "it is reflectance", **raw.done},
        )  # fmt: skip
    small = np.nanmax(values) < 512  # a correction may have lifted some past a byte
    return _calibrated(replace(raw, level=DIGITAL, reflectance={}), settings, small)


def _with_fill(raw: RawScene) -> dict[str, Band]:
    """Take 0 for the ground outside the swath, where a file of counts has no nodata value."""
    bands = dict(raw.bands)
    for name, (layer, encoding) in raw.bands.items():
        header = raw.headers[layer.file]
        if header.nodata is None and np.dtype(header.dtype).kind == "u":
            bands[name] = Band(layer, encoding._replace(fill_values=(*encoding.fill_values, 0)))
    return bands


def _as_recorded(raw: RawScene, record: dict) -> RawScene:
    return replace(
        raw,
        satellite=record["satellite"],
        level=record["level"],
        sun=Sun(*(np.nan if n is None else n for n in record["sun"])) if record["sun"] else raw.sun,
        centre=record["centre"] and tuple(record["centre"]),
        done=dict.fromkeys(record["steps"], "an earlier run did it"),
    )


def _satellite(raw: RawScene) -> int | None:
    for satellite, pattern in _NAMES.items():
        if re.search(f"(?<![a-z])(?:{pattern})(?![a-z])", raw.name.lower()):
            return satellite
    in_bytes = raw.headers[raw.layers[0].file].dtype == "uint8"
    return 7 if "b61" in raw.bands else {7: 5, 8: 7}.get(len(raw.bands) * in_bytes)


def _by_role(raw: RawScene) -> dict[str, Band]:
    """Give Landsat's numbered bands their roles."""
    if not raw.satellite or not all(re.fullmatch(r"b(and_?)?\d+", name) for name in raw.bands):
        return dict(raw.bands)
    numbers = [int(re.sub(r"\D", "", name)) for name in raw.bands]
    if raw.satellite < 8 and not any(any(header.names) for header in raw.headers.values()):
        numbers = list(_UNNAMED.get(len(numbers), numbers)) if len(raw.headers) == 1 else numbers
    heat = {6: THERMAL, 61: THERMAL, 62: "thermal2"} if raw.satellite < 8 else {10: THERMAL}
    roles = [LANDSATS[raw.satellite].bands.get(f"b{n}") or heat.get(n, f"b{n}") for n in numbers]
    return dict(zip(roles, raw.bands.values(), strict=True))


def _calibrated(raw: RawScene, settings: PrepareSettings, in_bytes: bool) -> RawScene:
    """Add the factors to reflectance: those that are given, or else the sensor's usual ones."""
    satellite, toa, names = raw.satellite, settings.toa, list(raw.bands)
    if not satellite:
        return raw
    # The steps that need the sun refuse a scene without one. A guess still lets `select` see cloud.
    sine = math.sin(math.radians(raw.sun.elevation if raw.sun else _USUAL_ELEVATION))
    if satellite > 7:
        factors = _OLI_LEVEL_1[0] / sine, _OLI_LEVEL_1[1] / sine
        return replace(raw, reflectance={name: factors for name in names if name in ROLES})
    given = [name for name in names if len(toa.gains or ()) == len(names) or name in ROLES]
    if toa.gains and len(toa.gains) != len(given):
        raise InputError(
            f"toa.gains has {len(toa.gains)} numbers, and {raw.name} has the bands "
            f"{format_list(names)}. Give one for each, with or without the thermal ones."
        )
    usual = USUAL_RADIANCE[satellite] if in_bytes else {}
    radiance = {name: usual[n] for name, n in _TM_NUMBERS.items() if name in names and n in usual}
    radiance |= zip(given, zip(toa.gains or (), toa.biases or (), strict=True), strict=False)
    heat = (
        Heat(*radiance.pop(THERMAL), THERMAL_CONSTANTS[satellite]) if THERMAL in radiance else None
    )
    reflectance = {}
    for name in (name for name in radiance if name in _TM_NUMBERS):
        # Without a date, the earth is at its mean distance from the sun.
        factor = per_radiance(satellite, _TM_NUMBERS[name], raw.date, None if raw.is_dated else 1)
        reflectance[name] = radiance[name][0] * factor / sine, radiance[name][1] * factor / sine
    return replace(raw, reflectance=reflectance, heat=heat)
