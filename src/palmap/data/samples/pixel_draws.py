"""Random draws of pixels across tiles."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from palmap.core.cube import Cube
from palmap.core.grid import centres_in_grids


def draw_pixels(masks: Sequence[np.ndarray], count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw up to `count` of the pixels marked in a (y, x) mask a tile, as tile, row and col."""
    edges = np.cumsum([0, *(np.count_nonzero(mask) for mask in masks)])
    drawn = np.sort(rng.choice(edges[-1], min(count, edges[-1]), replace=False))
    parts = []
    for tile, mask in enumerate(masks):
        ranks = drawn[(drawn >= edges[tile]) & (drawn < edges[tile + 1])] - edges[tile]
        row, col = np.divmod(np.flatnonzero(mask)[ranks], mask.shape[1])
        parts.append(pd.DataFrame({"tile": tile, "row": row, "col": col}))
    return pd.concat(parts, ignore_index=True)


def as_samples(pixels: pd.DataFrame, cubes: Sequence[Cube]) -> pd.DataFrame:
    """Give drawn pixels the columns of `Samples.info`, but for the year. They have no label."""
    x, y = centres_in_grids(
        [cube.grid for cube in cubes], *pixels[["tile", "row", "col"]].to_numpy().T
    )
    pixels = pixels.assign(longitude=x, latitude=y, label="", species="")
    spots = zip(pixels["tile"], pixels["row"], pixels["col"], strict=True)
    names = [f"{cubes[tile].name}:{row}:{col}" for tile, row, col in spots]
    return pixels.assign(sample_id=names, group=names)


def values_at(pixels: pd.DataFrame, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return (..., pixel) values from a (..., y, x) array a tile."""
    values = np.empty((*arrays[0].shape[:-2], len(pixels)), dtype=arrays[0].dtype)
    rows, cols = pixels["row"].to_numpy(), pixels["col"].to_numpy()
    for tile, which in pixels.groupby("tile").indices.items():
        values[..., which] = arrays[tile][..., rows[which], cols[which]]
    return values


def in_every_year(pixels: pd.DataFrame, years: np.ndarray) -> pd.DataFrame:
    """Repeat the pixels for each year, in the order of a flattened (year, pixel) array."""
    return pd.DataFrame({"year": years}).merge(pixels, how="cross")
