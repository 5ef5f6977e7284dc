"""areas.csv: the pixels and hectares of each class in each year, summed block by block."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from palmap.core.grid import Grid
from palmap.core.maps import MISSING
from palmap.data.rasters.footprints import overlaps, pixels_on_grids
from palmap.engine.job import Block
from palmap.methods.landcover.mosaics import TileVotes
from palmap.methods.landcover.outputs.coding import ClassCoding

# Areas are summed as Python integers, which give the same total in any order. Floats do not.
_UNITS_PER_HA = 2**60


class _Category(NamedTuple):
    """What one row of a year counts: a class, or one species of the plantation class."""

    class_index: int
    species_index: int | None = None


class _Coverage(NamedTuple):
    """The ground and the years that a tile maps."""

    grid: Grid
    years: tuple[int, ...]


class AreaTotals:
    """The running totals. Ground that several tiles share counts in the first of them.

    Args:
        tiles: All tiles that are mapped.
        coding: The classes. If it has species, plantation is split by them.
    """

    def __init__(self, tiles: Sequence[TileVotes], coding: ClassCoding) -> None:
        self._coding = coding
        self._categories = _list_categories(coding)
        self._coverage = {tile.name: _Coverage(tile.grid, tile.years) for tile in tiles}
        self._row_area_ha = {tile.name: tile.grid.pixel_area_ha() for tile in tiles}
        self._earlier_overlaps = {
            tile.name: [
                self._coverage[earlier_tile.name]
                for earlier_tile in tiles[:position]
                if overlaps(earlier_tile.grid, tile.grid)
            ]
            for position, tile in enumerate(tiles)
        }
        years = sorted({year for tile in tiles for year in tile.years})
        self._totals = {year: np.zeros((len(self._categories), 2), dtype=object) for year in years}

    def measure_block(
        self, block: Block, classes: np.ndarray, species: np.ndarray | None
    ) -> np.ndarray:
        """Return what a block adds to the totals. A worker may call this, as it changes nothing.

        Args:
            block: The tile and the window.
            classes: (year, y, x) uint8 final class indices.
            species: (year, y, x) uint8 species indices; None if none are mapped.

        Returns:
            (year, category, 2) Python integers, for `add`: the pixels, and their area.
        """
        grid, years = self._coverage[block.tile]
        rows, cols = (np.arange(start, stop) for start, stop in block.window.toranges())
        for earlier in self._earlier_overlaps[block.tile]:
            shared_years = np.isin(years, earlier.years)[:, None, None]
            shared_pixels = pixels_on_grids([earlier.grid], grid, rows[:, None], cols[None])
            classes = np.where(shared_years & shared_pixels, np.uint8(MISSING), classes)

        # Pixels are counted by row, because their area may vary with latitude.
        row_counts = np.empty((len(years), len(self._categories), len(rows)), dtype=np.int64)
        for position, category in enumerate(self._categories):
            in_category = classes == category.class_index
            if category.species_index is not None:
                in_category &= species == category.species_index
            row_counts[:, position] = in_category.view(np.uint8).sum(axis=2, dtype=np.uint32)
        row_area_ha = self._row_area_ha[block.tile][rows]
        row_weights = [(1, int(area_ha * _UNITS_PER_HA)) for area_ha in row_area_ha]
        return row_counts.astype(object) @ np.array(row_weights, dtype=object)

    def add(self, tile_name: str, block_totals: np.ndarray) -> None:
        """Add what `measure_block` returned for a block of this tile."""
        for year, year_totals in zip(self._coverage[tile_name].years, block_totals, strict=True):
            self._totals[year] += year_totals

    def table(self) -> pd.DataFrame:
        """Return the rows of areas.csv."""
        rows = []
        for year, year_totals in self._totals.items():
            for category, (pixels, area_units) in zip(self._categories, year_totals, strict=True):
                class_name = self._coding.names[category.class_index]
                species_name = ""
                if category.species_index is not None:
                    species_name = self._coding.species[category.species_index]
                area_ha = round(area_units / _UNITS_PER_HA, 4)
                rows.append((year, class_name, species_name, pixels, area_ha))
        return pd.DataFrame(rows, columns=["year", "class", "species", "pixels", "area_ha"])


def _list_categories(coding: ClassCoding) -> list[_Category]:
    categories = []
    for class_index in range(len(coding.names)):
        if coding.species and class_index == coding.plantation:
            categories += [_Category(class_index, index) for index in range(len(coding.species))]
        else:
            categories.append(_Category(class_index))
    return categories
