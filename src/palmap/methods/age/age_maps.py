"""Maps stand age over every tile (step (c) of section 2.3 of Chen and others), and sums areas."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.maps import MISSING
from palmap.data.maps.plantation_maps import PlantationMap
from palmap.data.rasters.cog import OutputBands
from palmap.data.tables.table import write_table
from palmap.engine.cells import OutputRasters, PixelAreas, plan_cells
from palmap.engine.compositing import YearlyLayers
from palmap.engine.job import Block, Job
from palmap.engine.runner import Step
from palmap.methods.age.dating import (
    NO_STAND,
    STATUS_NAMES,
    TOO_FEW_YEARS,
    StandAgeModel,
    StandAges,
)
from palmap.methods.age.imagery import NdviReader

RASTERS = "planting_year", "age", "status", "growth", "probability", "interval", "previous_year"
_AREA_KEYS = ["planting_year", "status", "species"]


def map_stand_ages(
    job: Job,
    tiles: Sequence[YearlyLayers],
    plantations: PlantationMap | None,
    model: StandAgeModel,
    folder: Path,
    folder_per_tile: bool,
) -> pd.DataFrame:
    """Date every pixel, and write the rasters.

    Args:
        job: Runs the cells.
        tiles: The yearly NDVI of each tile.
        plantations: The map that limits the work to plantations, and gives their species.
        model: The calibrated model.
        folder: Where to write.
        folder_per_tile: Whether each tile's rasters go into a subfolder of its name.

    Returns:
        The `pixels` and the `area_ha` of stands, by planting year, status and species index.
    """
    rasters = OutputRasters(tiles, _raster_bands(model), job.scratch_folder("ages", folder.name))
    pixel_year_bytes = 280 if model.canopy_dating else 24
    cells = plan_cells(job.runner, tiles, pixel_bytes=300 + pixel_year_bytes * len(model.years))
    reader = NdviReader({tile.name: tile for tile in tiles}, plantations)
    step = _DateCell(reader, model, rasters, PixelAreas(tiles))
    areas_by_cell = {}
    for cell, cell_areas in job.runner.run("Dating", step, cells):
        rasters.mark_written(cell)
        areas_by_cell[cell] = cell_areas
    rasters.publish(job.runner, folder, folder_per_tile)
    # The sums follow the order of the cells, and not that in which the workers finish.
    areas = pd.concat([areas_by_cell[cell] for cell in cells])
    return areas.groupby(_AREA_KEYS, as_index=False).sum()


def write_areas(path: Path, areas: pd.DataFrame, species_names: Sequence[str]) -> None:
    """Write the table of areas, with names in place of the indices.

    Args:
        path: The CSV file to write.
        areas: As `map_stand_ages` returns them.
        species_names: The names that their species index.
    """
    table = areas.assign(
        status=np.array(STATUS_NAMES)[areas["status"]],
        species=np.array(species_names)[areas["species"]],
    )
    write_table(path, table.round(4))


@dataclass
class _DateCell(Step[Block, pd.DataFrame]):
    """Writes one cell of every raster, and returns the cell's areas of stands."""

    reader: NdviReader
    model: StandAgeModel
    rasters: OutputRasters
    pixel_areas: PixelAreas

    def __call__(self, cell: Block) -> pd.DataFrame:
        layers = self.reader(cell)
        series = self.reader.unpack(layers.reshape(len(layers), -1))
        ages = self.model.date_stands(series)
        self.rasters.write(cell, _raster_layers(ages))

        area_ha = self.pixel_areas.hectares(cell).ravel()
        pixels = pd.DataFrame(
            {
                "planting_year": ages.planting_year,
                "status": ages.status,
                "species": series.species,
                "pixels": 1,
                "area_ha": area_ha,
            }
        )
        stands = pixels[(ages.status > NO_STAND) & (area_ha > 0)]
        return stands.groupby(_AREA_KEYS, as_index=False).sum()


def _raster_layers(ages: StandAges) -> dict[str, np.ndarray]:
    undated = ages.status == TOO_FEW_YEARS
    return {
        "planting_year": ages.planting_year,
        "age": np.where(undated, MISSING, ages.age),
        "status": np.where(undated, MISSING, ages.status),
        "growth": np.stack([ages.a, ages.b, ages.r2]),
        "probability": ages.probability,
        "interval": np.stack([ages.earliest_year, ages.latest_year]),
        "previous_year": ages.previous_year,
    }


def _raster_bands(model: StandAgeModel) -> dict[str, OutputBands]:
    """Describe the rasters that the model's method writes."""

    def year_bands(*descriptions: str) -> OutputBands:
        return OutputBands(descriptions, np.dtype(np.uint16), nodata=0)

    def float_bands(*descriptions: str) -> OutputBands:
        return OutputBands(descriptions, np.dtype(np.float32), nodata=np.nan)

    last_year = model.years[-1]
    bands = {
        "planting_year": year_bands("planting year"),
        "age": OutputBands((f"age in {last_year}",), np.dtype(np.uint8), nodata=MISSING),
        "status": OutputBands.for_classes([last_year], dict(enumerate(STATUS_NAMES, 1)), 0),
        "growth": float_bands("a", "b", "r2"),
    }
    if model.is_probabilistic:
        bands["probability"] = float_bands("probability")
        bands["interval"] = year_bands("earliest year", "latest year")
        bands["previous_year"] = year_bands("previous planting year")
    return bands
