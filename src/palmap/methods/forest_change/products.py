"""Runs the network over every tile, and writes the rasters of extent and change (section 7.4)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from palmap.core.blocks import pad_window, slices_within
from palmap.core.changes import CHANGE_CLASSES, CHANGE_CLASSES_WITH_PLANTATIONS
from palmap.core.grid import Grid
from palmap.core.maps import MISSING
from palmap.data.maps.plantation_maps import PlantationMap
from palmap.data.rasters.cog import OutputBands, write_geographic
from palmap.engine.cells import NamedGrid, OutputRasters, PixelAreas, plan_cells, raster_names
from palmap.engine.compositing import YearlyLayers
from palmap.engine.job import Block, Job
from palmap.engine.products import OutputRaster
from palmap.engine.runner import Runner, Step
from palmap.methods.forest_change.areas import (
    forest_masks,
    plantation_masks,
    sum_by_zone,
    tabulate_areas,
)
from palmap.methods.forest_change.canopy import CanopyStatistics
from palmap.methods.forest_change.change import (
    GAIN_TYPES,
    LOSS_TYPES,
    NO_DATA,
    ForestChange,
    PlantationChange,
    change_class,
    first_interval,
    forest_extent,
    split_by_plantations,
)
from palmap.methods.forest_change.inputs import AncillaryMaps, zone_names
from palmap.methods.forest_change.network import refine_probabilities
from palmap.methods.forest_change.patchiness import measure_patchiness_of_tiles
from palmap.methods.forest_change.settings import CpnSettings

_RASTERS = (
    "extent", "loss", "gain", "first_loss", "first_gain", "change", "clear_years", "single_date",
    "probability", "loss_type", "gain_type",
)  # fmt: skip
_GEOGRAPHIC_FOLDER = "geographic"


def raster_paths(tiles: Sequence[NamedGrid]) -> list[str]:
    """Return the path in the output folder of every raster that a run may write."""
    paths = raster_names(tiles, _RASTERS)
    return [*paths, *(f"{_GEOGRAPHIC_FOLDER}/{path}" for path in paths)]


def map_forest_change(
    job: Job,
    single_date: Sequence[YearlyLayers],
    canopy: CanopyStatistics | None,
    ancillary: AncillaryMaps,
    settings: CpnSettings,
    folder: Path,
    folder_per_tile: bool,
) -> tuple[list[OutputRaster], pd.DataFrame]:
    """Join the years by the network, and write the forest's extent, loss and gain.

    Args:
        job: Runs the cells.
        single_date: Each tile's probability of forest in each year alone.
        canopy: The statistics of the canopy index, if `single_date` has that as a second layer.
        ancillary: The zones, the plantation map and the masks.
        settings: The network's probabilities and weights.
        folder: Where to write.
        folder_per_tile: Whether each tile's rasters go into a subfolder of its name.

    Returns:
        The rasters that were written, and the hectares by year and zone.
    """
    years = single_date[0].years
    bands = _raster_bands(years, with_plantations=ancillary.plantations is not None)
    rasters = OutputRasters(single_date, bands, job.scratch_folder("forest", folder.name))
    tiles = {tile.name: tile for tile in single_date}
    needs_patchiness = settings.uses_histories and canopy is None
    patchiness = measure_patchiness_of_tiles(single_date) if needs_patchiness else 0.0
    step = _MapCell(
        tiles, canopy, patchiness, settings, ancillary, rasters, PixelAreas(single_date)
    )
    history_bytes = 150 * (years[-1] - years[0] + 1) if settings.uses_histories else 0
    cells = plan_cells(job.runner, single_date, pixel_bytes=200 + 100 * len(years) + history_bytes)
    areas_cm2: dict[str, np.ndarray] = {}
    for cell, cell_areas_cm2 in job.runner.run("Refining", step, cells):
        rasters.mark_written(cell)
        for column, area_cm2 in cell_areas_cm2.items():
            areas_cm2[column] = areas_cm2.get(column, 0) + area_cm2
    areas = tabulate_areas(areas_cm2, years, zone_names(ancillary.zones))
    return rasters.publish(job.runner, folder, folder_per_tile), areas


def write_geographic_copies(runner: Runner, rasters: Sequence[OutputRaster], folder: Path) -> None:
    """Add a copy in degrees of each raster.

    Args:
        runner: Warps the rasters side by side.
        rasters: As `map_forest_change` returns them.
        folder: Where they are. The copies go into a subfolder.
    """
    list(runner.run("Warping to degrees", _WarpRaster(folder), rasters))


@dataclass
class _MapCell(Step[Block, dict[str, np.ndarray]]):
    """Writes one cell of every raster, and returns its areas as `sum_by_zone` does."""

    single_date: Mapping[str, YearlyLayers]
    canopy: CanopyStatistics | None
    patchiness: float
    settings: CpnSettings
    ancillary: AncillaryMaps
    rasters: OutputRasters
    pixel_areas: PixelAreas

    def __call__(self, cell: Block) -> dict[str, np.ndarray]:
        tile = self.single_date[cell.tile]
        grid = tile.grid.subgrid(cell.window)
        single_date, probability = self._run_network(cell)
        is_clear = ~np.isnan(single_date)
        is_mapped = ~np.isnan(probability[0])
        no_change = np.any([mask.read(tile.grid, grid) for mask in self.ancillary.masks], axis=0)
        change = ForestChange.from_extent(forest_extent(probability, no_change))
        area_masks = forest_masks(change, is_mapped, is_clear)

        plantation_change = None
        if plantations := self.ancillary.plantations:
            species, is_mapped_year = _read_yearly_species(plantations, grid, tile.years)
            plantation_change = split_by_plantations(change, species, is_mapped_year)
            area_masks |= plantation_masks(change.extent, plantation_change, plantations.species)

        layers = _class_layers(change, plantation_change, is_mapped)
        layers["clear_years"] = is_clear.sum(axis=0)
        layers["single_date"] = single_date
        layers["probability"] = probability
        self.rasters.write(cell, layers)

        zones = self.ancillary.zones
        zone = zones[cell.tile].rasterize(grid) if zones else np.zeros(grid.shape, int)
        zone_count = len(zone_names(zones))
        return sum_by_zone(area_masks, zone, zone_count, self.pixel_areas.hectares(cell))

    def _run_network(self, cell: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell's (year, y, x) probability of forest before and after the network."""
        tile = self.single_date[cell.tile]
        padded = pad_window(cell.window, self.settings.reach_pixels)
        layers = tile.read(padded)
        single_date = layers[:, 0]
        canopy = (layers[:, 1], self.canopy) if self.canopy else None
        refined = refine_probabilities(
            torch.as_tensor(single_date, device=self.device),
            tile.years,
            self.settings,
            canopy,
            self.patchiness,
        )
        rows, cols = slices_within(padded, cell.window)
        return single_date[:, rows, cols], refined.cpu().numpy()[:, rows, cols]


