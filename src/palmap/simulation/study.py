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
from palmap.data.rasters.geotiff import OutputBands, write_raster
from palmap.data.sensors import quality, sensor
from palmap.simulation import label_maps as interpreters
from palmap.simulation.field_work import FieldWork
from palmap.simulation.granules import write_granule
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
_TILE_WIDTH = 1111950.519667
_PIXEL = _TILE_WIDTH / 2400
_FIRST_ROW, _FIRST_COL = 400, 500  # in Central Kalimantan


@dataclass(frozen=True, eq=False)
class Study:
    """The inputs as files, and the truth by MODIS pixel."""

    imagery: Path
    label_maps: Path
    plantation_map: Path
    classes: Maps
    species: Maps


def simulate(folder: Path, size: int, seed: int) -> tuple[Study, float]:
    """Write MOD09A1 granules. Also return the share of land observations that their flags mask."""
    rng = np.random.default_rng(seed)
    landscape = make_landscape(size, rng)
    left, top = (29 - 18) * _TILE_WIDTH + _FIRST_COL * _PIXEL, -_FIRST_ROW * _PIXEL
    grid = Grid(crs.SINUSOIDAL, Affine(_PIXEL, 0, left, 0, -_PIXEL, top), size, size)
    study, cloudy = _with_label_maps(folder / "modis", landscape, grid, rng), []
    with progress("Simulating MOD09A1", len(YEARS) * 46) as advance:
        for year, day, counts, state in observe(landscape, rng):
            write_granule(study.imagery, TILE, year, day, grid, counts, state)
            cloudy.append(
                1 - quality.MODIS_STATE.clear(state[state != sensor.MODIS_STATE_FILL]).mean()
            )
            advance()
    for name, maps in (("true_classes.tif", study.classes), ("true_species.tif", study.species)):
        bands = OutputBands.of_classes(YEARS, dict(enumerate(maps.names, 1)), 0)
        _write(folder / name, grid, bands, maps.classes)
    return study, float(np.mean(cloudy))


def simulate_landsat(folder: Path, size: int, seed: int) -> tuple[Study, FieldWork]:
    """Write raw scenes of the same landscape, shrunk so that a subpixel has 30 m."""
    rng, step = np.random.default_rng(seed), 30 * SUBPIXELS
    landscape = make_landscape(size, rng)
    grid = Grid(CRS.from_epsg(32649), Affine(step, 0, 600_000, 0, -step, -200_000), size, size)
    study = _with_label_maps(folder / "landsat", landscape, grid, rng)
    with progress("Simulating Landsat", len(YEARS)) as advance:
        for _ in write_scenes(folder, landscape, _fine(grid), rng):
            advance()
    return study, FieldWork(landscape, _fine(grid))


def _with_label_maps(
    imagery: Path, landscape: Landscape, grid: Grid, rng: np.random.Generator
) -> Study:
    imagery.mkdir(parents=True)
    labels, plantations = (imagery.with_name(name) for name in ("labels.tif", "plantations.tif"))
    fine, byte = _fine(grid), np.dtype(np.uint8)
    detailed = interpreters.detailed_maps(landscape, MAP_YEARS, rng)
    _write(labels, fine, OutputBands(tuple(map(str, MAP_YEARS)), byte, 0), np.array(list(detailed)))
    generous = interpreters.plantation_map(landscape, YEARS[-1], rng)
    _write(plantations, fine, OutputBands((str(YEARS[-1]),), byte, 0), generous[None])
    return Study(imagery, labels, plantations, *_truth(landscape, grid))


def _fine(grid: Grid) -> Grid:
    edge = grid.width * SUBPIXELS
    return Grid(grid.crs, grid.transform @ Affine.scale(1 / SUBPIXELS), edge, edge)


def _write(path: Path, grid: Grid, bands: OutputBands, values: np.ndarray) -> None:
    write_raster(path, grid, bands, lambda window: bands.to_codes(values[:, *window.toslices()]))


def _truth(landscape: Landscape, grid: Grid) -> tuple[Maps, Maps]:
    """Return each pixel's commonest class and, in plantations, species. Open sea has none."""
    classes, species = np.empty((2, len(YEARS), *grid.shape), dtype=np.uint8)
    for index, year in enumerate(YEARS):
        cover = landscape.cover(year)
        by_species = to_pixels(cover[..., None] == np.array(PLANTED))
        planted, forest = by_species.sum(axis=2), to_pixels(np.isin(cover, FORESTS))
        classes[index] = np.argmax([planted, forest, 1 - planted - forest], axis=0)
        species[index] = np.where(classes[index] == 0, by_species.argmax(axis=2), MISSING)
    classes[:, to_pixels(landscape.sea) == 1] = MISSING
    return Maps.named(grid, YEARS, classes, CLASSES), Maps.named(grid, YEARS, species, SPECIES)
