"""Reads the composites at the training sites, and at the random pixels that matching uses."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from rasterio.windows import Window

from palmap.core.grid import Grid
from palmap.data.labels.labelled_shapes import labelled_years
from palmap.data.labels.zones import Zones
from palmap.engine.cells import read_pixels
from palmap.engine.runner import Runner
from palmap.methods.forest_change.settings import ForestChangeSettings
from palmap.methods.forest_change.single_date.imagery import (
    SUBZONE_LAYER,
    ZONE_LAYER,
    Composites,
    ImageryInputs,
)
from palmap.methods.forest_change.single_date.indices import TrainingPixels

_MAX_PIXELS_PER_SITE = 1000
_PIXELS_PER_ZONE = 40_000  # that are drawn for matching, on imagery of one tile
_MIN_BOX_SHARE = 0.01  # caps the draws for a shape that fills little of its bounding box


class TrainingSample(NamedTuple):
    """The pixels of the training sites, in all zones and years.

    Attributes:
        layers: By year, (band + 2, pixel) values as `Composites.read` gives them.
        is_labelled: By year, (pixel,) True where the site's label holds then.
        is_forest: (pixel,) the class.
        site: (pixel,) the number of the site.
    """

    layers: Mapping[int, np.ndarray]
    is_labelled: Mapping[int, np.ndarray]
    is_forest: np.ndarray
    site: np.ndarray

    def select_zone(self, zone: int) -> dict[int, TrainingPixels]:
        """Return, by year, the pixels of one zone that are labelled and clear."""
        pixels_by_year = {}
        for year, layers in self.layers.items():
            spectra = layers[:SUBZONE_LAYER].T.astype(float)
            is_clear = ~np.isnan(layers).any(axis=0)
            selected = self.is_labelled[year] & (layers[ZONE_LAYER] == zone) & is_clear
            pixels_by_year[year] = TrainingPixels(spectra, self.is_forest, self.site).take(selected)
        return pixels_by_year


def read_training_sample(
    runner: Runner, composites: Composites, inputs: ImageryInputs, settings: ForestChangeSettings
) -> TrainingSample | None:
    """Read up to 1,000 random pixels of each training site, or return None if there are no sites.

    Args:
        runner: Reads the cells.
        composites: The yearly composites.
        inputs: Gives the sites' pixels.
        settings: Gives the seed, and the month in which a year starts.
    """
    if inputs.site_pixels is None:
        return None
    # A tile that is left out shifts the numbers of those after it.
    new_numbers = {name: number for number, name in enumerate(composites.tiles)}
    renumbering = {old: new_numbers.get(cube.name) for old, cube in enumerate(inputs.cubes)}
    pixels = inputs.site_pixels.assign(tile=inputs.site_pixels["tile"].map(renumbering))
    pixels = pixels.dropna(subset="tile").astype({"tile": int})

    shuffled = pixels.sample(frac=1, random_state=settings.seed)
    pixels = shuffled.groupby("group").head(_MAX_PIXELS_PER_SITE)
    layers = read_composites_at(runner, composites, pixels[["tile", "row", "col"]].to_numpy().T)
    is_labelled = labelled_years(pixels, np.array(composites.years), settings.data.year_start or 1)
    return TrainingSample(
        layers=dict(zip(composites.years, layers, strict=True)),
        is_labelled=dict(zip(composites.years, is_labelled.T, strict=True)),
        is_forest=pixels["forest"].to_numpy(),
        site=pd.factorize(pixels["group"])[0],
    )


def read_composites_at(runner: Runner, composites: Composites, pixels: np.ndarray) -> np.ndarray:
    """Return the (year, band + 2, pixel) values that `Composites.read` gives at some pixels.

    Args:
        runner: Reads the cells.
        composites: The yearly composites.
        pixels: (3, pixel) the tile's number, the row and the column.
    """
    return read_pixels(runner, list(composites.tiles.values()), composites.read, pixels)


def draw_zone_pixels(
    composites: Composites, zone: int, regions: Zones | None, rng: np.random.Generator
) -> np.ndarray:
    """Return the (3, pixel) tile, row and column of random pixels in a zone.

    Args:
        composites: Gives the tiles and the zones.
        zone: The zone's index.
        regions: Polygons in WGS 84 that the pixels must also lie in, as one zone.
        rng: Draws the pixels.
    """
    pixels_by_tile = [np.empty((3, 0), dtype=int)]
    for number, tile in enumerate(composites.tiles.values()):
        shape = shapely.box(*tile.grid.bounds)
        if composites.zones:
            shape &= shapely.make_valid(composites.zones[tile.name].shapes[zone])
        if regions:
            shape &= shapely.make_valid(regions.projected_to(tile.grid).shapes[0])
        if shape.area:
            rows, cols = _draw_in_shape(shape, tile.grid, len(composites.tiles), rng)
            pixels_by_tile.append(np.array([np.full_like(rows, number), rows, cols]))
    return np.concatenate(pixels_by_tile, axis=1)


def _draw_in_shape(
    shape: shapely.Geometry, grid: Grid, tile_count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw pixels in a shape's bounding box, and return the rows and columns of those in it."""
    box = _bounding_window(shape, grid)
    box_pixels = box.height * box.width
    box_share = max(shape.area / shape.envelope.area, _MIN_BOX_SHARE)
    count = min(box_pixels, int(_PIXELS_PER_ZONE / box_share / tile_count**0.5))
    rows, cols = np.divmod(rng.choice(box_pixels, count, replace=False), box.width)
    rows = rows + box.row_off
    cols = cols + box.col_off
    x, y = grid.transform @ (cols + 0.5, rows + 0.5)
    inside = shapely.contains_xy(shape, x, y)
    return rows[inside], cols[inside]


def _bounding_window(shape: shapely.Geometry, grid: Grid) -> Window:
    cols, rows = ~grid.transform @ np.reshape(shape.bounds, (2, 2)).T
    row_span, col_span = (
        (int(max(ends.min(), 0)), int(np.ceil(ends.max()))) for ends in (rows, cols)
    )
    return Window.from_slices(row_span, col_span).crop(*grid.shape)
