"""A map that says where plantations are, and perhaps of which species, read onto any grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.core.grid import Grid
from palmap.core.legend import name_key
from palmap.core.maps import MISSING
from palmap.data.maps.class_maps import find_maps
from palmap.data.maps.class_reader import ClassReader
from palmap.data.maps.map_sets import group_maps_by_tile, read_codes_on_grid
from palmap.data.paths import find_files
from palmap.data.rasters.footprints import overlaps


class PlantationMap:
    """The output of `predict`, one of its rasters, or anyone's map.

    Args:
        wanted: The names or codes that are plantation, each a species. By default those of a
            species.tif, or the class "plantation", or in a map without names any code but 0.
    """

    def __init__(self, key: str, location: str, wanted: Sequence[str] | None) -> None:
        self.key, self.location, folder = key, location, Path(location).expanduser()
        inside = find_files(location, key) if wanted is None and folder.is_dir() else []
        by_species = any(file.name == "species.tif" for file in inside)
        found = find_maps(location, key, prefer="species.tif" if by_species else "classes.tif")
        self.maps, names = group_maps_by_tile(found, location, undated=True), found.names
        if wanted is None and names:
            of_species = found.layers[0].path.name == "species.tif"
            wanted = list(names.values()) if of_species else ["plantation"]
        codes = {name_key(name): code for code, name in names.items()}
        chosen = [codes.get(name_key(name), name_key(name)) for name in wanted or ()]
        if unknown := [name for name in chosen if not str(name).lstrip("-").isdecimal()]:
            raise InputError(
                f"{key}: {location} has no class {format_list(unknown)}; it names "
                f"{format_list(names.values()) or 'none'}. Say which of its codes are plantation."
            )
        self.codes = list(dict.fromkeys(map(int, chosen)))
        self.species = tuple(names.get(code, str(code)) for code in self.codes) or ("plantation",)

    def require_overlap(self, grids: Sequence[Grid]) -> None:
        if not any(overlaps(grid, own.grid) for grid in grids for own in self.maps):
            raise InputError(f"{self.key}: {self.location} lies elsewhere. Check the file.")

    def identity(self) -> list[object]:
        return [self.codes, [own.identity() for own in self.maps]]

    def read(self, grid: Grid, year: int) -> np.ndarray:
        """Return indices into `species`, and MISSING where the map shows none."""
        return ClassReader(self._index_of).indices(read_codes_on_grid(self.maps, grid, year))

    def _index_of(self, code: int) -> int:
        if not self.codes:
            return 0 if code else MISSING
        return self.codes.index(code) if code in self.codes else MISSING
