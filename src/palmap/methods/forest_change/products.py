"""From single-date probabilities to the rasters and the areas of forest change."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from palmap.core.blocks import pad_window, slices_within
from palmap.core.changes import CHANGE_CLASSES, CHANGE_CLASSES_WITH_PLANTATIONS
from palmap.core.maps import MISSING
from palmap.data.labels.zones import Zones
from palmap.data.maps.masks import AreaMask
from palmap.data.maps.plantation_maps import PlantationMap
from palmap.data.rasters.geotiff import OutputBands, write_geographic
from palmap.engine.cells import OutputRasters, PixelAreas, plan_cells
from palmap.engine.compositing import YearlyLayers
from palmap.engine.job import Block, Job
from palmap.engine.products import OutputRaster
from palmap.engine.runner import Runner, Step
from palmap.methods.forest_change import change
from palmap.methods.forest_change.change import NO_DATA
from palmap.methods.forest_change.network import refine
from palmap.methods.forest_change.settings import CpnSettings
from palmap.methods.forest_change.single_date.passes import EVERYWHERE

RASTERS = (
    "extent", "loss", "gain", "first_loss", "first_gain", "change", "clear_years", "single_date",
    "probability", "loss_type", "gain_type",
)  # fmt: skip
OUTSIDE = "outside the zones"


class Context(NamedTuple):
    """What is known beside the probabilities. The zones are placed on each tile."""

    zones: Mapping[str, Zones] | None
    plantations: PlantationMap | None
    masks: Sequence[AreaMask]


@dataclass
class _Monitor(Step[Block, dict[str, np.ndarray]]):
    """Returns hectares as (year, zone + 1), with the ground outside the zones last."""

    tiles: Mapping[str, YearlyLayers]
    settings: CpnSettings
    context: Context
    rasters: OutputRasters
    hectares: PixelAreas

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        tile, (zones, plantations, masks) = self.tiles[block.tile], self.context
        grid, wider = tile.grid.subgrid(block.window), pad_window(block.window, self.settings.reach)
        single, inner = tile.read(wider)[:, 0], (slice(None), *slices_within(wider, block.window))
        chances = refine(torch.as_tensor(single, device=self.device), tile.years, self.settings)
        single, after = single[inner], chances.cpu().numpy()[inner]
        seen, masked = ~np.isnan(after[0]), np.any([m.read(tile.grid, grid) for m in masks], axis=0)
        forest = change.held_steady(after, masked)
        loss, gain = forest[:-1] & ~forest[1:], ~forest[:-1] & forest[1:]
        coded = {"extent": forest, "loss": loss, "gain": gain}
        marks = {
            "forest_ha": forest,
            "non_forest_ha": ~forest & seen,
            "loss_ha": loss,
            "gain_ha": gain,
        }
        marks["clear_ha"], kinds = ~np.isnan(single), 2 * forest[0] + forest[-1]
        if len(loss):
            coded |= {"first_loss": change.first_of(loss), "first_gain": change.first_of(gain)}
        if plantations:
            split = change.split_by_plantations(forest, *_species(plantations, tile, block))
            coded, kinds = coded | {"loss_type": split.loss, "gain_type": split.gain}, split.change
            marks |= _plantation_marks(split, forest, plantations.species)
        layers = {name: np.where(seen, own, NO_DATA) for name, own in coded.items()}
        layers |= {
            "change": np.where(seen, kinds, MISSING),
            "clear_years": marks["clear_ha"].sum(axis=0),
        }
        self.rasters.write(block, layers | {"single_date": single, "probability": after})

        count = len(zones[block.tile].names) if zones else 1
        zone = (
            zones[block.tile].rasterize(grid) % (count + 1) if zones else np.zeros(grid.shape, int)
        )
        area, found = self.hectares.hectares(block), {}
        for name, own in marks.items():
            sums = [np.bincount(zone[layer], area[layer], count + 1) for layer in own]
            found[name] = np.array([np.zeros(count + 1)] * (len(tile.years) - len(sums)) + sums)
        return found


def _species(
    plantations: PlantationMap, tile: YearlyLayers, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    """Return the map in each year, and the years that are nearest to one of its own."""
    years, grid = np.array(tile.years), tile.grid.subgrid(block.window)
    own = {year or years[-1] for maps in plantations.maps for year in maps.years}
    known = np.isin(np.arange(len(years)), [np.abs(years - year).argmin() for year in own])
    species = np.full((len(years), *grid.shape), MISSING, np.uint8)
    species[known] = [plantations.read(grid, year) for year in years[known]]
    return species, known


def _plantation_marks(
    split: change.Split, forest: np.ndarray, species: Sequence[str]
) -> dict[str, np.ndarray]:
    converted = split.loss == 3
    return {
        "natural_forest_ha": forest & ~split.planted,
        "clearing_ha": (split.loss == 1) | converted,
        "harvest_ha": split.loss == 2,
        "regrowth_ha": split.gain == 1,
        "plantation_gain_ha": split.gain == 2,
        "converted_ha": converted,
        **{f"to {name}": converted & (split.species == n) for n, name in enumerate(species)},
    }


def _bands(years: Sequence[int], with_plantations: bool) -> dict[str, OutputBands]:
    names, byte, floats = tuple(map(str, years)), np.dtype(np.uint8), np.dtype(np.float32)
    bands = {
        "extent": OutputBands(names, byte, NO_DATA, {0: "non-forest", 1: "forest"}),
        "clear_years": OutputBands(("clear years",), byte, MISSING),
        "single_date": OutputBands(names, floats, np.nan),
        "probability": OutputBands(names, floats, np.nan),
    }
    if len(years) > 1:
        kinds = CHANGE_CLASSES_WITH_PLANTATIONS if with_plantations else CHANGE_CLASSES
        bands["change"] = OutputBands(
            (f"change to {years[-1]}",), byte, 0, dict(enumerate(kinds, 1))
        )
        for name, types in (("loss", change.LOSSES), ("gain", change.GAINS)):
            bands[name] = OutputBands(names[1:], byte, NO_DATA)
            bands[f"first_{name}"] = OutputBands((f"interval of the first {name}",), byte, NO_DATA)
            if with_plantations:
                bands[f"{name}_type"] = OutputBands(
                    names[1:], byte, NO_DATA, dict(enumerate(types))
                )
    return bands


def monitor_tiles(
    job: Job,
    tiles: Sequence[YearlyLayers],
    settings: CpnSettings,
    context: Context,
    folder: Path,
    in_folders: bool,
) -> tuple[pd.DataFrame, list[OutputRaster]]:
    """Write the rasters, and return them and the hectares by year and zone."""
    years = tiles[0].years
    rasters = OutputRasters(
        tiles, _bands(years, bool(context.plantations)), job.scratch_folder("forest", folder.name)
    )
    step = _Monitor(
        {tile.name: tile for tile in tiles}, settings, context, rasters, PixelAreas(tiles)
    )
    cells, totals = plan_cells(job.runner, tiles, 200 + 100 * len(years)), dict[str, np.ndarray]()
    for block, sums in job.runner.run("Refining", step, cells):
        rasters.mark_written(block)
        for name, own in sums.items():  # whole square centimetres sum alike in any order
            totals[name] = totals.get(name, 0) + np.round(own * 1e8).astype(np.int64)
    names = next(iter(context.zones.values())).names if context.zones else (EVERYWHERE,)
    index = pd.MultiIndex.from_product([years, [*names, OUTSIDE]], names=["year", "zone"])
    areas = pd.DataFrame({name: own.ravel() / 1e8 for name, own in totals.items()}, index)
    mapped = (areas["forest_ha"] + areas["non_forest_ha"]) > 0
    return areas[mapped].round(4).reset_index(), rasters.publish(job.runner, folder, in_folders)


@dataclass
class _Warp(Step[OutputRaster, None]):
    folder: Path

    def __call__(self, product: OutputRaster) -> None:
        write_geographic(
            self.folder / product.path,
            self.folder / "geographic" / product.path,
            product.grid,
            product.bands,
        )


def write_in_degrees(runner: Runner, products: Sequence[OutputRaster], folder: Path) -> None:
    list(runner.run("Warping to degrees", _Warp(folder), products))
