"""Random draws of pixels across tiles, as tables with the columns tile, row and col."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from palmap.core.cube import Cube
from palmap.core.grid import centres_in_grids

PIXEL_COLUMNS = ["tile", "row", "col"]


def draw_pixels(masks: Sequence[np.ndarray], count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw pixels evenly from all tiles, without replacement.

    Args:
        masks: For each tile, the (y, x) bool mask of the pixels that may be drawn.
        count: How many to draw. If the masks mark fewer, all are taken.
        rng: The source of the draw.

    Returns:
        The tile, row and col of each pixel, in ascending order.
    """
    # The marked pixels are numbered through the tiles, and each tile's numbers start at its offset.
    offsets = np.cumsum([0, *(np.count_nonzero(mask) for mask in masks)])
    population = offsets[-1]
    drawn = np.sort(rng.choice(population, min(count, population), replace=False))
    tile_pixels = []
    for tile, mask in enumerate(masks):
        in_tile = (drawn >= offsets[tile]) & (drawn < offsets[tile + 1])
        flat_indices = np.flatnonzero(mask)[drawn[in_tile] - offsets[tile]]
        rows, cols = np.divmod(flat_indices, mask.shape[1])
        tile_pixels.append(pd.DataFrame({"tile": tile, "row": rows, "col": cols}))
    return pd.concat(tile_pixels, ignore_index=True)


def draw_per_label(samples: pd.DataFrame, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw equally many samples of each label, so that common types do not drown rare ones.

    Args:
        samples: Rows with a `label`.
        count: How many to draw of each label. A label that has fewer keeps all.
        rng: The source of the draw.

    Returns:
        (sample,) bool, true for the rows that were drawn.
    """
    random_ranks = pd.Series(rng.random(len(samples))).groupby(samples["label"].to_numpy()).rank()
    return np.asarray(random_ranks <= count)


def with_sample_columns(pixels: pd.DataFrame, cubes: Sequence[Cube]) -> pd.DataFrame:
    """Give drawn pixels the columns of `Samples.info`, but for the year. Their labels are empty."""
    tiles, rows, cols = pixels[PIXEL_COLUMNS].to_numpy().T
    longitude, latitude = centres_in_grids([cube.grid for cube in cubes], tiles, rows, cols)
    positions = zip(pixels["tile"], pixels["row"], pixels["col"], strict=True)
    names = [f"{cubes[tile].name}:{row}:{col}" for tile, row, col in positions]
    return pixels.assign(
        longitude=longitude, latitude=latitude, label="", species="", sample_id=names, group=names
    )


def values_at_pixels(pixels: pd.DataFrame, tile_arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return the (..., pixel) values at drawn pixels, from a (..., y, x) array for each tile."""
    leading_shape = tile_arrays[0].shape[:-2]
    values = np.empty((*leading_shape, len(pixels)), dtype=tile_arrays[0].dtype)
    rows = pixels["row"].to_numpy()
    cols = pixels["col"].to_numpy()
    for tile, positions in pixels.groupby("tile").indices.items():
        values[..., positions] = tile_arrays[tile][..., rows[positions], cols[positions]]
    return values


def repeat_for_years(pixels: pd.DataFrame, years: np.ndarray) -> pd.DataFrame:
    """Repeat the pixels with each `year`, in the order of a flattened (year, pixel) array."""
    return pd.DataFrame({"year": years}).merge(pixels, how="cross")
