"""Work on fixed squares of a tile, for steps whose result would otherwise follow the blocks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
from rasterio.windows import Window

from palmap.core.grid import Grid
from palmap.data.rasters.footprints import pixels_on_grids
from palmap.data.rasters.geotiff import OutputBands
from palmap.engine.job import Block
from palmap.engine.products import OutputRaster, write_rasters
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore

CELL = 256


class NamedGrid(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def grid(self) -> Grid: ...


def plan_cells(runner: Runner, tiles: Sequence[NamedGrid], pixel_bytes: float) -> list[Block]:
    runner.plan_blocks((1, 1), 1, pixel_bytes * CELL**2)  # it refuses too little memory
    return [Block(tile.name, window) for tile in tiles for window in tile.grid.blocks(CELL)]


class PixelAreas:
    """Each pixel's area. Ground that tiles share counts in the first."""

    def __init__(self, tiles: Sequence[NamedGrid]) -> None:
        self.grids = {tile.name: tile.grid for tile in tiles}
        self.rows = {tile.name: tile.grid.pixel_area_ha() for tile in tiles}

    def hectares(self, block: Block) -> np.ndarray:
        earlier = list(self.grids.values())[: list(self.grids).index(block.tile)]
        grid, rows = self.grids[block.tile].subgrid(block.window), block.window.toslices()[0]
        twice = pixels_on_grids(earlier, grid, *np.ogrid[: grid.height, : grid.width])
        return np.asarray(self.rows[block.tile][rows, None] * ~twice)


class OutputRasters:
    """The same products for every tile: stores while they are made, and then COGs."""

    def __init__(
        self, tiles: Sequence[NamedGrid], bands: Mapping[str, OutputBands], scratch: Path
    ) -> None:
        self.grids, self.bands, self.scratch = {t.name: t.grid for t in tiles}, bands, scratch
        self.stores = {
            tile: {
                name: BlockStore(
                    scratch / "stores" / tile / name,
                    len(own.descriptions),
                    "uint8" if own.legend else own.dtype.name,
                )
                for name, own in bands.items()
            }
            for tile in self.grids
        }

    def write(self, block: Block, layers: Mapping[str, np.ndarray]) -> None:
        for name, store in self.stores[block.tile].items():
            store.write(block.window, layers[name])

    def mark_written(self, block: Block) -> None:
        for store in self.stores[block.tile].values():
            store.mark_written(block.window)

    def publish(self, runner: Runner, folder: Path, in_folders: bool) -> list[OutputRaster]:
        products = [
            OutputRaster(f"{tile}/" * in_folders + f"{name}.tif", grid, self.bands[name], store)
            for tile, grid in self.grids.items()
            for name, store in self.stores[tile].items()
        ]
        write_rasters(runner, products, self.scratch / "rasters", folder)
        return products


def raster_names(tiles: Sequence[NamedGrid], names: Sequence[str]) -> list[str]:
    """Return every path that `Rasters.publish` may write."""
    return [f"{home}{name}.tif" for home in ("", *(f"{t.name}/" for t in tiles)) for name in names]


@dataclass
class _Pick(Step[tuple[Block, np.ndarray], np.ndarray]):
    read: Callable[[Block], np.ndarray]

    def __call__(self, item: tuple[Block, np.ndarray]) -> np.ndarray:
        return self.read(item[0])[..., item[1][0], item[1][1]]


def read_pixels(
    runner: Runner,
    tiles: Sequence[NamedGrid],
    read: Callable[[Block], np.ndarray],
    pixels: np.ndarray,
) -> np.ndarray:
    """Return (..., pixel) of what `read` gives for cells, at some (3, pixel) tile, row and col."""
    cells, owner = np.unique(pixels // [[1], [CELL], [CELL]], axis=1, return_inverse=True)
    groups = np.split(np.argsort(owner, kind="stable"), np.bincount(owner).cumsum()[:-1])
    items = []
    for (tile, row, col), own in zip(cells.T.tolist(), groups, strict=True):
        window = Window(col * CELL, row * CELL, CELL, CELL).crop(*tiles[tile].grid.shape)
        items.append((Block(tiles[tile].name, window), pixels[1:, own] % CELL))
    found = {block: values for (block, _), values in runner.run(None, _Pick(read), items)}
    joined = np.concatenate([found[block] for block, _ in items], axis=-1)
    return joined[..., np.argsort(np.concatenate(groups))]


def random_pixels(tiles: Sequence[NamedGrid], count: int, seed: int) -> np.ndarray:
    """Return the (3, pixel) tile, row and col of up to `count` different pixels."""
    starts = np.cumsum([0, *(tile.grid.height * tile.grid.width for tile in tiles)])
    drawn = np.random.default_rng(seed).choice(starts[-1], min(count, starts[-1]), replace=False)
    tile = starts.searchsorted(drawn, "right") - 1
    widths = np.array([own.grid.width for own in tiles])[tile]
    return np.array([tile, *np.divmod(drawn - starts[tile], widths)])
