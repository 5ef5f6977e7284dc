"""Tiles, and the sheets that join those on one grid so that no border shows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from rasterio.windows import Window, union

from palmap.core.blocks import overlap, shift_window, slices_within
from palmap.core.grid import Grid
from palmap.core.maps import MISSING
from palmap.data.rasters.footprints import same_crs
from palmap.engine.store import BlockStore

# The layers of a year's votes. Other people's maps have only the first.
SYMBOL, BEST, ENSEMBLE, SPECIES, CHANGED = range(5)


@dataclass(frozen=True, eq=False)
class Tile:
    """A tile's evidence, with a store for each year.

    Attributes:
        chances: The classes' probabilities; empty if nothing needs them.
    """

    name: str
    grid: Grid
    years: tuple[int, ...]
    votes: tuple[BlockStore, ...]
    chances: tuple[BlockStore, ...] = ()

    def identity(self) -> list[object]:
        """Its stores' folders are named after what they were made from."""
        return [self.name, self.years, [str(store.folder) for store in self.votes]]


@dataclass(frozen=True, eq=False)
class Sheet:
    """Tiles whose pixels line up, each at its place on a grid that holds them all."""

    grid: Grid
    tiles: dict[str, Tile]
    places: dict[str, Window]

    @property
    def name(self) -> str:
        return next(iter(self.tiles))

    @property
    def years(self) -> list[int]:
        return sorted({year for tile in self.tiles.values() for year in tile.years})

    def occupied(self, windows: Iterable[Window]) -> list[Window]:
        return [w for w in windows if any(overlap(w, place) for place in self.places.values())]

    def read(
        self, window: Window, blank: np.ndarray, source: Callable[[Tile, Window], np.ndarray | None]
    ) -> np.ndarray:
        """Fill (..., layer, y, x) from a `source` of each tile. The first with a value counts."""
        first = True
        for name, place in self.places.items():
            part = overlap(window, place)
            values = part and source(self.tiles[name], shift_window(part, place, -1))
            if values is not None:
                target = blank[..., *slices_within(window, part)]
                lead = target[..., :1, :, :]
                np.copyto(target, values, where=first or (lead == MISSING) | (lead != lead))
                first = False
        return blank

    def evidence(self, name: str, window: Window, layers: int, soft: bool = False) -> np.ndarray:
        """Return the first `layers` of the votes or the chances, as (year, layer, y, x).

        The window is one of the tile `name`, and may reach into its neighbours of the same years.
        """
        years = self.tiles[name].years

        def source(tile: Tile, part: Window) -> np.ndarray | None:
            if tile.years != years:
                return None
            stores = tile.chances if soft else tile.votes
            return np.stack([store.read(part, slice(layers)) for store in stores])

        shape = len(years), layers, window.height, window.width
        blank = np.full(shape, np.nan, np.float32) if soft else np.full(shape, MISSING, np.uint8)
        return self.read(shift_window(window, self.places[name]), blank, source)

    def year_of(self, stores: dict[str, BlockStore], year: int, window: Window) -> np.ndarray:
        """Return (y, x) of one year, from each tile's store with a layer a year."""

        def source(tile: Tile, part: Window) -> np.ndarray | None:
            if year not in tile.years:
                return None
            index = tile.years.index(year)
            return stores[tile.name].read(part, slice(index, index + 1))

        return self.read(
            window, np.full((1, window.height, window.width), MISSING, np.uint8), source
        )[0]


def sheets_of(tiles: Sequence[Tile]) -> dict[str, Sheet]:
    """Return the sheet of each tile."""
    groups: list[list[tuple[Tile, Window]]] = []
    for tile in tiles:
        for group in groups:
            on = group[0][0].grid
            if same_crs(tile.grid.crs, on.crs) and (place := on.window_of(tile.grid)):
                group.append((tile, place))
                break
        else:
            groups.append([(tile, tile.grid.window)])
    sheets: dict[str, Sheet] = {}
    for group in groups:
        first, whole = group[0][0].grid, union(*(place for _, place in group))
        sheet = Sheet(
            first.subgrid(whole),
            {tile.name: tile for tile, _ in group},
            {tile.name: shift_window(place, whole, -1) for tile, place in group},
        )
        sheets |= dict.fromkeys(sheet.tiles, sheet)
    return sheets


def distinct(sheets: dict[str, Sheet]) -> list[Sheet]:
    return [sheet for name, sheet in sheets.items() if name == sheet.name]
