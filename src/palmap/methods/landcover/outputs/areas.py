"""areas.csv: pixels and hectares by year and class, summed block by block."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from palmap.core.maps import MISSING
from palmap.data.rasters.footprints import overlaps, pixels_on_grids
from palmap.engine.job import Block
from palmap.methods.landcover.mosaics import Tile

_UNITS = 2**60  # in a hectare. Whole numbers sum alike in any order, and floats do not.


class Areas:
    """Plantation is split by species, if there are any. Shared ground counts in the first tile."""

    def __init__(
        self,
        tiles: Sequence[Tile],
        classes: Sequence[str],
        species: Sequence[str],
        plantation: int | None,
    ) -> None:
        self.plantation = plantation
        self._tiles = {t.name: (t.grid, t.years, t.grid.pixel_area_ha()) for t in tiles}
        self._earlier = {
            tile.name: [(t.grid, t.years) for t in tiles[:number] if overlaps(t.grid, tile.grid)]
            for number, tile in enumerate(tiles)
        }
        # Each row of a year: its class, and its species or None.
        self._kinds = [
            (index, kind)
            for index in range(len(classes))
            for kind in (range(len(species)) if species and index == plantation else [None])
        ]
        self._names = [
            (classes[i], "" if kind is None else species[kind]) for i, kind in self._kinds
        ]
        years = sorted({year for tile in tiles for year in tile.years})
        self._totals = {year: np.zeros((len(self._kinds), 2), dtype=object) for year in years}

    def count(self, block: Block, classes: np.ndarray, species: np.ndarray | None) -> np.ndarray:
        """Return the (year, kind, 2) pixels and units of area in (year, y, x) maps."""
        grid, years, row_area = self._tiles[block.tile]
        rows, cols = (np.arange(*span) for span in block.window.toranges())
        for other, its_years in self._earlier[block.tile]:
            twice = np.isin(years, its_years)[:, None, None] & pixels_on_grids(
                [other], grid, rows[:, None], cols[None]
            )
            classes = np.where(twice, np.uint8(MISSING), classes)
        counts = np.empty((len(years), len(self._kinds), len(rows)), dtype=np.int64)
        for number, (index, kind) in enumerate(self._kinds):
            own = classes == index if kind is None else (classes == index) & (species == kind)
            counts[:, number] = own.view(np.uint8).sum(axis=2, dtype=np.uint32)
        units = [(1, int(area * _UNITS)) for area in row_area[rows]]
        return counts.astype(object) @ np.array(units, dtype=object)

    def add(self, tile: str, counts: np.ndarray) -> None:
        for year, own in zip(self._tiles[tile][1], counts, strict=True):
            self._totals[year] += own

    def table(self) -> pd.DataFrame:
        rows = [
            (year, *names, pixels, round(units / _UNITS, 4))
            for year, totals in self._totals.items()
            for names, (pixels, units) in zip(self._names, totals, strict=True)
        ]
        return pd.DataFrame(rows, columns=["year", "class", "species", "pixels", "area_ha"])
