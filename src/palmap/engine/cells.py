"""Work on cells: fixed squares of a tile.

The size of a block follows the memory budget. A step whose result would depend on that size, such
as a segmentation, runs on cells instead.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from rasterio.windows import Window

from palmap.core.grid import Grid
from palmap.data.rasters.cog import OutputBands
from palmap.data.rasters.footprints import pixels_on_grids
from palmap.engine.job import Block
from palmap.engine.products import OutputRaster, write_rasters
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore

CELL = 256  # the edge, in pixels


class NamedGrid(Protocol):
    """A tile of any kind: a cube, a set of maps, or yearly layers."""

    @property
    def name(self) -> str: ...

    @property
    def grid(self) -> Grid: ...


def plan_cells(runner: Runner, tiles: Sequence[NamedGrid], pixel_bytes: float) -> list[Block]:
    """Return the cells of all tiles, or refuse a memory budget in which one does not fit.

    Args:
        runner: Sets the memory of each worker.
        tiles: What to cover.
        pixel_bytes: The memory that the step takes for each pixel of a cell.
    """
    runner.plan_blocks((1, 1), pixel_bytes=1, fixed_bytes=pixel_bytes * CELL**2)
    return [Block(tile.name, window) for tile in tiles for window in tile.grid.blocks(CELL)]


class PixelAreas:
    """The ground area of the tiles' pixels. Ground that tiles share counts in the first."""

    def __init__(self, tiles: Sequence[NamedGrid]) -> None:
        self.grids = {tile.name: tile.grid for tile in tiles}
        self.row_areas_ha = {tile.name: tile.grid.pixel_area_ha() for tile in tiles}

    def hectares(self, block: Block) -> np.ndarray:
        """Return the (y, x) area of each pixel of a block; 0 where an earlier tile has it."""
        position = list(self.grids).index(block.tile)
        earlier_grids = list(self.grids.values())[:position]
        grid = self.grids[block.tile].subgrid(block.window)
        rows, cols = np.ogrid[: grid.height, : grid.width]
        counted_already = pixels_on_grids(earlier_grids, grid, rows, cols)
        block_rows, _ = block.window.toslices()
        return np.asarray(self.row_areas_ha[block.tile][block_rows, None] * ~counted_already)


class OutputRasters:
    """The same set of rasters for every tile: block stores while they are made, and then COGs.

    Args:
        tiles: Each gets all of the rasters.
        bands: What each raster holds, by its file name without ".tif".
        scratch: The folder for the stores.
    """

    def __init__(
        self, tiles: Sequence[NamedGrid], bands: Mapping[str, OutputBands], scratch: Path
    ) -> None:
        self.grids = {tile.name: tile.grid for tile in tiles}
        self.bands = bands
        self.scratch = scratch
        self.stores = {
            tile: {name: self._open_store(tile, name) for name in bands} for tile in self.grids
        }

    def write(self, block: Block, layers: Mapping[str, np.ndarray]) -> None:
        """Write a block of every raster, from its (band, y, x) values. A worker calls this."""
        for name, store in self.stores[block.tile].items():
            store.write(block.window, layers[name])

    def mark_written(self, block: Block) -> None:
        """Record that a worker has written this block."""
        for store in self.stores[block.tile].values():
            store.mark_written(block.window)

    def publish(self, runner: Runner, folder: Path, in_folders: bool) -> list[OutputRaster]:
        """Write the COGs, and return them.

        Args:
            runner: Its workers write them.
            folder: The output folder.
            in_folders: Whether each tile gets a folder of its name.
        """
        rasters = []
        for tile, grid in self.grids.items():
            for name, store in self.stores[tile].items():
                path = f"{tile}/{name}.tif" if in_folders else f"{name}.tif"
                rasters.append(OutputRaster(path, grid, self.bands[name], store))
        write_rasters(runner, rasters, self.scratch / "rasters", folder)
        return rasters

    def _open_store(self, tile: str, name: str) -> BlockStore:
        bands = self.bands[name]
        dtype = "uint8" if bands.legend else bands.dtype.name  # classes are stored as indices
        return BlockStore(self.scratch / "stores" / tile / name, len(bands.descriptions), dtype)


def raster_names(tiles: Sequence[NamedGrid], names: Sequence[str]) -> list[str]:
    """Return every path that `OutputRasters.publish` may write."""
    prefixes = ["", *(f"{tile.name}/" for tile in tiles)]
    return [f"{prefix}{name}.tif" for prefix in prefixes for name in names]


class _PixelsOfCell(NamedTuple):
    """A cell, and the rows and columns of some pixels within it."""

    cell: Block
    rows: np.ndarray
    cols: np.ndarray


@dataclass
class _ReadPixels(Step[_PixelsOfCell, np.ndarray]):
    read_cell: Callable[[Block], np.ndarray]

    def __call__(self, pixels: _PixelsOfCell) -> np.ndarray:
        return self.read_cell(pixels.cell)[..., pixels.rows, pixels.cols]


def read_pixels(
    runner: Runner,
    tiles: Sequence[NamedGrid],
    read_cell: Callable[[Block], np.ndarray],
    pixels: np.ndarray,
) -> np.ndarray:
    """Return the (..., pixel) values of scattered pixels, reading each of their cells once.

    Args:
        runner: Its workers read the cells.
        tiles: The tiles that `pixels` number.
        read_cell: Returns a cell's (..., y, x) values. It must be picklable.
        pixels: (3, pixel) integers: the position in `tiles`, the row and the column.
    """
    cells, cell_of_pixel = np.unique(pixels // [[1], [CELL], [CELL]], axis=1, return_inverse=True)
    by_cell = np.argsort(cell_of_pixel, kind="stable")
    members_by_cell = np.split(by_cell, np.bincount(cell_of_pixel).cumsum()[:-1])
    requests = []
    for (number, cell_row, cell_col), members in zip(
        cells.T.tolist(), members_by_cell, strict=True
    ):
        tile = tiles[number]
        window = Window(cell_col * CELL, cell_row * CELL, CELL, CELL).crop(*tile.grid.shape)
        rows, cols = pixels[1:, members] % CELL
        requests.append(_PixelsOfCell(Block(tile.name, window), rows, cols))

    results = runner.run(None, _ReadPixels(read_cell), requests)
    values_by_cell = {request.cell: values for request, values in results}
    values = np.concatenate([values_by_cell[request.cell] for request in requests], axis=-1)
    return values[..., np.argsort(by_cell)]


def random_pixels(tiles: Sequence[NamedGrid], count: int, seed: int) -> np.ndarray:
    """Draw different pixels, each with the same probability.

    Args:
        tiles: What to draw from.
        count: How many to draw, if the tiles have that many.
        seed: Of the draw.

    Returns:
        (3, pixel) integers: the position in `tiles`, the row and the column.
    """
    tile_starts = np.cumsum([0, *(tile.grid.height * tile.grid.width for tile in tiles)])
    total = tile_starts[-1]
    drawn = np.random.default_rng(seed).choice(total, min(count, total), replace=False)
    tile_numbers = tile_starts.searchsorted(drawn, "right") - 1
    widths = np.array([tile.grid.width for tile in tiles])[tile_numbers]
    rows, cols = np.divmod(drawn - tile_starts[tile_numbers], widths)
    return np.array([tile_numbers, rows, cols])
