"""Tells what each layer of a stack is, from the names of files and bands."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from palmap.data.bands import AUXILIARY_LAYERS, role_in_name, slug
from palmap.data.dates import period_in_name
from palmap.data.imagery.scan import SceneScan
from palmap.data.imagery.scene import ANGLE_LAYERS, Layer
from palmap.data.imagery.stacks.dates import LayerDates
from palmap.data.imagery.tiles import name_words
from palmap.data.rasters.files import ProductFile
from palmap.data.sensors import sensor_readers
from palmap.data.sensors.quality import QualityFlags, flags_for_name
from palmap.data.sensors.reader import ExportedLayer
from palmap.data.sensors.sensor import UNKNOWN_PRODUCT, UNKNOWN_SENSOR, Product, Sensor

UNNAMED_BAND = "value"


class StackLayer(NamedTuple):
    """A layer of a stack: a band with a role, a mask with flags, or neither.

    Attributes:
        layer: Where it is stored.
        date: As in `LayerDates`.
        product: What it is from.
        name: What it is called if the sensor is not taken into account.
        role: Its name in a scene, if it is a band.
        flags: How to read it, if it is a mask.
    """

    layer: Layer
    date: np.datetime64 | None
    product: Product
    name: str
    role: str | None
    flags: QualityFlags | None


def identify_layers(
    dates_by_file: Mapping[ProductFile, LayerDates], scan: SceneScan
) -> list[StackLayer]:
    """Name the layers of one tile's files, and recognise their sensor."""
    layers = list(_identify_layers(dates_by_file, scan, by_sensor=True))
    if layers and not any(layer.role for layer in layers):  # a sensor's name, but no band's
        # A file that was refused is left out, so that its fault is not recorded twice.
        accepted_files = {layer.layer.file: dates_by_file[layer.layer.file] for layer in layers}
        return list(_identify_layers(accepted_files, scan, by_sensor=False))
    return layers


def _identify_layers(
    dates_by_file: Mapping[ProductFile, LayerDates], scan: SceneScan, by_sensor: bool
) -> Iterator[StackLayer]:
    fallback_names = _band_names_from_file_names(dates_by_file)
    tile_names = {slug(name) for dates in dates_by_file.values() for name in dates.names}
    tile_names |= {"_".join(name_words(file)) for file in dates_by_file}
    tile_words = " ".join(sorted(tile_names))

    for file, layer_dates in dates_by_file.items():
        file_words = " ".join(name_words(file))
        names = _layer_names(layer_dates, role_in_name(file_words) or fallback_names[file])
        holds_bytes = np.dtype(scan.headers[file].dtype).itemsize == 1
        has_several_bands = layer_dates.is_one_image and len(names) > 1
        with scan.collecting_faults():
            for index, (description, name) in enumerate(zip(layer_dates.names, names, strict=True)):
                product = _recognise(ExportedLayer(file, description, tile_words))
                # A band in bytes was stretched for display, so the sensor's scale is gone.
                is_stretched = holds_bytes and product.sensor.role(description or file_words)
                if is_stretched or not by_sensor:
                    product = UNKNOWN_PRODUCT
                # The name of a file of several bands says nothing about one of them.
                clues = [description] if has_several_bands else [description, file_words]
                role, flags = _role_or_flags(clues, product.sensor)
                if product.sensor is UNKNOWN_SENSOR and not flags:
                    role = None if _is_auxiliary(name, file_words) else name
                layer = Layer(file, index + 1)
                yield StackLayer(layer, layer_dates.dates[index], product, name, role, flags)


def _recognise(layer: ExportedLayer) -> Product:
    for reader in sensor_readers():
        if reader.recognise_export and (product := reader.recognise_export(layer)):
            return product
    return UNKNOWN_PRODUCT


def _role_or_flags(clues: Sequence[str], sensor: Sensor) -> tuple[str | None, QualityFlags | None]:
    """Return what the first clue that names a mask or a band says."""
    for clue in clues:
        if flags := flags_for_name(clue):
            return None, flags
        if role := sensor.role(clue):
            return role, None
    return None, None


def _is_auxiliary(name: str, file_words: str) -> bool:
    return name in AUXILIARY_LAYERS or not set(ANGLE_LAYERS).isdisjoint(
        f"{name} {file_words}".split()
    )


def _layer_names(layer_dates: LayerDates, file_band: str) -> list[str]:
    """Name a file's layers by their descriptions or, where those name no band, as `file_band`."""
    descriptions = layer_dates.names
    days = [str(date) for date in layer_dates.dates]
    layers_per_day = Counter(days)
    description_counts = Counter(map(slug, descriptions))
    names = []
    for number, (day, description) in enumerate(zip(days, descriptions, strict=True), 1):
        spelling = slug(description)
        band_number = re.search(r"(?:^|_)(b\d+a?)$", spelling)
        recurs_on_every_day = description_counts[spelling] == len(layers_per_day)
        if role := role_in_name(description):
            names.append(role)
        elif layer_dates.is_one_image and len(days) > 1:
            names.append(spelling or f"b{number}")
        elif layers_per_day[day] > 1 and band_number:
            names.append(band_number[1])
        elif layers_per_day[day] > 1 and recurs_on_every_day:
            names.append(spelling or file_band)
        else:
            names.append(file_band)
    return _separate_statistics(names, days, descriptions)


def _separate_statistics(
    names: Sequence[str], days: Sequence[str], descriptions: Sequence[str]
) -> list[str]:
    """Keep ndvi_min and ndvi_max apart: they are two bands, and not two looks at one."""
    spellings = defaultdict(set)
    for day, name, description in zip(days, names, descriptions, strict=True):
        spellings[day, name].add(slug(description))
    ambiguous_names = {name for (_, name), variants in spellings.items() if len(variants) > 1}
    distinct_names = []
    for name, description in zip(names, descriptions, strict=True):
        names_a_scene = re.search(r"\d{6}", description)  # by its time, or its path and row
        if name in ambiguous_names and role_in_name(description) and not names_a_scene:
            distinct_names.append(slug(description))
        else:
            distinct_names.append(name)
    return distinct_names


def _band_names_from_file_names(
    dates_by_file: Mapping[ProductFile, LayerDates],
) -> dict[ProductFile, str]:
    """Name each file's band by the words of its name that not all files share."""
    words_by_file = {}
    for file, layer_dates in dates_by_file.items():
        if layer_dates.is_approximate:
            _, without_period = period_in_name(file.path.stem, 1)
            words_by_file[file] = slug(without_period).split("_")
        else:
            words_by_file[file] = name_words(file)
    common_words = set.intersection(*map(set, words_by_file.values()))
    names = {
        file: "_".join(word for word in words if word not in common_words) or UNNAMED_BAND
        for file, words in words_by_file.items()
    }
    files_per_day = Counter(
        day for layer_dates in dates_by_file.values() for day in set(map(str, layer_dates.dates))
    )
    # With one file a date, such words tell scenes apart, not bands.
    has_band_numbers = any(re.fullmatch(r"b\d+a?", name) for name in names.values())
    if max(files_per_day.values()) == 1 and not has_band_numbers:
        return dict.fromkeys(names, UNNAMED_BAND)
    return names
