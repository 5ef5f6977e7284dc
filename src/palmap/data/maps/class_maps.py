"""Finds the yearly layers of class rasters, and turns their stored numbers into class codes."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmap.core.errors import InputError
from palmap.data.dates import date_in_name, years_in_name
from palmap.data.paths import RASTER_SUFFIXES, filter_by_suffix, find_files
from palmap.data.rasters.cog import LEGEND_TAG
from palmap.data.rasters.opening import open_raster, validated_grid

# Marks nodata among int32 class codes, of which 0 may be one.
NO_CODE = np.iinfo(np.int32).min


class MapLayer(NamedTuple):
    """One band of a class raster.

    Attributes:
        path: The file.
        band: The band's number, from 1.
        year: The year in the band's description, or in the name of a one-band file; else None.
        description: The band's description.
    """

    path: Path
    band: int
    year: int | None
    description: str = ""


@dataclass(frozen=True)
class MapFiles:
    """The class rasters that a setting names.

    Attributes:
        layers: Every band, file by file.
        class_names: The class name of each code, as far as the files carry a legend.
        key: The setting, for messages.
    """

    layers: list[MapLayer]
    class_names: dict[int, str]
    key: str

    def by_year(self, extra_remedy: str = "") -> dict[int, list[MapLayer]]:
        """Group the layers by ascending year.

        A layer without a year is an error, whose message ends in `extra_remedy`.
        """
        layers_by_year: dict[int, list[MapLayer]] = {}
        for layer in self.layers:
            if layer.year is None:
                raise InputError(
                    f"{layer.path}, band {layer.band} names no year. Put the year in the band's "
                    f"description, or in the name of a file with one band{extra_remedy}."
                )
            layers_by_year.setdefault(layer.year, []).append(layer)
        return dict(sorted(layers_by_year.items()))


def find_maps(
    location: str, key: str, faults: dict[Path, str] | None = None, prefer: str = "classes.tif"
) -> MapFiles:
    """List the layers of the class rasters at a location, without reading their pixels.

    Args:
        location: A file, a folder or a glob pattern.
        key: The setting that gave it, for messages.
        faults: Collects the message for each file that cannot be opened. With None, such a file
            is an error.
        prefer: If any files have this name, the rest are left out, because the folders that
            `predict` writes hold other rasters beside the classes.
    """
    paths = filter_by_suffix(find_files(location, key), *RASTER_SUFFIXES)
    if not paths:
        raise InputError(f"{key}: {location} is no GeoTIFF or JPEG 2000 map. Check the path.")
    preferred_paths = [path for path in paths if path.name == prefer]
    layers = []
    legend: dict[str, str] = {}
    for path in preferred_paths or paths:
        try:
            with open_raster(path) as dataset:
                validated_grid(dataset)
                legend |= json.loads(dataset.tags().get(LEGEND_TAG, "{}"))
                descriptions = [description or "" for description in dataset.descriptions]
            layers += _layers_of_file(path, descriptions)
        except InputError as error:
            if faults is None:
                raise
            faults[path] = str(error)
    return MapFiles(layers, {int(code): name for code, name in legend.items()}, key)


def to_codes(stored: np.ma.MaskedArray, layer: MapLayer) -> np.ndarray:
    """Return a layer's stored numbers as int32 codes, with NO_CODE where they are masked or NaN."""
    is_nodata = np.ma.getmaskarray(stored) | ~np.isfinite(stored.data)
    numbers = np.where(is_nodata, 0, stored.data)
    if numbers.dtype.kind == "f":
        is_not_code = (numbers % 1 != 0) | (abs(numbers) >= 2**31)
        if is_not_code.any():
            raise InputError(
                f"{layer.path}, band {layer.band} holds {numbers[is_not_code][0]:g}, which is no "
                "class code. Give a map of whole numbers, with its nodata value set."
            )
    return np.where(is_nodata, np.int32(NO_CODE), numbers.astype(np.int32))


def _layers_of_file(path: Path, descriptions: list[str]) -> list[MapLayer]:
    layers = []
    for band, description in enumerate(descriptions, start=1):
        year = _parse_year(description)
        if year is None and len(descriptions) == 1:
            year = _parse_year(path.stem)
        layers.append(MapLayer(path, band, year, description))
    return layers


def _parse_year(name: str) -> int | None:
    """Return the year of the date in a name, or else the last year in it, or None."""
    if date := date_in_name(name)[0]:
        return date.year
    years = years_in_name(name)
    return years[-1] if years else None
