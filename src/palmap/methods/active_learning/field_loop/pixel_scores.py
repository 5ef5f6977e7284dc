"""Scores every pixel of one year, and keeps a few thousand series as the pool to choose from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from rasterio.windows import Window

from palmap.core.grid import centres_in_grids
from palmap.core.samples import Samples
from palmap.data.imagery.years import YearReader
from palmap.data.rasters.geotiff import OutputBands
from palmap.data.rasters.hdf4 import keep_files_open
from palmap.engine.imagery_blocks import group_into_runs, plan_year_blocks
from palmap.engine.job import Job
from palmap.engine.products import OutputRaster, write_rasters
from palmap.engine.runner import Step
from palmap.engine.store import BlockStore
from palmap.methods.active_learning.strategies import uncertainty
from palmap.models.palm import Palm

_POOL = 4000  # of the most uncertain pixels, and as many at random
_ORDER = ["tile", "row", "col"]
_BANDS = OutputBands(("uncertainty",), np.dtype(np.float32), np.nan)


@dataclass
class _Score(Step[tuple[str, Sequence[Window]], Samples]):
    model: Palm
    readers: Mapping[str, YearReader]
    stores: Mapping[str, BlockStore]
    measure: str
    seed: int

    def __call__(self, run: tuple[str, Sequence[Window]]) -> Samples:
        with keep_files_open():
            pool = self._score(run[0], run[1][0])
            for window in run[1][1:]:
                pool = _best(Samples.stack([pool, self._score(run[0], window)]))
        return pool

    def _score(self, tile: str, window: Window) -> Samples:
        reader = self.readers[tile]
        layers = len(reader.days), len(reader.bands)
        reader.read(
            window, stored := np.empty((*layers, window.height, window.width), reader.dtype)
        )
        stored = stored.reshape(*layers, window.height * window.width)
        coding = None if reader.coding is None else torch.as_tensor(reader.coding)
        votes = self.model(torch.as_tensor(stored), torch.as_tensor(reader.days), None, coding)
        scores = uncertainty(votes.probabilities.cpu().numpy(), self.measure)
        self.stores[tile].write(window, scores)
        seen = np.flatnonzero(~np.isnan(scores))
        rows, cols = np.divmod(seen, window.width)
        rows, cols = rows + window.row_off, cols + window.col_off
        # A pixel's lot is a hash of its place, so that the pool does not depend on the blocks.
        lots = pd.util.hash_array((rows << 32 | cols) ^ self.seed << 20)
        kept = _leading(scores[seen], lots)
        columns = {"row": rows, "col": cols, "uncertainty": scores[seen], "lot": lots}
        info = pd.DataFrame({name: column[kept] for name, column in columns.items()}).assign(
            tile=tile
        )
        values = reader.to_physical(stored.take(seen[kept], axis=2)).astype(np.float32)
        return Samples(values, reader.days, tuple(reader.bands), info)


def _leading(scores: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """Return the positions of the highest scores and the lowest lots, which also break ties."""
    if len(scores) <= _POOL:
        return np.arange(len(scores))
    high = np.flatnonzero(scores >= np.partition(scores, -_POOL)[-_POOL])
    drawn = np.flatnonzero(lots <= np.partition(lots, _POOL - 1)[_POOL - 1])
    return np.union1d(high[np.lexsort([lots[high], -scores[high]])[:_POOL]], drawn)


def _best(pool: Samples) -> Samples:
    pool = pool.take(pool.info.sort_values(_ORDER).index.to_numpy())
    return Samples.stack([pool.take(_leading(pool.column("uncertainty"), pool.column("lot")))])


def score_tiles(
    job: Job, model: Palm, readers: Mapping[str, YearReader], measure: str, seed: int, folder: Path
) -> Samples:
    """Write each tile's uncertainty.tif, and return the pool. `drawn` marks its random part."""
    scratch = job.scratch_folder("uncertainty", folder.name)
    stores = {tile: BlockStore(scratch / tile, 1, "float32") for tile in readers}
    held = max(len(own.days) * len(own.bands) for own in readers.values()) * _POOL * 2 * 16
    fixed_bytes, pixel_bytes = model.memory_needs()
    runs = [
        (tile, run)
        for tile, reader in readers.items()
        for run in group_into_runs(
            reader, plan_year_blocks(job.runner, reader, fixed_bytes + held, pixel_bytes + 64)
        )
    ]
    step, parts = _Score(model, readers, stores, measure, seed), list[Samples]()
    for (tile, windows), part in job.runner.run("Scoring the pixels", step, runs):
        parts = [_best(Samples.stack([*parts, part]))]
        for window in windows:
            stores[tile].mark_written(window)
    products = [
        OutputRaster(
            f"{tile}/" * (len(readers) > 1) + "uncertainty.tif", own.cube.grid, _BANDS, stores[tile]
        )
        for tile, own in readers.items()
    ]
    write_rasters(job.runner, products, scratch / ".rasters", folder)
    (pool,), grids = parts, [own.cube.grid for own in readers.values()]
    numbers = pd.Index(list(readers)).get_indexer(pool.column("tile"))
    places = centres_in_grids(grids, numbers, pool.column("row"), pool.column("col"))
    drawn = pool.info["lot"].rank(method="first") <= _POOL
    return pool.assign({"longitude": places[0], "latitude": places[1], "drawn": drawn})
