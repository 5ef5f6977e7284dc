"""GeoTIFF and JPEG 2000 stacks: a file a band, a date or a year, from any tool."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from palmap.core.errors import format_list
from palmap.core.grid import Grid
from palmap.data.bands import AUXILIARY_LAYERS, role_in_name, slug
from palmap.data.dates import date_in_name, period_in_name
from palmap.data.encoding import Encoding
from palmap.data.imagery.scan import SceneScan
from palmap.data.imagery.scene import ANGLES, Band, Layer, Offset, QualityLayer, Scene
from palmap.data.imagery.stacks.dates import LayerDateFinder, LayerDates, Undated
from palmap.data.imagery.tiles import name_words, tile_names
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import share_inside
from palmap.data.rasters.storage import RasterHeader
from palmap.data.sensors.quality import QualityFlags, flags_for_name
from palmap.data.sensors.recognition import UNKNOWN, Recognised, recognise
from palmap.data.sensors.sensor import MOD09, MOD13, SENTINEL2, UNKNOWN_SENSOR, Sensor
from palmap.data.settings import DataSettings

log = logging.getLogger(__name__)

_TERRAIN = {"dem", "dsm", "dtm", "srtm", "elevation", "slope", "aspect"}


class _Entry(NamedTuple):
    """A layer, as what it was recognised: a band with a role, a mask with flags, or neither.

    Attributes:
        name: What it is called if the sensor is not taken into account.
    """

    layer: Layer
    date: np.datetime64 | None
    origin: Recognised
    name: str
    role: str | None
    flags: QualityFlags | None


def parse_stacks(files: Sequence[ProductFile], found: SceneScan, settings: DataSettings) -> None:
    """Add the scenes in rasters that belong to no product."""
    files = found.readable(files)
    dated = _date_files(files, found, settings)
    tiles: dict[str, list[ProductFile]] = defaultdict(list)
    for file, tile in tile_names(list(dated), found.headers).items():
        tiles[tile].append(file)
    unused: set[str] = set()
    for tile, own in tiles.items():
        layers = {file: dated[file] for file in own}
        entries = list(_entries(layers, found, by_sensor=True))
        if entries and not any(entry.role for entry in entries):  # a sensor's name, but no band's
            known = {entry.layer.file for entry in entries}
            entries = list(_entries({f: dated[f] for f in own if f in known}, found, False))
        by_date = defaultdict(list)
        for entry in entries:
            by_date[str(entry.date)].append(entry)
            if not (entry.role or entry.flags):
                unused.add(entry.name)
        for entries in by_date.values():
            found.scenes += _scenes(tile, entries, found.headers, settings)
    if unused:
        masks = unused & set(AUXILIARY_LAYERS) - {"doy", "day_of_year"}
        level = (
            logging.WARNING if masks and not any(s.masks for s in found.scenes) else logging.INFO
        )
        log.log(level, "Not used as bands or as masks: %s", format_list(sorted(unused)))


def stack_encoding(sensor: Sensor, role: str, header: RasterHeader, number: int) -> Encoding:
    """Return how a layer is stored: as its file says, or else as its sensor does."""
    encoding = sensor.encoding_of(role)
    if scaling := header.scalings[number - 1]:
        return encoding._replace(scale=scaling[0], offset=scaling[1], assumed=False)
    return encoding


def _date_files(
    files: Sequence[ProductFile], found: SceneScan, settings: DataSettings
) -> dict[ProductFile, LayerDates]:
    dating, dated, aside = LayerDateFinder(settings, found.raw), {}, []
    for file in files:
        header = found.headers[file]
        terrain = _TERRAIN & set(name_words(file)) and not date_in_name(file.path.stem)[0]
        if header.is_result or (terrain and len(header.names) == 1):
            aside.append(file.path.name)
            continue
        with found.recording():
            try:
                dated[file] = dating.of(file, header.names)
            except Undated:
                if "b8a" in map(slug, header.names):  # its offset can be checked all the same
                    undated = np.full(len(header.names), "NaT", dtype="datetime64[D]")
                    dated[file] = LayerDates(undated, list(header.names), one_image=True)
                raise
    if aside:
        log.info("Passed over, as terrain or as results of palmap: %s", format_list(aside))
    for file, own in list(dated.items()):
        named = role_in_name(f"{file.path.stem} {' '.join(own.names)}") or flags_for_name(
            file.path.stem
        )
        if (
            own.rough
            and np.dtype(found.headers[file].dtype).itemsize == 1
            and not (named or found.raw)
        ):
            del dated[file]
            found.faults.append(
                f"{file} holds bytes for each year, and names no band, so it looks like a map of "
                "classes. Give it as labels.path or maps.path; if it is imagery, name its band "
                "with data.band_names."
            )
    if not all(dates.rough for dates in dated.values()):
        for file in [file for file, dates in dated.items() if dates.rough]:
            del dated[file]
            found.faults.append(
                f"{file} names only years or months, and the other files have dates. Give its "
                "dates as data.dates=FILE, or move it away if it is not imagery."
            )
    return dated


def _entries(
    dated: Mapping[ProductFile, LayerDates], found: SceneScan, by_sensor: bool
) -> Iterator[_Entry]:
    """Name and recognise the layers of one tile."""
    fallbacks = _fallback_names(dated)
    texts = {slug(text) for dates in dated.values() for text in dates.names}
    company = " ".join(sorted(texts | {"_".join(name_words(file)) for file in dated}))
    for file, (_, descriptions, one_image, _) in dated.items():
        dates = dated[file].by_layer()
        header, stem = found.headers[file], " ".join(name_words(file))
        names = _plain_names(dates, descriptions, one_image, role_in_name(stem) or fallbacks[file])
        with found.recording():
            for number, (text, name) in enumerate(zip(descriptions, names, strict=True), 1):
                origin = recognise(file, text, company)
                # A band in bytes was stretched for display, so the sensor's scale is gone.
                stretched = np.dtype(header.dtype).itemsize == 1 and origin.sensor.role(
                    text or stem
                )
                origin = origin if by_sensor and not stretched else UNKNOWN
                # The name of a file of several bands says nothing about one of them.
                clues = [text] if one_image and len(names) > 1 else [text, stem]
                clue = next((c for c in clues if flags_for_name(c) or origin.sensor.role(c)), "")
                flags = flags_for_name(clue)
                role = None if flags else origin.sensor.role(clue)
                if origin.sensor is UNKNOWN_SENSOR and not flags:
                    describes = name in AUXILIARY_LAYERS or set(ANGLES) & set(
                        f"{name} {stem}".split()
                    )
                    role = None if describes else name
                yield _Entry(Layer(file, number), dates[number - 1], origin, name, role, flags)


def _plain_names(
    dates: Sequence[object], descriptions: Sequence[str], one_image: bool, fallback: str
) -> list[str]:
    shared, recurring = Counter(map(str, dates)), Counter(map(slug, descriptions))
    names = []
    for number, (date, text) in enumerate(zip(map(str, dates), descriptions, strict=True), 1):
        numbered = re.search(r"(?:^|_)(b\d+a?)$", slug(text))
        if one_image and len(dates) > 1:
            names.append(role_in_name(text) or slug(text) or f"b{number}")
        elif shared[date] > 1 and (numbered or recurring[slug(text)] == len(shared)):
            names.append(
                role_in_name(text) or (numbered[1] if numbered else slug(text)) or fallback
            )
        else:
            names.append(role_in_name(text) or fallback)
    # ndvi_min and ndvi_max are two bands, not two looks at one.
    spellings = defaultdict(set)
    for date, name, text in zip(map(str, dates), names, descriptions, strict=True):
        spellings[date, name].add(slug(text))
    apart = {name for (_, name), texts in spellings.items() if len(texts) > 1}
    return [
        slug(text)
        if name in apart and role_in_name(text) and not re.search(r"\d{6}", text)
        else name
        for name, text in zip(names, descriptions, strict=True)
    ]


def _fallback_names(dated: Mapping[ProductFile, LayerDates]) -> dict[ProductFile, str]:
    """Name each file's band by the words of its name that not all files share."""
    words = {
        file: slug(period_in_name(file.path.stem, 1)[1]).split("_")
        if own.rough
        else name_words(file)
        for file, own in dated.items()
    }
    shared = set.intersection(*map(set, words.values()))
    names = {f: "_".join(w for w in own if w not in shared) or "value" for f, own in words.items()}
    dates = Counter(date for own in dated.values() for date in set(map(str, own.by_layer())))
    # With one file a date, such words tell scenes apart, not bands.
    if max(dates.values()) == 1 and not any(re.fullmatch(r"b\d+a?", n) for n in names.values()):
        return dict.fromkeys(names, "value")
    return names


