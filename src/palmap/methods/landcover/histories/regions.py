"""What must be known of a whole mosaic before its histories are decoded: its regional shifts.

They are taken from a lattice of pixels, which is the same however the mosaic is cut into tiles or
blocks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.data.canopy.shifts import regional_shifts
from palmap.engine.runner import Runner, Step
from palmap.methods.landcover.mosaics import Mosaic
from palmap.models.history.model import HistoryModel

_LATTICE_PIXELS = 10_000  # of a mosaic, at the most
_PIXEL_BYTES_PER_LAYER = 8


class RegionSample(NamedTuple):
    """The observed pixels of a mosaic's lattice, in every year from its first to its last.

    Attributes:
        probabilities: (year, class, pixel) float32 of the classifier; NaN where unobserved.
        canopy: (year, pixel) the index, less the model's closed canopy and the shifts.
        shifts: What drought or a new sensor adds to the index, by year.
    """

    probabilities: np.ndarray
    canopy: np.ndarray
    shifts: dict[int, float]


def sample_region(runner: Runner, mosaic: Mosaic, model: HistoryModel) -> RegionSample:
    """Read a mosaic's lattice, and measure its shifts.

    Args:
        runner: Runs the blocks.
        mosaic: Its tiles are classified, and have `history_inputs`.
        model: Gives the classes, and the index of a closed canopy.
    """
    years = range(mosaic.years[0], mosaic.years[-1] + 1)
    tile_pixels = sum(window.height * window.width for window in mosaic.tile_windows.values())
    pixel_count = min(tile_pixels, mosaic.grid.height * mosaic.grid.width)
    spacing = math.ceil(math.sqrt(pixel_count / _LATTICE_PIXELS))
    pixel_bytes = _PIXEL_BYTES_PER_LAYER * (len(model.covers) + 1)
    windows = mosaic.windows_on_tiles(runner.plan_blocks(mosaic.grid.shape, pixel_bytes))
    pieces = [piece for _, piece in runner.run(None, _ReadLattice(mosaic, years, spacing), windows)]
    rows, cols, inputs = (np.concatenate(arrays, axis=-1) for arrays in zip(*pieces, strict=True))

    order = np.lexsort((cols, rows))  # the blocks end in any order
    order = order[~np.isnan(inputs[:, 0, order]).all(axis=0)]
    inputs = inputs.take(order, axis=2).astype(np.float32)
    canopy = inputs[:, -1] - np.float32(model.closed_canopy)
    shifts = regional_shifts(canopy)
    shift_by_year = dict(zip(years, shifts.tolist(), strict=True))
    return RegionSample(inputs[:, :-1], canopy - shifts[:, None], shift_by_year)


def join_records(samples: Sequence[RegionSample]) -> tuple[np.ndarray, np.ndarray]:
    """Return the probabilities and the index of all samples, with shorter records padded."""
    year_count = max(len(sample.canopy) for sample in samples)

    def join(arrays: Sequence[np.ndarray]) -> np.ndarray:
        padded = [
            np.concatenate([array, np.full((year_count - len(array), *array.shape[1:]), np.nan)])
            for array in arrays
        ]
        return np.concatenate(padded, axis=-1, dtype=np.float32)

    return (
        join([sample.probabilities for sample in samples]),
        join([sample.canopy for sample in samples]),
    )


@dataclass
class _ReadLattice(Step[Window, tuple[np.ndarray, np.ndarray, np.ndarray]]):
    """Returns the rows, the columns and the (year, layer, pixel) inputs of a block's lattice."""

    mosaic: Mosaic
    years: range
    spacing: int

    def __call__(self, window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first_row = -window.row_off % self.spacing
        first_col = -window.col_off % self.spacing
        lattice = np.s_[
            first_row : window.height : self.spacing, first_col : window.width : self.spacing
        ]
        rows, cols = (indices.ravel() for indices in np.mgrid[lattice])
        yearly_inputs = [
            self.mosaic.read_history_inputs([year], window)[0][:, rows, cols] for year in self.years
        ]
        return rows + window.row_off, cols + window.col_off, np.stack(yearly_inputs)
