"""Time series of points, cut into mapping years."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Samples:
    """Pixel-years on a shared axis of days.

    Attributes:
        values: (day, band, sample) float32; NaN where there is no valid observation.
        days: Ascending days since the start of the mapping year.
        info: A row a pixel-year, with sample_id, year, longitude, latitude, label, species and
            group. Text is empty, and coordinates are NaN, where unknown. The members of a group
            (one place or one polygon) never part in a split.
    """

    values: np.ndarray
    days: np.ndarray
    bands: tuple[str, ...]
    info: pd.DataFrame

    def __len__(self) -> int:
        return len(self.info)

    def column(self, name: str) -> np.ndarray:
        return self.info[name].to_numpy()

    def observed(self) -> np.ndarray:
        """Tell for each pixel-year whether every band has a valid observation."""
        return np.asarray((~np.isnan(self.values)).any(axis=0).all(axis=0))

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where each pixel-year stands in a (year, sample) table that skips no year."""
        years = self.column("year").astype(np.int64)
        return years - (years.min() if len(self) else 0), pd.factorize(self.info["sample_id"])[0]

    def take(self, which: np.ndarray) -> "Samples":
        """Select pixel-years by mask or by index."""
        info = self.info.iloc[which].reset_index(drop=True)
        return replace(self, values=self.values[:, :, which], info=info)

    def assign(self, columns: dict[str, object]) -> "Samples":
        """Add or replace columns of `info`."""
        return replace(self, info=self.info.assign(**columns))

    @staticmethod
    def join(parts: Sequence["Samples"]) -> "Samples":
        """Put sets with the same bands on the union of their days."""
        days = np.unique(np.concatenate([part.days for part in parts]))
        shape = len(days), len(parts[0].bands), sum(len(part) for part in parts)
        values = np.full(shape, np.nan, dtype=np.float32)
        start = 0
        for part in parts:
            values[np.searchsorted(days, part.days), :, start : start + len(part)] = part.values
            start += len(part)
        info = pd.concat([part.info for part in parts], ignore_index=True)
        return Samples(values, days, parts[0].bands, info)