def _scenes(
    tile: str,
    entries: Sequence[_Entry],
    headers: Mapping[ProductFile, RasterHeader],
    settings: DataSettings,
) -> Iterator[Scene]:
    """Join the layers of one date: a band starts a new scene if those so far have its role."""

    def grid_of(entry: _Entry) -> Grid:
        return headers[entry.layer.file].grid

    images: list[dict[str, _Entry]] = []
    for entry in entries:
        if entry.role is None:
            continue
        for image in images:
            first = next(iter(image.values()))
            grids = grid_of(first), grid_of(entry)
            same_ground = min(share_inside(*grids), share_inside(*grids[::-1])) > 0.9
            if entry.role not in image and first.origin == entry.origin and same_ground:
                image[entry.role] = entry
                break
        else:
            images.append({entry.role: entry})

    for image in images:
        first = next(iter(image.values()))
        sensor, product, version = first.origin
        masks = [
            entry
            for entry in entries
            if entry.flags and share_inside(grid_of(first), grid_of(entry)) > 0.5
        ]
        # Of several masks of one kind, a scene's own is the one whose name is most like its own.
        masks.sort(key=lambda mask: _kinship(first, mask))
        bands = {role: _band(entry, role, headers, settings) for role, entry in image.items()}
        others = (
            e
            for e in entries
            if not (e.role or e.flags) and share_inside(grid_of(first), grid_of(e)) > 0.9
        )
        aliases = {entry.name: _band(entry, entry.name, headers, settings) for entry in others}
        aliases |= {entry.name: bands[role] for role, entry in image.items()}
        if len(bands) == 1:
            aliases["value"] = next(iter(bands.values()))
        tagged = next((b.encoding.offset for b in bands.values() if b.encoding.offset), None)
        yield Scene(
            str(first.layer.file), product, sensor, first.date, bands,
            tuple({m.flags: QualityLayer(m.layer, m.flags) for m in masks if m.flags}.values()), tile,
            acquisition=product if any(version) else "", version=version,
            offset=Offset(tagged, tagged or 0.0) if sensor is SENTINEL2 else None, aliases=aliases,
        )  # fmt: skip


def _kinship(band: _Entry, mask: _Entry) -> tuple[bool, bool, int, int]:
    one, other = band.layer, mask.layer
    shared = set(name_words(one.file)) & set(name_words(other.file))
    after = other.number - one.number
    return (
        one.file == other.file,
        one.file.path.parent == other.file.path.parent,
        len(shared),
        -after if after >= 0 else after - 2**16,
    )


def _band(
    entry: _Entry, role: str, headers: Mapping[ProductFile, RasterHeader], settings: DataSettings
) -> Band:
    file, number = entry.layer
    header, sensor = headers[file], entry.origin.sensor
    encoding = stack_encoding(sensor, role, header, number)
    if sensor in (MOD09, MOD13) and header.nodata is None and "_aid" not in file.path.name:
        encoding = encoding._replace(fill_values=(0,))  # how Earth Engine exports a masked pixel
    if header.scalings[number - 1] is None:
        if settings.scale not in (None, encoding.scale):
            encoding = encoding._replace(scale=settings.scale or 1.0, offset=0.0, assumed=False)
        if settings.offset is not None and sensor is not SENTINEL2:  # that has a check of its own
            encoding = encoding._replace(offset=settings.offset)
    return Band(entry.layer, encoding)
