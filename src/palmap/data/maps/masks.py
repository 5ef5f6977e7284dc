"""Ground that a file marks: its polygons, or the pixels of a raster that are not 0."""

from pathlib import Path

import numpy as np

from palmap.core.grid import Grid
from palmap.core.maps import MISSING
from palmap.data.labels.zones import Zones, read_outline
from palmap.data.maps.plantation_maps import PlantationMap
from palmap.data.paths import RASTER_SUFFIXES, existing_file


class AreaMask:
    def __init__(self, key: str, location: str) -> None:
        self.source: PlantationMap | Zones
        if Path(location).suffix.lower() in RASTER_SUFFIXES:
            self.source = PlantationMap(key, location, wanted=[])
        else:
            self.source = read_outline(existing_file(location, key))
        self._placed: dict[Grid, Zones] = {}

    def read(self, grid: Grid, part: Grid) -> np.ndarray:
        """Mark the pixels of a `part` of a grid."""
        if isinstance(self.source, PlantationMap):
            return np.asarray(self.source.read(part, 0) != MISSING)
        if grid not in self._placed:
            self._placed[grid] = self.source.projected_to(grid)
        return np.asarray(self._placed[grid].rasterize(part) >= 0)
