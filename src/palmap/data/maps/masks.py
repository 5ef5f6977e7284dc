"""Masks that the user gives as polygons or as a raster."""

from pathlib import Path

import numpy as np

from palmap.core.grid import Grid
from palmap.core.maps import MISSING
from palmap.data.labels.zones import Zones, read_outline
from palmap.data.maps.plantation_maps import PlantationMap
from palmap.data.maps.tile_maps import LAST_YEAR
from palmap.data.paths import RASTER_SUFFIXES, existing_file


class AreaMask:
    """The ground inside a file's polygons, or under the pixels of a raster that are not 0.

    Args:
        key: The setting that names the file, for messages.
        location: The file, in any coordinate system.
    """

    def __init__(self, key: str, location: str) -> None:
        self.source: PlantationMap | Zones
        if Path(location).suffix.lower() in RASTER_SUFFIXES:
            self.source = PlantationMap(key, location, classes=[])
        else:
            self.source = read_outline(existing_file(location, key))
        self._projected_outlines: dict[Grid, Zones] = {}

    def read(self, tile_grid: Grid, block_grid: Grid) -> np.ndarray:
        """Return the (y, x) bool mask of a block. Polygons are projected once for its tile."""
        if isinstance(self.source, PlantationMap):
            return np.asarray(self.source.read(block_grid, LAST_YEAR) != MISSING)
        if tile_grid not in self._projected_outlines:
            self._projected_outlines[tile_grid] = self.source.projected_to(tile_grid)
        return np.asarray(self._projected_outlines[tile_grid].rasterize(block_grid) >= 0)
