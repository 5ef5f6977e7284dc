"""Finds the imagery that `data.path` names, whatever its kind."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.data.dates import parse_period
from palmap.data.imagery.area import read_area
from palmap.data.imagery.bad_files import tiles_of_bad_files
from palmap.data.imagery.calibration import ScalingCheck
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.scan import SceneScan
from palmap.data.imagery.scene import Offset, Scene
from palmap.data.imagery.stac.catalogues import find_items
from palmap.data.imagery.stac.items import add_items, parse_item_files
from palmap.data.imagery.stacks.scenes import parse_stacks
from palmap.data.imagery.tiles import make_cubes, with_tiles
from palmap.data.paths import find_files, require_setting
from palmap.data.rasters.archives import is_archive, list_archive
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.remote import is_url, signing_hook
from palmap.data.sensors.landsat import parse_landsat
from palmap.data.sensors.maja import parse_maja
from palmap.data.sensors.modis import parse_granules
from palmap.data.sensors.sensor import UNKNOWN_SENSOR
from palmap.data.sensors.sentinel2 import METADATA, parse_sentinel2
from palmap.data.settings import DataSettings

log = logging.getLogger(__name__)

_UNFINISHED = (".part", ".partial", ".crdownload", ".download")


@dataclass(frozen=True)
class DiscoveredImagery:
    """The cubes of all that can be read, and a message for each file that cannot.

    Attributes:
        paths: All that was looked at.
    """

    cubes: list[SceneCube]
    faults: list[str]
    paths: Sequence[str] = ()

    def damaged_tiles(self) -> dict[str, str]:
        """Return the first fault of each tile that one of the unreadable files belongs to."""
        tiles = {
            cube.name: {file.disk_path for scene in cube.tile_scenes for file in scene.files}
            for cube in self.cubes
        }
        named = (
            max((p for p in self.paths if p in fault), key=len, default="") for fault in self.faults
        )
        return tiles_of_bad_files(tiles, dict(zip(named, self.faults, strict=True)))

    def require_all_readable(self) -> list[SceneCube]:
        if self.faults:
            more = len(self.faults) - 1
            rest = f" {more} more cannot be read either; `palmap inspect` names them all."
            raise InputError(self.faults[0] + (rest if more else ""))
        return self.cubes


def discover_scenes(
    settings: DataSettings,
    families: Collection[str] = (),
    raw: bool = False,
    without: Sequence[Path] = (),
) -> DiscoveredImagery | Path:
    """Look through `data.path`. Return the path itself if it can only be a table.

    Args:
        families: The only kinds of imagery to keep, if any are given.
        raw: The scenes are yet to be prepared, so they need no date and no quality layer.
        without: Files and folders that are no part of it, although they lie in it.
    """
    location = require_setting(settings.path, "data.path", "imagery or a series table")
    paths = [] if is_url(location) else _paths(location)
    if without:
        paths = [p for p in paths if not any(map(p.resolve().is_relative_to, without))] or paths
    lone = ProductFile(str(paths[0])) if len(paths) == 1 else None
    catalogue = not paths or (lone and lone.path.suffix.lower() in (".json", ".geojson"))
    imagery = not lone or lone.is_raster or lone.is_hdf or lone.path.name == METADATA
    if not (imagery or catalogue or is_archive(paths[0])):
        return paths[0]
    period = parse_period(settings.start, settings.end, settings.day_first)
    area, found = read_area(settings), SceneScan(raw)
    if settings.sign:
        signing_hook(settings.sign)
    if catalogue:
        root = str(lone.path) if lone else location
        add_items(find_items(root, settings, area, period), found, settings)
    else:
        _claim_files(paths, found, settings)

    scenes = _wanted(found.scenes, families, period, location)
    readable = set(found.readable(file for scene in scenes for file in scene.files))
    scenes = [_as_set(s, settings) for s in scenes if readable.issuperset(s.files)]
    for scene in scenes:
        if np.isnat(scene.date) and scene.offset:  # it is refused, but may have a second fault
            ScalingCheck([scene], found.headers).offset(scene)
    scenes = [scene for scene in scenes if scene.default_bands and not np.isnat(scene.date)]
    if not scenes:
        if not found.faults:
            raise InputError(f"data.path: {location} holds no spectral band. Check the path.")
        return DiscoveredImagery([], found.faults)
    _check_mix(scenes, settings)
    cubes = make_cubes(with_tiles(scenes, found.headers), found.headers, area, settings)
    _warn_of_gaps(cubes, settings, raw)
    return DiscoveredImagery(cubes, found.faults, [*map(str, paths), *map(str, found.tried)])


def _paths(location: str) -> list[Path]:
    """Return the files that a path names. A product's metadata file stands for the product."""
    paths = find_files(location, "data.path")
    if len(paths) == 1 and paths[0].name == METADATA:
        return find_files(str(paths[0].parent), "data.path")
    if len(paths) == 1 and (match := re.fullmatch(r"(L.+)_MTL\.\w+", paths[0].name)):
        stem = match[1][:2] if re.match(r"L7\d{7}_", match[1]) else match[1]  # L71 and L72 are one
        return sorted(path for path in paths[0].parent.iterdir() if path.name.startswith(stem))
    return paths


