"""examples.csv: the record of one pixel for each kind of history, which the report draws."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from rasterio.windows import Window

from palmap.core.blocks import shift_window
from palmap.core.changes import HISTORY_NAMES
from palmap.core.maps import MISSING
from palmap.engine.job import Block
from palmap.engine.runner import Runner, Step
from palmap.methods.landcover.histories.blocks import read_records
from palmap.methods.landcover.mosaics import Mosaic, index_by_tile
from palmap.methods.landcover.post_processing import PostProcessing
from palmap.methods.landcover.stores import (
    CLASSES,
    CLEARING_YEAR,
    HISTORY,
    PLANTING_YEAR,
    TileStores,
)
from palmap.models.sample_tables import look_up_names

EXAMPLES_FILE = "examples.csv"
_PIXEL_BYTES = 32
# Knuth's multiplicative hash of a pixel's position is the lot that it draws.
_LOT_MULTIPLIER = 2654435761
_LOT_COUNT = 2**32


def tabulate_examples(
    runner: Runner,
    mosaics: Sequence[Mosaic],
    stores: Mapping[str, TileStores],
    plan: PostProcessing,
    class_names: Sequence[str],
) -> pd.DataFrame:
    """Return a row for each year of each example. They are drawn by lot, and not for their looks.

    Args:
        runner: Runs the blocks.
        mosaics: The tiles.
        stores: The finished stores of each tile, by its name.
        plan: Has the model of histories, and the shifts.
        class_names: Those of the legend.
    """
    model = plan.history_model
    assert model is not None
    mosaic_by_tile = index_by_tile(mosaics)
    tables = []
    for history, (tile_name, pixel) in _draw_pixels(runner, mosaic_by_tile, stores):
        mosaic = mosaic_by_tile[tile_name]
        years = mosaic.tiles[tile_name].years
        mosaic_pixel = shift_window(pixel, mosaic.tile_windows[tile_name])
        _, canopy = read_records(model, mosaic, plan.shifts[mosaic.name], years, mosaic_pixel)
        tile_stores = stores[tile_name]
        columns = {
            "history": HISTORY_NAMES[history],
            "tile": tile_name,
            "row": pixel.row_off,
            "col": pixel.col_off,
            **{
                name: tile_stores[name].read(pixel).item()
                for name in (CLEARING_YEAR, PLANTING_YEAR)
            },
            "year": years,
            "class": look_up_names(tile_stores[CLASSES].read(pixel).ravel(), class_names),
            "canopy_index": (canopy.ravel().astype(float) + model.closed_canopy).round(3),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def _draw_pixels(
    runner: Runner, mosaic_by_tile: Mapping[str, Mosaic], stores: Mapping[str, TileStores]
) -> Iterator[tuple[int, tuple[str, Window]]]:
    """Yield each kind of history that occurs, with the tile and the pixel of its lowest lot."""
    grids = {name: mosaic.tiles[name].grid for name, mosaic in mosaic_by_tile.items()}
    blocks = [
        Block(name, window)
        for name, grid in grids.items()
        for window in runner.plan_blocks(grid.shape, _PIXEL_BYTES)
    ]
    step = _DrawInBlock(stores, {name: grid.width for name, grid in grids.items()})
    draws = sorted(
        draw for _, block_draws in runner.run(None, step, blocks) for draw in block_draws
    )
    drawn_histories = set()
    for history, _, tile_name, row, col in draws:
        if history not in drawn_histories:
            drawn_histories.add(history)
            yield history, (tile_name, Window(col, row, 1, 1))


@dataclass
class _DrawInBlock(Step[Block, list[tuple[int, int, str, int, int]]]):
    """Returns the history, lot, tile, row and column of a block's lowest lot for each history."""

    stores: Mapping[str, TileStores]
    tile_widths: Mapping[str, int]

    def __call__(self, block: Block) -> list[tuple[int, int, str, int, int]]:
        histories = self.stores[block.tile][HISTORY].read(block.window).ravel()
        width = self.tile_widths[block.tile]
        rows, cols = np.ogrid[block.window.toslices()]
        positions = (rows * width + cols).ravel()
        lots = (positions + 1) * _LOT_MULTIPLIER % _LOT_COUNT
        draws = []
        for history in np.flatnonzero(np.bincount(histories)[:MISSING]).tolist():
            candidates = np.flatnonzero(histories == history)
            winner = candidates[lots[candidates].argmin()]
            row, col = divmod(int(positions[winner]), width)
            draws.append((history, int(lots[winner]), block.tile, row, col))
        return draws
