"""Stand age over tiles: objects, and then the fit."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.blocks import pad_window, slices_within
from palmap.core.maps import MISSING
from palmap.data.maps.plantation_maps import PlantationMap
from palmap.data.rasters.geotiff import OutputBands
from palmap.engine.cells import OutputRasters, PixelAreas, plan_cells
from palmap.engine.compositing import YearlyLayers
from palmap.engine.job import Block, Job
from palmap.engine.runner import Step
from palmap.engine.store import BlockStore
from palmap.methods.age.dating import NONE, STATUSES, Dating
from palmap.methods.age.segmentation import object_means
from palmap.methods.age.settings import SegmentSettings

# The bands of each raster, by what `Dating` calls them.
RASTERS = {
    "planting_year": ("planting_year",),
    "age": ("age",),
    "status": ("status",),
    "growth": ("a", "b", "r2"),
    "probability": ("probability",),
    "interval": ("earliest_year", "latest_year"),
    "previous_year": ("previous_year",),
}
_MARGIN = 16  # pixels around a cell that are segmented with it


@dataclass(frozen=True)
class Stands:
    """Reads a cell as (year + 1, y, x): the NDVI, and last the species, or MISSING for none."""

    tiles: dict[str, YearlyLayers]
    mask: PlantationMap | None

    def __call__(self, block: Block) -> np.ndarray:
        tile = self.tiles[block.tile]
        ndvi, grid = tile.read(block.window)[:, 0], tile.grid.subgrid(block.window)
        species = (
            self.mask.read(grid, tile.years[-1]) if self.mask else np.zeros(grid.shape, np.uint8)
        )
        return np.concatenate([ndvi, species[None]])


@dataclass
class _Segment(Step[Block, None]):
    pixels: dict[str, YearlyLayers]
    objects: dict[str, YearlyLayers]
    settings: SegmentSettings

    def __call__(self, block: Block) -> None:
        tile = self.pixels[block.tile]
        wider = pad_window(block.window, _MARGIN).crop(*tile.grid.shape)
        for source, store in zip(tile.stores, self.objects[block.tile].stores, strict=True):
            means = object_means(within_range(source.read(wider)[0]), self.settings)
            store.write(block.window, means[slices_within(wider, block.window)])


@dataclass
class _Date(Step[Block, pd.DataFrame]):
    stands: Stands
    dating: Dating
    rasters: OutputRasters
    hectares: PixelAreas

    def __call__(self, block: Block) -> pd.DataFrame:
        values = self.stands(block).reshape(len(self.dating.years) + 1, -1)
        found = self.dating(within_range(values[:-1]), species := values[-1].astype(np.uint8))
        counted = (found["status"] > NONE) & ((area := self.hectares.hectares(block).ravel()) > 0)
        for name in ("age", "status"):
            found[name] = np.where(found["status"] < 0, MISSING, found[name])
        self.rasters.write(
            block, {name: np.stack([found[b] for b in own]) for name, own in RASTERS.items()}
        )
        keys = {
            "planting_year": found["planting_year"],
            "status": found["status"],
            "species": species,
        }
        rows = pd.DataFrame(keys | {"pixels": 1, "area_ha": area})[counted]
        return rows.groupby(list(keys), as_index=False).sum()


def within_range(ndvi: np.ndarray) -> np.ndarray:
    return np.where(np.abs(ndvi) <= 1, ndvi, np.nan)


def segment_tiles(
    job: Job, tiles: Sequence[YearlyLayers], settings: SegmentSettings
) -> list[YearlyLayers]:
    folder = job.scratch_folder("objects", [asdict(settings), [tile.identity() for tile in tiles]])
    objects = {
        t.name: replace(
            t, stores=tuple(BlockStore(folder / t.name / str(y), 1, "float32") for y in t.years)
        )
        for t in tiles
    }
    cells = plan_cells(job.runner, tiles, 600)
    left = [
        cell
        for cell in cells
        if job.pending_windows("objects", [cell.window], objects[cell.tile].stores)
    ]
    step = _Segment({tile.name: tile for tile in tiles}, objects, settings)
    for block, _ in job.runner.run("Finding objects", step, left):
        objects[block.tile].mark_written(block.window)
    return list(objects.values())


def date_tiles(
    job: Job, stands: Stands, dating: Dating, folder: Path, in_folders: bool
) -> pd.DataFrame:
    """Write the rasters, and return the areas by planting year, status and species."""
    tiles, last = list(stands.tiles.values()), dating.years[-1]
    years, floats = (np.dtype(np.uint16), 0), (np.dtype(np.float32), np.nan)
    bands = {
        "planting_year": OutputBands(("planting year",), *years),
        "age": OutputBands((f"age in {last}",), np.dtype(np.uint8), MISSING),
        "status": OutputBands.of_classes([last], dict(enumerate(STATUSES, 1)), 0),
        "growth": OutputBands(RASTERS["growth"], *floats),
    }
    if dating.rates:
        bands |= {
            "probability": OutputBands(("probability",), *floats),
            "interval": OutputBands(("earliest year", "latest year"), *years),
            "previous_year": OutputBands(("previous planting year",), *years),
        }
    rasters = OutputRasters(tiles, bands, job.scratch_folder("ages", folder.name))
    cells, areas = plan_cells(job.runner, tiles, 300 + 24 * len(dating.years)), {}
    for block, own in job.runner.run(
        "Dating", _Date(stands, dating, rasters, PixelAreas(tiles)), cells
    ):
        rasters.mark_written(block)
        areas[block] = own
    rasters.publish(job.runner, folder, in_folders)
    every = pd.concat([areas[cell] for cell in cells])
    return every.groupby(["planting_year", "status", "species"], as_index=False).sum()