def _claim_files(paths: Sequence[Path], found: SceneScan, settings: DataSettings) -> None:
    files: list[ProductFile] = []
    for path in paths:
        with found.recording():
            files += list_archive(path) if is_archive(path) else [ProductFile(str(path))]
    if unfinished := [path.name for path in paths if path.suffix.lower() in _UNFINISHED]:
        log.warning("Downloads that have not finished are left out: %s", format_list(unfinished))

    found.listed, left = {file.path: file for file in files}, files
    for claim in (parse_granules, parse_landsat, parse_maja):
        claimed = claim(left, found)
        left = [file for file in left if file not in claimed]
    # An item says more than a file's name, but less than a SAFE product's own metadata.
    safe = {file.path.parent for file in left if file.path.name == METADATA}
    documents = [f for f in left if f.path.suffix.lower() == ".json" and f.path.parent not in safe]
    claimed = parse_item_files(documents, found, settings)
    left = [file for file in left if file not in claimed]
    claimed |= parse_sentinel2(left, found)
    rasters = [file for file in left if file.is_raster and file not in claimed]

    if found.scenes and rasters:
        log.warning(
            "These rasters belong to no %s product, and are left out: %s",
            found.scenes[0].sensor.family,
            format_list(rasters),
        )
    elif rasters:
        parse_stacks(rasters, found, settings)
    elif not (found.scenes or found.faults or claimed):
        raise InputError(
            f"data.path: {settings.path} holds no .hdf, .tif or .jp2 imagery, only "
            f"{format_list(file.path.name for file in files) or 'an empty archive'}. For a series "
            "table or a STAC catalogue, name the file itself."
        )


def _wanted(
    scenes: Sequence[Scene], families: Collection[str], period: np.ndarray, location: str
) -> list[Scene]:
    own = [scene for scene in scenes if not families or scene.sensor.family in families]
    if scenes and not own:
        raise InputError(
            f"{location} holds {format_list(sorted({scene.product for scene in scenes}))}, and no "
            f"{' or '.join(families)}. Open it as a RasterStack."
        )
    timely = [s for s in own if not s.is_dated or not (s.date < period[0] or s.date > period[1])]
    if own and not timely:
        dates = np.array([scene.date for scene in own])
        raise InputError(
            f"{location} runs from {dates.min()} to {dates.max()}, and has no date from "
            "data.start to data.end. Check those."
        )
    return timely


def _as_set(scene: Scene, settings: DataSettings) -> Scene:
    """Apply `data.nodata`, `data.valid_range`, and `data.offset` for Sentinel-2."""
    if scene.offset and settings.offset is not None:
        scene = scene.with_offset(Offset(settings.offset, settings.offset, firm=True))
    if settings.nodata or settings.valid_range:
        scene = scene.with_encodings(lambda _, encoding: encoding.with_user_nodata(settings))
    return scene


def _check_mix(scenes: Sequence[Scene], settings: DataSettings) -> None:
    families = {scene.sensor.family: scene.name for scene in reversed(scenes)}
    if len(families) > 1 and not (settings.mosaic or settings.grid):
        raise InputError(
            f"data.path: {settings.path} holds several kinds of imagery: "
            f"{format_list(f'{family} ({name})' for family, name in sorted(families.items()))}. "
            "Name one kind, or set data.mosaic=true to join them by band role."
        )


def _warn_of_gaps(cubes: Sequence[SceneCube], settings: DataSettings, raw: bool) -> None:
    """Say what would otherwise make the values quietly worse."""
    scenes = [scene for cube in cubes for scene in cube.tile_scenes]
    if not raw and (
        unmasked := [
            scene.name
            for scene in scenes
            if scene.sensor is not UNKNOWN_SENSOR
            and not any(mask.flags.of_clouds for mask in scene.masks)
        ]
    ):
        log.warning(
            "No quality layer masks the clouds of %s", format_list(dict.fromkeys(unmasked), 3)
        )
    if len({scene.top_of_atmosphere for scene in scenes}) > 1:
        log.warning(
            "Top-of-atmosphere and surface reflectance are mixed, and differ most in blue: %s",
            format_list(sorted({scene.product for scene in scenes})),
        )
    for cube in cubes:
        have: dict[np.datetime64, set[str]] = {}
        for scene in cube.tile_scenes:
            have.setdefault(scene.date, set()).update(scene.bands)
        for band in cube.bands:
            if lacking := sorted(date for date, bands in have.items() if band not in bands):
                log.warning("%s has no %s on %s", cube.name, band, format_list(lacking, 3))
    bands = [band.encoding for scene in scenes for band in scene.bands.values()]
    for key in ("scale", "offset"):
        given = getattr(settings, key)
        if given is not None and all(getattr(encoding, key) != given for encoding in bands):
            log.warning("data.%s is not applied: %s has its own", key, cubes[0].sensor)
