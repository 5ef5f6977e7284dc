"""Reads the time series of single pixels out of cubes, a block and a year at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from rasterio.windows import Window

from palmap.core.calendar import year_and_day
from palmap.core.cube import Cube
from palmap.core.progress import progress
from palmap.core.samples import Samples
from palmap.data.sources import all_dates

# Given the counts of days, bands and samples, returns a float32 array of that shape, full of NaN.
# It may be on disk.
Allocate = Callable[[int, int, int], np.ndarray]

_JANUARY = 1


class _BlockSeries(NamedTuple):
    """The series of the requested pixels in one block and year.

    Attributes:
        positions: (pixel,) where each stands among the pixel-years that were requested.
        dates: (time,) datetime64[D].
        values: (time, band, pixel) float32.
    """

    positions: np.ndarray
    dates: np.ndarray
    values: np.ndarray


def allocate_in_memory(day_count: int, band_count: int, sample_count: int) -> np.ndarray:
    """Allocate the values of samples in memory, as float32 NaN.

    Args:
        day_count: The length of the first axis.
        band_count: The length of the second.
        sample_count: The length of the third.
    """
    return np.full((day_count, band_count, sample_count), np.nan, dtype=np.float32)


def read_samples(
    cubes: Sequence[Cube],
    pixel_years: pd.DataFrame,
    year_start: int,
    bands: Sequence[str],
    block_edge: int,
    allocate: Allocate,
) -> Samples:
    """Read pixel-years onto one axis of days, which holds every day that the imagery has.

    Args:
        cubes: The imagery, a cube a tile.
        pixel_years: Rows with a tile, row, col and year. They become the samples' `info`.
        year_start: The month in which a mapping year starts, from 1 to 12.
        bands: The stored or derived bands to read.
        block_edge: The side, in pixels, of the largest window that is read at once.
        allocate: Makes the array to read into, such as `allocate_in_memory`.
    """
    pixel_years = pixel_years.reset_index(drop=True)
    _, days = year_and_day(all_dates(cubes), year_start)
    day_axis = np.unique(days)
    values = allocate(len(day_axis), len(bands), len(pixel_years))
    for block in _read_by_block(cubes, pixel_years, year_start, bands, block_edge):
        _, block_days = year_and_day(block.dates, year_start)
        day_indices = np.searchsorted(day_axis, block_days)
        values[np.ix_(day_indices, np.arange(len(bands)), block.positions)] = block.values
    return Samples(values, day_axis, tuple(bands), pixel_years)


def read_observations(
    cubes: Sequence[Cube], pixels: pd.DataFrame, bands: Sequence[str], block_edge: int
) -> pd.DataFrame:
    """Read every image of each pixel within its period, whatever the mapping years.

    Args:
        cubes: The imagery, a cube a tile.
        pixels: Rows with a tile, row and col, and the `first` and `last` day of the period.
        bands: The stored or derived bands to read.
        block_edge: The side, in pixels, of the largest window that is read at once.

    Returns:
        A row for each pixel and date, under the pixel's index in `pixels`: the date, and a column
        for each band, with NaN where it is masked.
    """
    image_years, _ = year_and_day(all_dates(cubes), _JANUARY)
    years = pd.DataFrame({"year": np.unique(image_years)})
    pixel_years = pixels.reset_index(names="pixel").merge(years, how="cross")
    pixel_years = pixel_years[
        pixel_years["year"].between(pixel_years["first"].dt.year, pixel_years["last"].dt.year)
    ]
    observations = [
        _observations_in_periods(block, pixel_years, cubes, bands)
        for block in _read_by_block(cubes, pixel_years, _JANUARY, bands, block_edge)
    ]
    if not observations:
        return pd.DataFrame()
    return pd.concat(observations).sort_index(kind="stable")


def _observations_in_periods(
    block: _BlockSeries, pixel_years: pd.DataFrame, cubes: Sequence[Cube], bands: Sequence[str]
) -> pd.DataFrame:
    """Return a row for each image of a block that covers a pixel within the pixel's period."""

    def column(name: str) -> np.ndarray:
        return pixel_years[name].to_numpy()[block.positions]

    cube = cubes[column("tile")[0]]
    is_imaged = cube.covers(column("row"), column("col"), np.searchsorted(cube.dates, block.dates))
    dates = block.dates[:, None]
    in_period = (dates >= column("first")) & (dates <= column("last"))
    times, pixels = np.nonzero(is_imaged & in_period)
    observations = pd.DataFrame(block.values[times, :, pixels], columns=list(bands))
    observations.insert(0, "date", block.dates[times])
    return observations.set_axis(column("pixel")[pixels])


def _read_by_block(
    cubes: Sequence[Cube],
    pixel_years: pd.DataFrame,
    year_start: int,
    bands: Sequence[str],
    block_edge: int,
) -> Iterator[_BlockSeries]:
    """Read, for each block and year, the smallest window that holds its requested pixels."""
    all_rows = pixel_years["row"].to_numpy()
    all_cols = pixel_years["col"].to_numpy()
    positions_by_block = pixel_years.groupby(
        ["tile", all_rows // block_edge, all_cols // block_edge, "year"]
    ).indices
    with progress("Reading samples", len(positions_by_block)) as advance:
        for (tile, _, _, year), positions in sorted(positions_by_block.items()):
            cube = cubes[tile]
            image_years, _ = year_and_day(cube.dates, year_start)
            times = np.flatnonzero(image_years == year)
            rows = all_rows[positions]
            cols = all_cols[positions]
            top = int(rows.min())
            left = int(cols.min())
            window = Window(left, top, int(cols.max()) - left + 1, int(rows.max()) - top + 1)
            values = cube.read(window, times, bands)[..., rows - top, cols - left]
            yield _BlockSeries(positions, cube.dates[times], values)
            advance()
