"""Time series of points, cut into mapping years."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

_CHUNK = 8192


@dataclass(frozen=True, eq=False)
class Samples:
    """Pixel-years on a shared axis of days. A selection copies no values until they are read.

    Attributes:
        source: (day, band, any) float32, perhaps on disk; NaN where there is no valid observation.
        days: Ascending days since the start of the mapping year.
        info: A row a pixel-year, with sample_id, year, longitude, latitude, label, species and
            group. Text is empty, and coordinates are NaN, where unknown. The members of a group
            (one place or one polygon) never part in a split.
        selection: Where each pixel-year stands in `source`, unless they are all of it in order.
    """

    source: np.ndarray
    days: np.ndarray
    bands: tuple[str, ...]
    info: pd.DataFrame
    selection: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.info)

    @property
    def source_indices(self) -> np.ndarray:
        return np.arange(len(self)) if self.selection is None else self.selection

    @property
    def values(self) -> np.ndarray:
        """(day, band, sample), all in memory."""
        return self.read(slice(None))

    def read(self, which: np.ndarray | slice) -> np.ndarray:
        return np.asarray(self.source[:, :, self.source_indices[which]])

    def chunks(self) -> Iterator[slice]:
        """Cut the pixel-years into runs that are small enough to read; one if there are none."""
        return (slice(start, start + _CHUNK) for start in range(0, max(len(self), 1), _CHUNK))

    def column(self, name: str) -> np.ndarray:
        return self.info[name].to_numpy()

    def observed(self) -> np.ndarray:
        """Tell for each pixel-year whether every band has a valid observation."""
        seen = ((~np.isnan(self.read(run))).any(axis=0).all(axis=0) for run in self.chunks())
        return np.concatenate(list(seen))

    def year_and_sample_indices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where each pixel-year stands in a (year, sample) table that skips no year.

        Every sample starts in the first row, so that none depends on the years of the others.
        """
        years, sample = self.info["year"].astype(np.int64), pd.factorize(self.info["sample_id"])[0]
        return (years - years.groupby(sample).transform("min")).to_numpy(copy=True), sample

    def take(self, which: np.ndarray) -> "Samples":
        """Select pixel-years by mask or by index."""
        info = self.info.iloc[which].reset_index(drop=True)
        return replace(self, info=info, selection=self.source_indices[which])

    def subsample(self, count: int, seed: int) -> "Samples":
        """Select `count` pixel-years at random, or all if there are no more."""
        return self.take(np.sort(np.random.default_rng(seed).permutation(len(self))[:count]))

    def assign(self, columns: dict[str, object]) -> "Samples":
        """Add or replace columns of `info`."""
        return replace(self, info=self.info.assign(**columns))

    @staticmethod
    def stack(parts: Sequence["Samples"]) -> "Samples":
        """Copy samples of the same bands into one source, with the days of all."""
        days = np.unique(np.concatenate([part.days for part in parts]))
        ends, bands = np.cumsum([len(part) for part in parts]), parts[0].bands
        source = np.full((len(days), len(bands), ends[-1]), np.nan, dtype=np.float32)
        for part, end in zip(parts, ends, strict=True):
            source[days.searchsorted(part.days), :, end - len(part) : end] = part.values
        filled = [part.info for part in parts if len(part)] or [parts[0].info]
        return Samples(source, days, bands, pd.concat(filled, ignore_index=True))

    @staticmethod
    def join(parts: Sequence["Samples"]) -> "Samples":
        """Join selections of one source."""
        if any(part.source is not parts[0].source for part in parts):
            raise ValueError("only selections of one source can be joined")
        info = pd.concat([part.info for part in parts], ignore_index=True)
        selection = np.concatenate([part.source_indices for part in parts])
        return replace(parts[0], info=info, selection=selection)
