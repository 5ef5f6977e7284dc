"""Stores each tile's single-date probabilities of forest: by the rules, or from given maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from palmap.core.errors import InputError
from palmap.data.maps.tile_maps import TileMaps
from palmap.engine.cells import NamedGrid, plan_cells
from palmap.engine.compositing import YearlyLayers
from palmap.engine.job import Block, Job
from palmap.engine.runner import Step
from palmap.engine.store import BlockStore
from palmap.methods.forest_change.inputs import check_years
from palmap.methods.forest_change.settings import ForestChangeSettings
from palmap.methods.forest_change.single_date.imagery import SUBZONE_LAYER, ZONE_LAYER, Composites
from palmap.methods.forest_change.single_date.rules import ZoneRule

_ROUNDING_TOLERANCE = 0.001  # by which a stored probability may lie outside 0 to 1


def apply_rules(
    job: Job, composites: Composites, rules: Mapping[str, ZoneRule], run_id: str
) -> list[YearlyLayers]:
    """Return each tile's probability of forest in each year, NaN under cloud and outside the zones.

    If the composites have a canopy index, that is a second layer.

    Args:
        job: Runs the cells.
        composites: The yearly composites, and the zones.
        rules: By zone, its rule.
        run_id: Names the scratch folder, so that no other run's work is reused.
    """
    tiles = list(composites.tiles.values())
    targets = _create_stores(job, tiles, composites.years, run_id, 2 if composites.index else 1)
    layer_count = len(composites.years) * (len(composites.bands) + 2)
    cells = plan_cells(job.runner, tiles, pixel_bytes=100 + 12 * layer_count)
    for cell, _ in job.runner.run("Classifying", _ClassifyCell(composites, rules, targets), cells):
        targets[cell.tile].mark_written(cell.window)
    return list(targets.values())


def read_probability_maps(
    job: Job, tiles: Sequence[TileMaps], settings: ForestChangeSettings, run_id: str
) -> list[YearlyLayers]:
    """Return the probabilities of `maps.path`, scaled and checked, for the tiles that can be read.

    Args:
        job: Runs the blocks.
        tiles: Each tile's maps. A year that only other tiles have is NaN in it.
        settings: Gives the scale, and the years that the maps must have.
        run_id: Names the scratch folder, so that no other run's work is reused.
    """
    years = sorted({year for tile in tiles for year in tile.years})
    check_years(years, settings)
    targets = _create_stores(job, tiles, years, run_id)
    blocks = []
    for tile in tiles:
        pixel_bytes = 40 + 16 * len(tile.years)
        windows = job.runner.plan_blocks(tile.grid.shape, pixel_bytes, 0, tile.chunks)
        blocks += [Block(tile.name, window) for window in windows]
    sources = {tile.name: tile for tile in tiles}
    step = _CopyBlock(sources, targets, settings.maps.scale)
    for block, error in job.runner.run_catching_errors("Reading the maps", step, blocks):
        if error:
            job.skipped.skip(block.tile, error)
        else:
            targets[block.tile].mark_written(block.window, sources[block.tile].years)
    return job.skipped.remaining(list(targets.values()))


def _create_stores(
    job: Job, tiles: Sequence[NamedGrid], years: Sequence[int], run_id: str, layer_count: int = 1
) -> dict[str, YearlyLayers]:
    """Return, by tile, an empty store for each year."""
    folder = job.scratch_folder("single_date", run_id)
    layers = {}
    for tile in tiles:
        stores = tuple(
            BlockStore(folder / tile.name / str(year), layer_count, "float32") for year in years
        )
        layers[tile.name] = YearlyLayers(tile.name, tile.grid, tuple(years), stores)
    return layers


@dataclass
class _ClassifyCell(Step[Block, None]):
    """Writes one cell's probabilities in every year, each zone by its own rule."""

    composites: Composites
    rules: Mapping[str, ZoneRule]
    targets: Mapping[str, YearlyLayers]

    def __call__(self, cell: Block) -> None:
        target = self.targets[cell.tile]
        layers_by_year = self.composites.read(cell)
        for position, (year, layers) in enumerate(zip(target.years, layers_by_year, strict=True)):
            probability = self._classify_year(layers, year)
            results = [probability]
            if self.composites.index:
                source = self.composites.tiles[cell.tile].stores[position]
                canopy = source.read(cell.window, slice(-1, None))[0]
                results.append(np.where(np.isnan(probability), np.nan, canopy))
            target.stores[position].write(cell.window, np.stack(results))

    def _classify_year(self, layers: np.ndarray, year: int) -> np.ndarray:
        zones = layers[ZONE_LAYER]
        probability = np.full(zones.shape, np.nan, np.float32)
        for zone in np.unique(zones[zones >= 0]).astype(int):
            rule = self.rules.get(self.composites.zone_names[zone])
            if rule:
                inside = zones == zone
                zone_layers = layers[:, inside]
                indices = rule.compute_indices(zone_layers, self.composites.bands)
                probability[inside] = rule.probability(indices, year, zone_layers[SUBZONE_LAYER])
        return probability


@dataclass
class _CopyBlock(Step[Block, None]):
    """Writes one block of a tile's maps as probabilities. A `scale` replaces the files' own."""

    sources: Mapping[str, TileMaps]
    targets: Mapping[str, YearlyLayers]
    scale: float | None

    def __call__(self, block: Block) -> None:
        target = self.targets[block.tile]
        stores = dict(zip(target.years, target.stores, strict=True))
        for layer, stored, file_scale in self.sources[block.tile].read_stored(block.window):
            scale = self.scale or file_scale
            probability = np.ma.filled(stored.astype(np.float32), np.nan) * scale
            invalid = np.abs(probability - 0.5) > 0.5 + _ROUNDING_TOLERANCE
            if invalid.any():
                raise InputError(
                    f"{layer.path}, band {layer.band} holds {probability[invalid][0]:g}, which is "
                    "no probability from 0 to 1. Set its nodata value, or maps.scale=0.01 for "
                    "percent."
                )
            stores[int(layer.year or 0)].write(block.window, probability.clip(0, 1))
