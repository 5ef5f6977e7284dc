"""Imagery on one grid, read window by window."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rasterio.windows import Window

from palmap.core.grid import Grid


@dataclass(frozen=True, eq=False)
class Cube(ABC):
    """A tile's time series in physical units.

    Attributes:
        name: The tile's name, which is also its output folder.
        sensor: What the files were recognised as.
        dates: Ascending and distinct, as datetime64[D].
        bands: Band roles, such as red and nir.
    """

    name: str
    sensor: str
    grid: Grid
    dates: np.ndarray
    bands: tuple[str, ...]

    @property
    def available_bands(self) -> tuple[str, ...]:
        """The `bands`, and those that are read or derived only on request."""
        return self.bands

    @property
    def date_range(self) -> np.ndarray:
        """The first and last date of the tile's own record. Its neighbours may add others."""
        return self.dates[[0, -1]]

    def covers(self, rows: np.ndarray, cols: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Tell, as (time, pixel), where an image lies at all, be it cloudy or clear.

        Args:
            rows, cols: (pixel,) positions on the grid.
            times: Indices into `dates`.
        """
        return np.ones((len(times), len(rows)), dtype=bool)

    @abstractmethod
    def read(self, window: Window, times: np.ndarray, bands: Sequence[str]) -> np.ndarray:
        """Return (time, band, y, x) float32 physical values, with NaN where they are invalid.

        Args:
            window: The pixels to read.
            times: Indices into `dates`.
            bands: Any of `available_bands`.
        """
