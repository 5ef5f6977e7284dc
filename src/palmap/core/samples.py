"""Time series of points, cut into mapping years."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

_CHUNK_SAMPLES = 8192


@dataclass(frozen=True, eq=False)
class Samples:
    """Pixel-years on a shared axis of days. A selection copies no values until they are read.

    Attributes:
        source: (day, band, any) float32, perhaps on disk; NaN where there is no valid observation.
        days: Ascending days since the start of the mapping year.
        bands: Band roles, such as red and nir.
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
        """Where each pixel-year stands along the last axis of `source`."""
        return np.arange(len(self)) if self.selection is None else self.selection

    @property
    def values(self) -> np.ndarray:
        """The (day, band, sample) values, all read into memory."""
        return self.read(slice(None))

    def read(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return the (day, band, sample) values of the pixel-years at some rows of `info`."""
        return np.asarray(self.source[:, :, self.source_indices[rows]])

    def chunks(self) -> Iterator[slice]:
        """Yield slices of the rows that are small enough to read at once; one if there are none."""
        for start in range(0, max(len(self), 1), _CHUNK_SAMPLES):
            yield slice(start, start + _CHUNK_SAMPLES)

    def column(self, name: str) -> np.ndarray:
        """Return a column of `info` as an array."""
        return self.info[name].to_numpy()

    def observed(self) -> np.ndarray:
        """Tell for each pixel-year whether every band has a valid observation."""
        return np.concatenate(
            [(~np.isnan(self.read(chunk))).any(axis=0).all(axis=0) for chunk in self.chunks()]
        )

    def year_and_sample_indices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where each pixel-year stands in a (year, sample) table that skips no year.

        Every sample starts in the first row, so that none depends on the years of the others.
        """
        years = self.info["year"].astype(np.int64)
        sample_indices, _ = pd.factorize(self.info["sample_id"])
        first_years = years.groupby(sample_indices).transform("min")
        return (years - first_years).to_numpy(copy=True), sample_indices

    def take(self, rows: np.ndarray) -> "Samples":
        """Select pixel-years by mask or by index."""
        info = self.info.iloc[rows].reset_index(drop=True)
        return replace(self, info=info, selection=self.source_indices[rows])

    def subsample(self, count: int, seed: int) -> "Samples":
        """Select `count` pixel-years at random, or all if there are no more. Their order stays."""
        drawn = np.random.default_rng(seed).permutation(len(self))[:count]
        return self.take(np.sort(drawn))

    def assign(self, columns: dict[str, object]) -> "Samples":
        """Add or replace columns of `info`."""
        return replace(self, info=self.info.assign(**columns))

    @staticmethod
    def stack(sample_sets: Sequence["Samples"]) -> "Samples":
        """Copy samples of the same bands into one new source, with the days of all."""
        days = np.unique(np.concatenate([samples.days for samples in sample_sets]))
        bands = sample_sets[0].bands
        ends = np.cumsum([len(samples) for samples in sample_sets])
        source = np.full((len(days), len(bands), ends[-1]), np.nan, dtype=np.float32)
        for samples, end in zip(sample_sets, ends, strict=True):
            source[days.searchsorted(samples.days), :, end - len(samples) : end] = samples.values
        # An empty table would change the types of the columns.
        tables = [samples.info for samples in sample_sets if len(samples)] or [sample_sets[0].info]
        return Samples(source, days, bands, pd.concat(tables, ignore_index=True))

    @staticmethod
    def join(selections: Sequence["Samples"]) -> "Samples":
        """Join selections of one source, without copying their values."""
        if any(samples.source is not selections[0].source for samples in selections):
            raise ValueError("only selections of one source can be joined")
        info = pd.concat([samples.info for samples in selections], ignore_index=True)
        indices = np.concatenate([samples.source_indices for samples in selections])
        return replace(selections[0], info=info, selection=indices)
