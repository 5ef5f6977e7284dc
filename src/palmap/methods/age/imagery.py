"""Yearly NDVI from imagery: the checks of the inputs, the composites, and samples of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from rasterio.windows import Window

from palmap.core.grid import locate_in_grids
from palmap.data.canopy.index import CanopyIndex
from palmap.data.imagery.cube import SceneCube
from palmap.data.maps.plantation_maps import PlantationMap
from palmap.engine.cells import random_pixels, read_pixels
from palmap.engine.compositing import YearlyLayers, composite_tiles, plan_years
from palmap.engine.job import Block, Job
from palmap.methods.age.calibration import CalibrationSet, resolve_species
from palmap.methods.age.ndvi import (
    NdviSeries,
    find_ndvi_band,
    mask_out_of_range,
    require_datable_ndvi,
    require_enough_years,
    require_ndvi_scale,
)
from palmap.methods.age.references import (
    check_points_in_data,
    read_reference_points,
    split_references,
)
from palmap.methods.age.settings import AgeSettings

_SAMPLE_PIXELS = 200_000
_PROBED_DATES = 5  # the last ones, whose scale is checked at one pixel before any compositing


class ImageryInputs(NamedTuple):
    """The inputs of a run on imagery, opened and checked.

    Attributes:
        cubes: The imagery of each tile.
        band: The name of their NDVI band.
        dates_by_year: By tile and year, the indices of the dates in the season.
        years: The years of the record.
        plantations: The map of `plantations.path`, if that is set.
        species_names: The map's species, or one without a name.
        reference_points: The points of `labels.path`, if that is set.
    """

    cubes: Sequence[SceneCube]
    band: str
    dates_by_year: dict[str, dict[int, np.ndarray]]
    years: list[int]
    plantations: PlantationMap | None
    species_names: tuple[str, ...]
    reference_points: pd.DataFrame | None


@dataclass(frozen=True)
class NdviReader:
    """Reads a cell as (layer, y, x): the yearly NDVI, any yearly canopy index, and the species.

    The species is MISSING outside the plantation map, and 0 everywhere without one.
    """

    tiles: dict[str, YearlyLayers]
    plantations: PlantationMap | None = None

    def __call__(self, cell: Block) -> np.ndarray:
        tile = self.tiles[cell.tile]
        composites = tile.read(cell.window).swapaxes(0, 1)
        grid = tile.grid.subgrid(cell.window)
        if self.plantations:
            species = self.plantations.read(grid, tile.years[-1])
        else:
            species = np.zeros(grid.shape, np.uint8)
        return np.concatenate([*composites, species[None]])

    def unpack(self, layers: np.ndarray) -> NdviSeries:
        """Turn the (layer, pixel) values that were read into series."""
        year_count = len(next(iter(self.tiles.values())).years)
        ndvi, canopy, species = np.split(layers, [year_count, -1])
        return NdviSeries(
            mask_out_of_range(ndvi), species[0].astype(np.uint8), canopy if len(canopy) else None
        )


def open_inputs(cubes: Sequence[SceneCube], settings: AgeSettings) -> ImageryInputs:
    """Open the other inputs, and refuse whatever can be seen to be wrong before the long work."""
    path = settings.data.path
    bands = [find_ndvi_band(cube, path) for cube in cubes]
    dates_by_year = plan_years(cubes, settings, settings.data.year_start)
    years = list(dates_by_year[cubes[0].name])
    has_dates = [[len(dates[year]) > 0 for dates in dates_by_year.values()] for year in years]
    require_enough_years(np.array(has_dates), path)
    require_ndvi_scale(_probe_centre(cubes[0], bands[0]), path)

    plantations = None
    if settings.plantations.path:
        plantations = PlantationMap(
            "plantations.path", settings.plantations.path, settings.plantations.classes
        )
        plantations.require_overlap([cube.grid for cube in cubes])
    species_names = resolve_species(plantations.species if plantations else (), settings.growth)
    points = read_reference_points(settings, years) if settings.labels.path else None
    return ImageryInputs(cubes, bands[0], dates_by_year, years, plantations, species_names, points)


def _probe_centre(cube: SceneCube, band: str) -> np.ndarray:
    centre = Window(cube.grid.width // 2, cube.grid.height // 2, 1, 1)
    return cube.read(centre, np.arange(len(cube.dates))[-_PROBED_DATES:], [band])


def composite_seasons(
    job: Job, inputs: ImageryInputs, settings: AgeSettings, index: CanopyIndex | None
) -> list[YearlyLayers]:
    """Return one NDVI layer a year for each tile that can be read.

    Args:
        job: Runs the blocks.
        inputs: The imagery, and its dates in each year's season.
        settings: Gives the compositing rule, and the seed of the pixels that are checked.
        index: A canopy index, which becomes a second layer.
    """
    tiles = composite_tiles(
        job, inputs.cubes, inputs.dates_by_year, [inputs.band], settings.composite, index
    )
    reader = NdviReader({tile.name: tile for tile in tiles})
    pixels = random_pixels(tiles, _SAMPLE_PIXELS, settings.seed)
    ndvi = read_pixels(job.runner, tiles, reader, pixels)[: len(inputs.years)]
    require_datable_ndvi(ndvi, settings.data.path)
    return tiles


def sample_series(
    job: Job, tiles: Sequence[YearlyLayers], inputs: ImageryInputs, settings: AgeSettings
) -> CalibrationSet:
    """Read the yearly NDVI at the reference points, and at random pixels.

    Args:
        job: Runs the reading.
        tiles: The yearly NDVI of each tile.
        inputs: Gives the plantation map and the reference points.
        settings: Gives the seed.
    """
    reader = NdviReader({tile.name: tile for tile in tiles}, inputs.plantations)

    def read_series(pixels: np.ndarray) -> NdviSeries:
        return reader.unpack(read_pixels(job.runner, tiles, reader, pixels))

    references = None
    points = inputs.reference_points
    if points is not None:
        grids = [tile.grid for tile in tiles]
        longitude, latitude = points[["longitude", "latitude"]].to_numpy().T
        pixels = locate_in_grids(grids, longitude, latitude)
        in_data = pixels[0] >= 0
        check_points_in_data(in_data, settings)
        planting_year = points["planting_year"].to_numpy()[in_data]
        references = split_references(read_series(pixels[:, in_data]), planting_year, settings)
    sample = read_series(random_pixels(tiles, _SAMPLE_PIXELS, settings.seed))
    return CalibrationSet(inputs.years, inputs.species_names, sample, references)
