"""What a spatial model needs beyond a block: the pixels around it, also in the tiles next door."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from rasterio.windows import Window
from torch import Tensor

from palmap.core.blocks import overlap, pad_window, shift_window
from palmap.core.errors import InputError
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.years import YearReader
from palmap.data.rasters.footprints import same_crs
from palmap.models.feature_maps import FeatureMap
from palmap.models.palm import Palm


class Neighbour(NamedTuple):
    """One year of a tile that lies beside another.

    Attributes:
        reader: Reads the year.
        window: Where the whole tile lies on the other's grid.
    """

    reader: YearReader
    window: Window


def find_neighbours(
    model: Palm, cube: SceneCube, cubes: Sequence[SceneCube], year: int
) -> Iterator[Neighbour]:
    """Yield the tiles whose pixels line up with a cube's, and reach into the model's halo."""
    features = model.features
    reach = pad_window(cube.grid.window, model.halo)
    for other in cubes if model.halo else ():
        if other is cube or not same_crs(other.grid.crs, cube.grid.crs):
            continue
        window = cube.grid.window_of(other.grid)
        has_bands = set(features.bands) <= set(other.available_bands)
        if window is not None and overlap(window, reach) and has_bands:
            with suppress(InputError):  # that tile's own turn reports it
                reader = YearReader(other, year, features.calendar.year_start, features.bands)
                if len(reader.days):
                    yield Neighbour(reader, window)


def classify_in_context(
    model: Palm, window: Window, reader: YearReader, values: Tensor, neighbours: Sequence[Neighbour]
) -> Tensor:
    """Return a spatial model's (class, pixel) probabilities in a block.

    Args:
        model: Has a spatial decoder.
        window: The block, on its tile's grid.
        reader: That tile's, in the block's year.
        values: (date, band, y, x) as it read them: the block, and what the tile has of the halo.
        neighbours: Give the rest of the halo. Without one, it counts as unobserved.
    """
    features = FeatureMap(model, window)
    padded = features.window_with_halo
    on_tile = overlap(padded, reader.cube.grid.window)
    assert on_tile is not None
    features.add(on_tile, values, *days_and_coding(reader))
    for neighbour in neighbours:
        for strip in _strips_around(on_tile, padded):
            if shared := overlap(strip, neighbour.window):
                shape = len(neighbour.reader.days), len(reader.bands), shared.height, shared.width
                stored = np.empty(shape, neighbour.reader.dtype)
                with suppress(InputError):  # that tile's own turn reports it
                    neighbour.reader.read(shift_window(shared, neighbour.window, -1), stored)
                    features.add(
                        shared, torch.from_numpy(stored), *days_and_coding(neighbour.reader)
                    )
    return features.probabilities().flatten(1)


def days_and_coding(reader: YearReader) -> tuple[Tensor, Tensor | None]:
    """Return what a model needs to understand the numbers that a reader gives."""
    coding = None if reader.coding is None else torch.as_tensor(reader.coding)
    return torch.as_tensor(reader.days), coding


def _strips_around(inner: Window, outer: Window) -> list[Window]:
    """Return the parts of a window above, beside and below one within it. Some may be empty."""
    (top, bottom), (left, right) = inner.toranges()
    (outer_top, outer_bottom), (outer_left, outer_right) = outer.toranges()
    return [
        Window(outer_left, outer_top, outer.width, top - outer_top),
        Window(outer_left, top, left - outer_left, inner.height),
        Window(right, top, outer_right - right, inner.height),
        Window(outer_left, bottom, outer.width, outer_bottom - bottom),
    ]
