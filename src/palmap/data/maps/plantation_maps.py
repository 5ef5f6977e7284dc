"""A map that says where plantations are, and perhaps of which species, read onto any grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.core.grid import Grid
from palmap.core.legend import name_key
from palmap.core.maps import MISSING
from palmap.data.maps.class_maps import MapFiles, find_maps
from palmap.data.maps.class_reader import ClassReader
from palmap.data.maps.tile_maps import group_maps_by_tile, read_codes_on_grid
from palmap.data.paths import find_files
from palmap.data.rasters.footprints import overlaps

_SPECIES_FILE = "species.tif"
_CLASSES_FILE = "classes.tif"


class PlantationMap:
    """Plantations by species, from the output of `predict` or from any class map.

    Args:
        key: The setting that names the map, for messages.
        location: A folder that `predict` wrote, one of its rasters, or other class rasters.
        classes: The names or codes that are plantation, each a species; if empty, any code but 0.
            With None, they are those of a species.tif, or the class "plantation", or in a map
            without names any code but 0.

    Attributes:
        tiles: The yearly maps of each tile.
        codes: The code of each species; empty if any code but 0 is plantation.
        species: The name of each species.
    """

    def __init__(self, key: str, location: str, classes: Sequence[str] | None) -> None:
        self.key = key
        self.location = location
        by_species = classes is None and _is_folder_with_species(location, key)
        map_files = find_maps(location, key, prefer=_SPECIES_FILE if by_species else _CLASSES_FILE)
        self.tiles = group_maps_by_tile(map_files, location, undated=True)
        if classes is None:
            classes = _default_classes(map_files)
        self.codes = _codes_of_classes(classes, map_files, location)
        species = tuple(map_files.class_names.get(code, str(code)) for code in self.codes)
        self.species = species or ("plantation",)

    def require_overlap(self, grids: Sequence[Grid]) -> None:
        """Refuse a map that touches none of the grids."""
        if not any(overlaps(grid, tile.grid) for grid in grids for tile in self.tiles):
            raise InputError(f"{self.key}: {self.location} lies elsewhere. Check the file.")

    def identity(self) -> list[object]:
        """Describe the codes and the files, to tell whether an earlier run read the same."""
        return [self.codes, [tile.identity() for tile in self.tiles]]

    def read(self, grid: Grid, year: int) -> np.ndarray:
        """Return (y, x) uint8 indices into `species`, with MISSING outside plantations.

        They come from the map that is nearest to `year`, which may be LAST_YEAR.
        """
        codes = read_codes_on_grid(self.tiles, grid, year)
        return ClassReader(self._species_index).to_indices(codes)

    def _species_index(self, code: int) -> int:
        if not self.codes:
            return 0 if code else MISSING
        return self.codes.index(code) if code in self.codes else MISSING


def _is_folder_with_species(location: str, key: str) -> bool:
    if not Path(location).expanduser().is_dir():
        return False
    return any(path.name == _SPECIES_FILE for path in find_files(location, key))


def _default_classes(map_files: MapFiles) -> list[str]:
    if not map_files.class_names:
        return []
    if map_files.layers[0].path.name == _SPECIES_FILE:
        return list(map_files.class_names.values())
    return ["plantation"]


def _codes_of_classes(classes: Sequence[str], map_files: MapFiles, location: str) -> list[int]:
    """Return the distinct codes of classes that are given by name or by code."""
    code_by_name = {name_key(name): code for code, name in map_files.class_names.items()}
    codes = [code_by_name.get(key, key) for key in map(name_key, classes)]
    if unknown := [code for code in codes if not str(code).lstrip("-").isdecimal()]:
        class_names = format_list(map_files.class_names.values()) or "none"
        raise InputError(
            f"{map_files.key}: {location} has no class {format_list(unknown)}; it names "
            f"{class_names}. Say which of its codes are plantation."
        )
    return list(dict.fromkeys(map(int, codes)))
