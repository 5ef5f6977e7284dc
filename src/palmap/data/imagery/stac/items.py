"""Makes scenes of STAC items."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import urlsplit

from palmap.core.errors import InputError, redact_urls
from palmap.data.bands import AUXILIARY_LAYERS, band_name
from palmap.data.encoding import Encoding
from palmap.data.imagery.scan import SceneScan
from palmap.data.imagery.scene import Band, Layer, Offset, QualityLayer, Scene
from palmap.data.imagery.stac.catalogues import Item, is_wanted, items_in, resolve
from palmap.data.imagery.stacks.scenes import stack_encoding
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.remote import RemoteFile, is_url
from palmap.data.sensors.landsat import parse_landsat
from palmap.data.sensors.maja import parse_maja
from palmap.data.sensors.quality import flags_for_name
from palmap.data.sensors.recognition import UNKNOWN, Recognised
from palmap.data.sensors.sensor import LANDSATS, MOD09, MOD13, SENTINEL2, UNKNOWN_SENSOR, Sensor
from palmap.data.sensors.sentinel2 import PRODUCT, offset_by_baseline
from palmap.data.settings import DataSettings
from palmap.data.text import decode_text

Asset = dict[str, Any]

_PICTURES = {"visual", "thumbnail", "overview", "preview", "rendered_preview", "tci"}


def parse_item_files(
    files: Sequence[ProductFile], found: SceneScan, settings: DataSettings
) -> set[ProductFile]:
    """Add the scenes of JSON files that are items, with assets on disk. No server is asked."""
    folders: dict[PurePosixPath, list[Item]] = defaultdict(list)
    for file in files:
        with found.recording():
            folders[file.path.parent] += _items_of(file)
    claimed: set[ProductFile] = set()
    downloads = []
    for items in folders.values():
        for item in items:
            assets = _local_assets(item, found.listed.get, len(items) == 1)
            if any(file.is_raster for file in assets.values()):
                claimed.update(assets.values())
                downloads += [(item, assets)] if is_wanted(item, settings) else []
    _add_scenes(downloads, found, settings)
    return claimed


def add_items(items: Sequence[Item], found: SceneScan, settings: DataSettings) -> None:
    """Add the scenes of a catalogue. An item with rasters on disk is read from disk alone."""
    neighbours: dict[str, int] = defaultdict(int)
    for item in items:
        neighbours[str(PurePosixPath(item.base).parent)] += 1
    located = []
    for item in items:
        with found.recording():
            assets: dict[str, ProductFile] = {}
            if not is_url(item.base):
                alone = neighbours[str(PurePosixPath(item.base).parent)] == 1
                assets = _local_assets(item, found.find, alone)
            on_disk = any(file.is_raster for file in assets.values())
            for key, href in _hrefs(item):
                if not urlsplit(href).scheme:
                    assets.setdefault(key, ProductFile(href))  # if it is missing, that is a fault
                elif not on_disk:
                    name = redact_urls(href)
                    assets[key] = RemoteFile(name, href, settings.retries, settings.sign)
            located.append((item, assets))
    _add_scenes(located, found, settings)


def _items_of(file: ProductFile) -> list[Item]:
    content = file.metadata()
    if b"assets" not in content.replace(b"\0", b"") or b'"palmap:format_version"' in content:
        return []
    try:
        document = json.loads(decode_text(content, file))
    except ValueError as error:
        raise InputError(f"{file} is truncated or damaged ({error}). Download it again.") from error
    return items_in(document, str(file.path)) if isinstance(document, dict) else []


def _hrefs(item: Item) -> Iterator[tuple[str, str]]:
    for key, asset in item.content["assets"].items():
        if isinstance(asset, dict) and isinstance(asset.get("href"), str):
            others = [other.get("href", "") for other in asset.get("alternate", {}).values()]
            first = resolve(item.base, asset["href"])
            in_a_bucket = urlsplit(first).scheme and not is_url(first)
            yield key, next(filter(is_url, others), first) if in_a_bucket else first


def _local_assets(
    item: Item, find: Callable[[PurePosixPath], ProductFile | None], alone: bool
) -> dict[str, ProductFile]:
    """Find assets at their links, or beside an item that still links to their server."""
    assets = {}
    for key, href in _hrefs(item):
        path = PurePosixPath(href)
        if urlsplit(href).scheme:
            path = PurePosixPath(item.base).parent / PurePosixPath(urlsplit(href).path).name
        beside = [path.with_name(f"{key}{path.suffix}")] if "/" not in key and key else []
        candidates = [path, *beside] if alone else [] if urlsplit(href).scheme else [path]
        if file := next(filter(None, map(find, candidates)), None):
            assets[key] = file
    return assets


def _add_scenes(
    located: Sequence[tuple[Item, dict[str, ProductFile]]], found: SceneScan, settings: DataSettings
) -> None:
    plans = []
    for item, files in located:
        # These products say more in their own files than in an item. Landsat's level-2 factors are
        # the same in every scene, so its MTL is not fetched.
        own = [file for file in files.values() if file.is_raster or "_L2S" not in file.path.name]
        before = len(found.scenes)
        if parse_landsat(own, found) or parse_maja(own, found):
            found.scenes[before:] = [replace(s, sun=_sun(item)) for s in found.scenes[before:]]
        else:
            with found.recording():
                origin = _recognise(item)
                plans.append((item, origin, _images(item, origin.sensor, files)))
    readable = set(found.readable(file for *_, images in plans for file in images.values()))
    for item, origin, images in plans:
        if readable.issuperset(images.values()):
            with found.recording():
                found.scenes.append(_scene(item, origin, images, found, settings))


def _sun(item: Item) -> tuple[float, float] | None:
    angles: list[Any] = [
        item.properties.get(f"view:sun_{name}") for name in ("elevation", "azimuth")
    ]
    return (float(angles[0]), float(angles[1])) if all(map(_is_number, angles)) else None


def _recognise(item: Item) -> Recognised:
    said = item.properties
    clues = item.content.get("id"), item.content.get("collection"), said.get("platform")
    text = " ".join(map(str, (*clues, said.get("constellation")))).lower()
    if re.search(r"sentinel.?2|\bs2[a-d]_", text):
        if re.search("l1c|msi1c", f"{text} {said.get('s2:product_type')}".lower()):
            raise InputError(f"{item} is level 1C, and palmap reads Sentinel-2 at level 2A.")
        return Recognised(SENTINEL2, PRODUCT)
    if "hls" not in text and (match := re.search(r"(?:landsat.?|\bl[cet]0)([45789])", text)):
        if re.search(r"l1(?:tp|gt|gs|\b)", text):
            raise InputError(
                f"{item} is level 1, and its assets are not named as the USGS names them, with "
                "an MTL. Use a level-2 collection."
            )
        return Recognised(LANDSATS[int(match[1])], f"Landsat {match[1]} surface reflectance")
    if match := re.search(r"(m[oy]d|modis-)(09[aqg][1aq]|13[qa][123])", text):
        product = match[0].upper().replace("-", " ")
        return Recognised(MOD09 if match[2][0] == "0" else MOD13, product)
    return UNKNOWN


def _images(item: Item, sensor: Sensor, files: Mapping[str, ProductFile]) -> dict[str, ProductFile]:
    """Choose the assets to read: of those with the same meaning, the finest GeoTIFF."""
    assets = item.content["assets"]

    def rank(key: str) -> tuple[object, ...]:
        metres = re.search(r"(\d+)m$", key)
        return "jp2" in key, int(metres[1]) if metres else 0

    chosen: dict[object, str] = {}
    for key in sorted(files, key=rank):
        asset = assets[key]
        raster = files[key].is_raster or re.search("tiff|jp2", str(asset.get("type")))
        pictured = _PICTURES & {key.lower().split("_")[0], key, *(asset.get("roles") or ())}
        described = _band_entries(asset)
        if raster and not pictured and "visual" not in key.lower():
            meaning = flags_for_name(key) or sensor.role(key)
            meaning = meaning or next(filter(None, (_role(b, sensor) for b in described)), None)
            if meaning or sensor is UNKNOWN_SENSOR:
                chosen.setdefault(key if len(described) > 1 else meaning or key, key)
    return {key: files[key] for key in chosen.values()}


def _band_entries(asset: Asset) -> list[dict[str, Any]]:
    """Return what STAC 1.0 or 1.1 says of each band of an asset, without the keys' prefixes."""
    lists = [asset.get(key) or [] for key in ("eo:bands", "raster:bands", "bands")]
    entries = []
    for number in range(max(1, *map(len, lists))):
        parts = [asset, *(each[number] for each in lists if number < len(each))]
        entries.append({k.rpartition(":")[2]: v for part in parts for k, v in part.items()})
    return entries