@dataclass
class _WarpRaster(Step[OutputRaster, None]):
    """Writes one raster's copy in degrees."""

    folder: Path

    def __call__(self, raster: OutputRaster) -> None:
        target = self.folder / _GEOGRAPHIC_FOLDER / raster.path
        write_geographic(self.folder / raster.path, target, raster.grid, raster.bands)


def _read_yearly_species(
    plantations: PlantationMap, grid: Grid, record_years: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (year, y, x) species or MISSING, and (year,) True for the years that are mapped.

    Each layer of the map stands for the record's nearest year, and an undated one for its last.
    """
    years = np.array(record_years)
    map_years = {year or years[-1] for maps in plantations.tiles for year in maps.years}
    nearest = [np.abs(years - year).argmin() for year in map_years]
    is_mapped_year = np.isin(np.arange(len(years)), nearest)
    species = np.full((len(years), *grid.shape), MISSING, np.uint8)
    species[is_mapped_year] = [plantations.read(grid, year) for year in years[is_mapped_year]]
    return species, is_mapped_year


def _class_layers(
    change: ForestChange, plantations: PlantationChange | None, is_mapped: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the layers of the rasters that hold classes, by raster."""
    codes = {"extent": change.extent, "loss": change.loss, "gain": change.gain}
    if len(change.extent) > 1:
        codes["first_loss"] = first_interval(change.loss)
        codes["first_gain"] = first_interval(change.gain)
    if plantations:
        codes["loss_type"] = plantations.loss_type
        codes["gain_type"] = plantations.gain_type
    layers = {name: np.where(is_mapped, layer, NO_DATA) for name, layer in codes.items()}
    overall_class = plantations.change_class if plantations else change_class(change.extent)
    layers["change"] = np.where(is_mapped, overall_class, MISSING)
    return layers


def _raster_bands(years: Sequence[int], with_plantations: bool) -> dict[str, OutputBands]:
    """Describe the rasters that a run writes. An interval is named after the year that ends it."""
    year_names = tuple(map(str, years))
    interval_names = year_names[1:]
    uint8 = np.dtype(np.uint8)
    probabilities = OutputBands(year_names, np.dtype(np.float32), np.nan)
    bands = {
        "extent": OutputBands(year_names, uint8, NO_DATA, {0: "non-forest", 1: "forest"}),
        "clear_years": OutputBands(("clear years",), uint8, MISSING),
        "single_date": probabilities,
        "probability": probabilities,
    }
    if len(years) == 1:
        return bands
    classes = CHANGE_CLASSES_WITH_PLANTATIONS if with_plantations else CHANGE_CLASSES
    bands["change"] = OutputBands(
        (f"change to {years[-1]}",), uint8, 0, dict(enumerate(classes, 1))
    )
    for event, types in (("loss", LOSS_TYPES), ("gain", GAIN_TYPES)):
        bands[event] = OutputBands(interval_names, uint8, NO_DATA)
        bands[f"first_{event}"] = OutputBands((f"interval of the first {event}",), uint8, NO_DATA)
        if with_plantations:
            legend = dict(enumerate(types))
            bands[f"{event}_type"] = OutputBands(interval_names, uint8, NO_DATA, legend)
    return bands
