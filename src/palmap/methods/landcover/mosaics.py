"""The votes of a tile, and the mosaics that join the tiles of one grid so that no border shows."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from rasterio.windows import Window, union

from palmap.core.blocks import overlap, shift_window, slices_within
from palmap.core.grid import Grid
from palmap.core.maps import MISSING
from palmap.data.rasters.footprints import same_crs
from palmap.engine.store import BlockStore


@dataclass(frozen=True, eq=False)
class TileVotes:
    """A tile, and where the votes for each of its years are stored.

    Attributes:
        name: The tile's name, which is also that of its output folder.
        grid: The tile's pixels.
        years: The mapped years, ascending.
        votes: A store for each year, with the layers that `votes.layers` lists.
        probabilities: A store for each year, with a layer a class; empty if nothing needs them.
        history_inputs: Likewise, with the canopy index as one more layer, for a model of histories.
    """

    name: str
    grid: Grid
    years: tuple[int, ...]
    votes: tuple[BlockStore, ...] = ()
    probabilities: tuple[BlockStore, ...] = ()
    history_inputs: tuple[BlockStore, ...] = ()

    def identity(self) -> list[object]:
        """Return what tells these votes from any others.

        The stores' folders suffice, as they are named after all that the votes were made from.
        """
        return [self.name, self.years, [str(store.folder) for store in self.votes]]


# Reads (..., layer, y, x) values in a window of a tile, or returns None if the tile has none.
_TileReader = Callable[[TileVotes, Window], np.ndarray | None]


@dataclass(frozen=True, eq=False)
class Mosaic:
    """Tiles whose pixels line up. Where they overlap, the first that has a value counts.

    Attributes:
        grid: The smallest grid that holds all the tiles.
        tiles: The tiles, by name.
        tile_windows: Where each tile lies on `grid`, by name.
    """

    grid: Grid
    tiles: dict[str, TileVotes]
    tile_windows: dict[str, Window]

    @property
    def name(self) -> str:
        """The name of the first tile."""
        return next(iter(self.tiles))

    @property
    def years(self) -> list[int]:
        """The years that any tile has, ascending."""
        return sorted({year for tile in self.tiles.values() for year in tile.years})

    def windows_on_tiles(self, windows: Iterable[Window]) -> list[Window]:
        """Return those of the mosaic's windows that touch a tile."""
        return [
            window
            for window in windows
            if any(overlap(window, tile_window) for tile_window in self.tile_windows.values())
        ]

    def read_votes(self, tile_name: str, window: Window, layer_count: int) -> np.ndarray:
        """Return the first layers of a tile's votes.

        Args:
            tile_name: The tile to read.
            window: On the tile's grid. It may reach into neighbours that have the same years.
            layer_count: How many of the layers in `votes.layers` to read.

        Returns:
            (year, layer, y, x) uint8; MISSING where there is no vote.
        """
        shape = len(self.tiles[tile_name].years), layer_count, window.height, window.width
        votes = np.full(shape, MISSING, np.uint8)
        self._fill_years(votes, tile_name, window, lambda tile: tile.votes)
        return votes

    def read_probabilities(self, tile_name: str, window: Window, class_count: int) -> np.ndarray:
        """Return the networks' probabilities in a tile.

        Args:
            tile_name: The tile to read.
            window: On the tile's grid. It may reach into neighbours that have the same years.
            class_count: The number of classes.

        Returns:
            (year, class, y, x) float32; NaN where a pixel is unobserved.
        """
        shape = len(self.tiles[tile_name].years), class_count, window.height, window.width
        probabilities = np.full(shape, np.nan, np.float32)
        self._fill_years(probabilities, tile_name, window, lambda tile: tile.probabilities)
        return probabilities

    def read_history_inputs(self, years: Sequence[int], window: Window) -> np.ndarray:
        """Return the classes' probabilities, and last the canopy index.

        Args:
            years: Those to read. At least one tile must have `history_inputs`.
            window: On the mosaic's grid.

        Returns:
            (year, class + 1, y, x) float16; NaN where a pixel is unobserved.
        """

        def read_tile(year: int, tile: TileVotes, tile_window: Window) -> np.ndarray | None:
            if year not in tile.years or not tile.history_inputs:
                return None
            return tile.history_inputs[tile.years.index(year)].read(tile_window)

        layer_count = max(
            store.layers for tile in self.tiles.values() for store in tile.history_inputs
        )
        inputs = np.full((len(years), layer_count, window.height, window.width), np.nan, np.float16)
        for year, year_inputs in zip(years, inputs, strict=True):
            self._fill(year_inputs, window, partial(read_tile, year))
        return inputs

    def read_year(self, maps: Mapping[str, BlockStore], year: int, window: Window) -> np.ndarray:
        """Return one year of the tiles' class maps, joined.

        Args:
            maps: For each tile's name, its classes with a layer a year.
            year: The year to read.
            window: On the mosaic's grid.

        Returns:
            (y, x) uint8 class indices; MISSING where no tile has that year.
        """

        def read_tile(tile: TileVotes, tile_window: Window) -> np.ndarray | None:
            if year not in tile.years:
                return None
            layer = tile.years.index(year)
            return maps[tile.name].read(tile_window, slice(layer, layer + 1))

        classes = np.full((1, window.height, window.width), MISSING, np.uint8)
        self._fill(classes, window, read_tile)
        return classes[0]

    def _fill_years(
        self,
        out: np.ndarray,
        tile_name: str,
        window: Window,
        yearly_stores: Callable[[TileVotes], Sequence[BlockStore]],
    ) -> None:
        """Fill (year, layer, y, x) in a window of one tile, from all tiles with the same years."""
        years = self.tiles[tile_name].years
        layers = slice(out.shape[1])

        def read_tile(tile: TileVotes, tile_window: Window) -> np.ndarray | None:
            if tile.years != years:
                return None
            return np.stack([store.read(tile_window, layers) for store in yearly_stores(tile)])

        self._fill(out, shift_window(window, self.tile_windows[tile_name]), read_tile)

    def _fill(self, out: np.ndarray, window: Window, read_tile: _TileReader) -> None:
        """Fill a blank (..., layer, y, x) array in a window of the mosaic, tile by tile."""
        is_all_blank = True
        for name, tile_window in self.tile_windows.items():
            shared_window = overlap(window, tile_window)
            if shared_window is None:
                continue
            values = read_tile(self.tiles[name], shift_window(shared_window, tile_window, -1))
            if values is None:
                continue
            target = out[..., *slices_within(window, shared_window)]
            np.copyto(target, values, where=is_all_blank or _is_blank(target[..., :1, :, :]))
            is_all_blank = False


