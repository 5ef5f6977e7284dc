"""Writes a whole simulated study: imagery, label maps, and the truth to score against."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from palmap.core.grid import Grid
from palmap.core.maps import MISSING, Maps
from palmap.core.progress import progress
from palmap.data import crs
from palmap.data.rasters.cog import OutputBands, write_raster
from palmap.data.sensors.modis import MODIS_STATE, MODIS_STATE_FILL
from palmap.simulation.field_work import FieldWork
from palmap.simulation.granules import write_granule
from palmap.simulation.label_maps import detailed_maps, plantation_map
from palmap.simulation.landsat import write_scenes
from palmap.simulation.landscape import (
    FORESTS,
    PLANTED,
    SPECIES,
    SUBPIXELS,
    YEARS,
    Landscape,
    make_landscape,
    to_pixels,
)
from palmap.simulation.modis import observe

TILE = "h29v09"
MAP_YEARS = (2001, 2005, 2010)
CLASSES = ("plantation", "forest", "other")
_TILE_WIDTH_M = 1111950.519667
_PIXEL_M = _TILE_WIDTH_M / 2400
# Where the landscape lies in its tile: in Central Kalimantan.
_FIRST_ROW = 400
_FIRST_COL = 500


@dataclass(frozen=True, eq=False)
class Study:
    """A simulated study: its inputs as files, and the truth for each MODIS pixel."""

    imagery: Path
    label_maps: Path
    plantation_map: Path
    classes: Maps
    species: Maps


def simulate(folder: Path, size: int, seed: int) -> tuple[Study, float]:
    """Write a study of MOD09A1 granules.

    Args:
        folder: Gets the imagery, the label maps and the true maps.
        size: The landscape's edge, in MODIS pixels.
        seed: Of all that is random.

    Returns:
        The study, and the share of the observations on land that their flags mask.
    """
    rng = np.random.default_rng(seed)
    landscape = make_landscape(size, rng)
    left = (29 - 18) * _TILE_WIDTH_M + _FIRST_COL * _PIXEL_M  # tile h18 starts at x = 0
    top = -_FIRST_ROW * _PIXEL_M  # and v09 at y = 0
    grid = Grid(crs.SINUSOIDAL, Affine(_PIXEL_M, 0, left, 0, -_PIXEL_M, top), size, size)
    study = _write_label_maps(folder / "modis", landscape, grid, rng)
    masked_shares = []
    with progress("Simulating MOD09A1", len(YEARS) * 46) as advance:
        for year, day, counts, state in observe(landscape, rng):
            write_granule(study.imagery, TILE, year, day, grid, counts, state)
            masked_shares.append(1 - MODIS_STATE.is_clear(state[state != MODIS_STATE_FILL]).mean())
            advance()
    for name, maps in (("true_classes.tif", study.classes), ("true_species.tif", study.species)):
        bands = OutputBands.for_classes(YEARS, dict(enumerate(maps.names, 1)), 0)
        _write_maps(folder / name, grid, bands, maps.classes)
    return study, float(np.mean(masked_shares))


def simulate_landsat(folder: Path, size: int, seed: int) -> tuple[Study, FieldWork]:
    """Write a study of raw Landsat scenes, with the landscape shrunk so that a subpixel has 30 m.

    Args:
        folder: Gets the scenes, their DEM and reference image, and the label maps.
        size: The landscape's edge, in pixels of three subpixels.
        seed: Of all that is random.
    """
    rng = np.random.default_rng(seed)
    landscape = make_landscape(size, rng)
    pixel_m = 30 * SUBPIXELS
    transform = Affine(pixel_m, 0, 600_000, 0, -pixel_m, -200_000)
    grid = Grid(CRS.from_epsg(32649), transform, size, size)
    study = _write_label_maps(folder / "landsat", landscape, grid, rng)
    with progress("Simulating Landsat", len(YEARS)) as advance:
        for _ in write_scenes(folder, landscape, _subpixel_grid(grid), rng):
            advance()
    return study, FieldWork(landscape, _subpixel_grid(grid))


def _write_label_maps(
    imagery: Path, landscape: Landscape, grid: Grid, rng: np.random.Generator
) -> Study:
    """Write both label maps beside the folder of the imagery, and return the study."""
    imagery.mkdir(parents=True)
    labels_path = imagery.with_name("labels.tif")
    plantations_path = imagery.with_name("plantations.tif")
    map_grid = _subpixel_grid(grid)
    byte = np.dtype(np.uint8)
    detailed = np.array(detailed_maps(landscape, MAP_YEARS, rng))
    _write_maps(labels_path, map_grid, OutputBands(tuple(map(str, MAP_YEARS)), byte, 0), detailed)
    generous = plantation_map(landscape, YEARS[-1], rng)[None]
    _write_maps(plantations_path, map_grid, OutputBands((str(YEARS[-1]),), byte, 0), generous)
    classes, species = _true_maps(landscape, grid)
    return Study(imagery, labels_path, plantations_path, classes, species)


def _subpixel_grid(grid: Grid) -> Grid:
    edge = grid.width * SUBPIXELS
    return Grid(grid.crs, grid.transform @ Affine.scale(1 / SUBPIXELS), edge, edge)


def _write_maps(path: Path, grid: Grid, bands: OutputBands, values: np.ndarray) -> None:
    write_raster(path, grid, bands, lambda window: bands.to_codes(values[:, *window.toslices()]))


def _true_maps(landscape: Landscape, grid: Grid) -> tuple[Maps, Maps]:
    """Return each pixel's commonest class and, in plantations, species. Open sea has none."""
    classes, species = np.empty((2, len(YEARS), *grid.shape), dtype=np.uint8)
    for index, year in enumerate(YEARS):
        cover = landscape.cover(year)
        species_shares = to_pixels(cover[..., None] == np.array(PLANTED))
        planted_share = species_shares.sum(axis=2)
        forest_share = to_pixels(np.isin(cover, FORESTS))
        other_share = 1 - planted_share - forest_share
        classes[index] = np.argmax([planted_share, forest_share, other_share], axis=0)
        is_plantation = classes[index] == CLASSES.index("plantation")
        species[index] = np.where(is_plantation, species_shares.argmax(axis=2), MISSING)
    classes[:, to_pixels(landscape.sea) == 1] = MISSING
    return Maps.from_names(grid, YEARS, classes, CLASSES), Maps.from_names(
        grid, YEARS, species, SPECIES
    )
