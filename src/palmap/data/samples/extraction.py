"""Reads the series of single pixels out of cubes."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from rasterio.windows import Window

from palmap.core.calendar import year_and_day
from palmap.core.cube import Cube
from palmap.core.progress import progress
from palmap.core.samples import Samples
from palmap.data.sources import all_dates

# Returns a (day, band, sample) float32 array of NaN, which may be on disk.
Allocate = Callable[[int, int, int], np.ndarray]


def in_memory(days: int, bands: int, count: int) -> np.ndarray:
    return np.full((days, bands, count), np.nan, dtype=np.float32)


def read_samples(
    cubes: Sequence[Cube],
    wanted: pd.DataFrame,
    year_start: int,
    bands: Sequence[str],
    block: int,
    allocate: Allocate,
) -> Samples:
    """Read the pixel-years that `wanted` lists by tile, row, col and year. It becomes `info`."""
    wanted = wanted.reset_index(drop=True)
    axis = np.unique(year_and_day(all_dates(cubes), year_start)[1])
    values = allocate(len(axis), len(bands), len(wanted))
    for which, dates, series in _read_by_block(cubes, wanted, year_start, bands, block):
        slots = np.searchsorted(axis, year_and_day(dates, year_start)[1])
        values[np.ix_(slots, np.arange(len(bands)), which)] = series
    return Samples(values, axis, tuple(bands), wanted)


def read_observations(
    cubes: Sequence[Cube], pixels: pd.DataFrame, bands: Sequence[str], block: int
) -> pd.DataFrame:
    """Return date and bands, by each pixel's index, for its images from `first` to `last`."""
    years = np.unique(year_and_day(all_dates(cubes), 1)[0])
    wanted = pixels.reset_index(names="pixel").merge(pd.DataFrame({"year": years}), how="cross")
    wanted = wanted[wanted["year"].between(wanted["first"].dt.year, wanted["last"].dt.year)]
    parts = []
    for which, dates, series in _read_by_block(cubes, wanted, 1, bands, block):
        first, last = (wanted[end].to_numpy()[which] for end in ("first", "last"))
        tile, rows, cols = (wanted[name].to_numpy()[which] for name in ("tile", "row", "col"))
        cube = cubes[tile[0]]
        imaged = cube.covers(rows, cols, np.searchsorted(cube.dates, dates))
        time, pixel = np.nonzero(imaged & (dates[:, None] >= first) & (dates[:, None] <= last))
        part = pd.DataFrame(series[time, :, pixel], columns=list(bands))
        part.insert(0, "date", dates[time])
        parts.append(part.set_axis(wanted["pixel"].to_numpy()[which][pixel]))
    return pd.concat(parts).sort_index(kind="stable") if parts else pd.DataFrame()


def _read_by_block(
    cubes: Sequence[Cube], wanted: pd.DataFrame, year_start: int, bands: Sequence[str], block: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield positions in `wanted`, dates and (time, band, pixel) values, by block and year."""
    rows, cols = wanted["row"].to_numpy(), wanted["col"].to_numpy()
    groups = wanted.groupby(["tile", rows // block, cols // block, "year"]).indices
    with progress("Reading samples", len(groups)) as advance:
        for (tile, _, _, year), which in sorted(groups.items()):
            cube, row, col = cubes[tile], rows[which], cols[which]
            times = np.flatnonzero(year_and_day(cube.dates, year_start)[0] == year)
            top, left = int(row.min()), int(col.min())
            window = Window(left, top, int(col.max()) - left + 1, int(row.max()) - top + 1)
            yield (
                which,
                cube.dates[times],
                cube.read(window, times, bands)[..., row - top, col - left],
            )
            advance()
