"""The canopy index of a run on imagery, which shows a clearing more sharply than the rules do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from palmap.data.canopy.index import CanopyIndex
from palmap.data.canopy.record import measure_ordinary_step
from palmap.data.canopy.shifts import regional_shifts
from palmap.engine.cells import random_pixels, read_pixels
from palmap.engine.compositing import YearlyLayers
from palmap.engine.job import Block
from palmap.engine.runner import Runner

_SAMPLE_PIXELS = 20_000


class CanopyStatistics(NamedTuple):
    """How the index behaves in the region.

    Attributes:
        canopy_index: The index.
        forest_values: (year,) its usual value in forest, which drought or a new sensor shifts.
        ordinary_step: How far it moves from year to year in forest.
    """

    canopy_index: CanopyIndex
    forest_values: np.ndarray
    ordinary_step: float


def measure_canopy(
    runner: Runner, single_date: Sequence[YearlyLayers], index: CanopyIndex, seed: int
) -> CanopyStatistics | None:
    """Return the statistics of a random sample, or None if it shows no forest.

    Args:
        runner: Reads the sample.
        single_date: Each tile's yearly probability of forest, and as a second layer its index.
        index: That index.
        seed: Draws the sample.
    """
    reader = _ReadCell({tile.name: tile for tile in single_date})
    pixels = random_pixels(single_date, _SAMPLE_PIXELS, seed)
    probability, canopy = read_pixels(runner, single_date, reader, pixels).swapaxes(0, 1)
    in_forest = canopy[~np.isnan(canopy) & (probability > 0.5)]
    if not len(in_forest):
        return None
    closed_canopy = np.median(in_forest)
    forest_values = closed_canopy + regional_shifts(canopy - closed_canopy)
    ordinary_step = measure_ordinary_step(canopy - forest_values[:, None])
    return CanopyStatistics(index, forest_values, ordinary_step)


@dataclass
class _ReadCell:
    tiles: Mapping[str, YearlyLayers]

    def __call__(self, cell: Block) -> np.ndarray:
        return self.tiles[cell.tile].read(cell.window)