def _role(entry: Mapping[str, Any], sensor: Sensor) -> str | None:
    names = (str(entry.get(key) or "") for key in ("name", "common_name"))
    return next(filter(None, map(sensor.role, names)), None)


def _scene(
    item: Item,
    origin: Recognised,
    images: Mapping[str, ProductFile],
    found: SceneScan,
    settings: DataSettings,
) -> Scene:
    sensor, said = origin.sensor, item.properties
    bands: dict[str, Band] = {}
    masks, declared = [], None
    for key, file in images.items():
        header, entries = found.headers[file], _band_entries(item.content["assets"][key])
        for number, description in enumerate(header.names, 1):
            entry, single = entries[min(number, len(entries)) - 1], len(header.names) == 1
            entry = entry if single or len(entries) > 1 else entry | {"name": description}
            name = key if single else str(entry.get("name") or description or f"b{number}")
            role = sensor.role(name) or _role(entry, sensor)
            role = role or (band_name(name) if sensor is UNKNOWN_SENSOR else None)
            if flags := flags_for_name(name):
                masks.append(QualityLayer(Layer(file, number), flags))
            elif role and role not in AUXILIARY_LAYERS and role not in bands:
                encoding = stack_encoding(sensor, role, header, number)
                if header.scalings[number - 1] is None and sensor is UNKNOWN_SENSOR:
                    encoding = Encoding(settings.scale or 1.0, settings.offset or 0.0)
                bands[role] = Band(Layer(file, number), _as_declared(encoding, entry, item))
                if "offset" in entry or header.scalings[number - 1]:
                    declared = bands[role].encoding.offset if declared is None else declared
    if not bands:
        raise InputError(f"{item} has no GeoTIFF or JPEG 2000 asset with a spectral band.")

    name, offset, tile, baseline = str(item.content.get("id")), None, "", ""
    if sensor is SENTINEL2:
        baseline = str(said.get("s2:processing_baseline") or said.get("processing:version") or "")
        baseline = f"{float(baseline):05.2f}".replace(".", "") if _is_number(baseline) else ""
        offset = offset_by_baseline(baseline) if declared is None else Offset(declared, declared)
        if said.get("earthsearch:boa_offset_applied") is True:
            offset = offset._replace(expected=0.0)
        place = f"{said.get('grid:code')} {said.get('s2:mgrs_tile')} {name}"
        match = re.search(r"(?<![A-Za-z0-9])T?(\d\d?[C-X][A-Z]{2})(?![A-Za-z0-9])", place)
        tile = f"T{match[1]:0>5}" if match else ""
    scene = Scene(
        name, origin.product, sensor, item.date(), bands, tuple(masks), tile,
        acquisition=f"{said.get('platform')}" if tile else name, version=(baseline,),
        sun=_sun(item),
    )  # fmt: skip
    return scene.with_offset(offset) if offset else scene


def _as_declared(encoding: Encoding, entry: Mapping[str, Any], item: Item) -> Encoding:
    stated = {
        key: entry[key] for key in ("scale", "offset", "nodata") if entry.get(key) is not None
    }
    if wrong := [f"{key} {value!r}" for key, value in stated.items() if not _is_number(value)]:
        raise InputError(f"{item} declares the {wrong[0]}, which is no number. Correct the item.")
    if "scale" in stated:
        scale = 1e-4 if stated["scale"] == 10000 else float(stated["scale"])
        encoding = encoding._replace(scale=scale, assumed=False)
    if "offset" in stated:
        encoding = encoding._replace(offset=float(stated["offset"]))
    if "nodata" in stated:
        encoding = encoding._replace(fill_values=(*encoding.fill_values, float(stated["nodata"])))
    return encoding


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
