"""The torchgeo view of a cube. No other module touches torchgeo, whose API changes by release."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
import torch
from geopandas import GeoDataFrame
from rasterio.windows import Window
from torchgeo.datasets import GeoDataset
from torchgeo.datasets.utils import GeoSlice
from torchgeo.samplers import GeoSampler

from palmap.core.calendar import first_day
from palmap.core.cube import Cube
from palmap.core.grid import Grid


def _slices(grid: Grid, window: Window) -> tuple[slice, slice]:
    (top, bottom), (left, right) = window.toranges()
    x, y = grid.transform @ (np.array([left, right]), np.array([top, bottom]))
    return slice(x.min(), x.max()), slice(y.min(), y.max())


class CubeDataset(GeoDataset):
    """Patches of a cube on its own grid, indexed by [xmin:xmax, ymin:ymax, tmin:tmax].

    A patch is a dict of `image` (time, band, y, x; NaN where invalid), `valid` (the same shape),
    `dates` (days since 1970), and the `window` and time `interval` that it covers.
    """

    def __init__(self, cube: Cube, bands: Sequence[str]) -> None:
        self.cube, self.bands = cube, tuple(bands)
        grid = cube.grid
        self._res = abs(grid.transform.a), abs(grid.transform.e)
        x, y = _slices(grid, Window(0, 0, grid.width, grid.height))
        period = pd.IntervalIndex.from_arrays(
            cube.dates[:1], cube.dates[-1:], closed="both", name="datetime"
        )
        footprint = shapely.box(x.start, y.start, x.stop, y.stop)
        self.index = GeoDataFrame(index=period, geometry=[footprint], crs=grid.crs.to_wkt())

    def __getitem__(self, query: GeoSlice) -> dict[str, Any]:
        x, y, t = self._disambiguate_slice(query)
        grid = self.cube.grid
        corners = np.array([x.start, x.stop]), np.array([y.start, y.stop])
        cols, rows = (np.sort(axis).round().astype(int) for axis in ~grid.transform @ corners)
        rows, cols = rows.clip(0, grid.height).tolist(), cols.clip(0, grid.width).tolist()
        if rows[0] == rows[1] or cols[0] == cols[1]:
            raise IndexError(f"{query} lies outside {self.bounds}")
        window = Window.from_slices(rows, cols)
        first, last = np.array([t.start, t.stop], dtype="datetime64[D]")
        times = np.flatnonzero((self.cube.dates >= first) & (self.cube.dates <= last))
        image = self.cube.read(window, times, self.bands)
        return {
            "image": torch.from_numpy(image),
            "valid": torch.from_numpy(~np.isnan(image)),
            "dates": torch.from_numpy(self.cube.dates[times].astype(np.int64)),
            "window": window,
            "interval": (first, last),
        }


class YearBlockSampler(GeoSampler):
    """Every block of a cube once, and within a block every mapping year in order."""

    def __init__(
        self, dataset: CubeDataset, size: int, years: Sequence[int], year_start: int
    ) -> None:
        super().__init__(dataset)
        grid = dataset.cube.grid
        self.blocks = [_slices(grid, window) for window in grid.blocks(size)]
        starts, ends = (first_day(np.array(years) + shift, year_start) for shift in (0, 1))
        self.periods = [
            slice(pd.Timestamp(start), pd.Timestamp(end - 1))
            for start, end in zip(starts, ends, strict=True)
        ]

    def __iter__(self) -> Iterator[GeoSlice]:
        return ((x, y, period) for x, y in self.blocks for period in self.periods)

    def __len__(self) -> int:
        return len(self.blocks) * len(self.periods)