def _is_blank(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) if values.dtype.kind == "f" else values == MISSING


def group_into_mosaics(tiles: Sequence[TileVotes]) -> list[Mosaic]:
    """Join the tiles whose pixels line up. Each tile is in exactly one mosaic."""
    # In each group, the tiles with their windows on the grid of the first.
    groups: list[dict[TileVotes, Window]] = []
    for tile in tiles:
        for group in groups:
            grid = next(iter(group)).grid
            window = grid.window_of(tile.grid) if same_crs(tile.grid.crs, grid.crs) else None
            if window is not None:
                group[tile] = window
                break
        else:
            groups.append({tile: tile.grid.window})
    return [_join_tiles(group) for group in groups]


def _join_tiles(windows: dict[TileVotes, Window]) -> Mosaic:
    first_tile = next(iter(windows))
    extent = union(*windows.values())
    return Mosaic(
        grid=first_tile.grid.subgrid(extent),
        tiles={tile.name: tile for tile in windows},
        tile_windows={
            tile.name: shift_window(window, extent, -1) for tile, window in windows.items()
        },
    )


def index_by_tile(mosaics: Sequence[Mosaic]) -> dict[str, Mosaic]:
    """Return the mosaic of each tile, by the tile's name."""
    return {tile_name: mosaic for mosaic in mosaics for tile_name in mosaic.tiles}
