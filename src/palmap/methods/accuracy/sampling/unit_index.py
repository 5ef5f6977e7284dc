"""Streams over a frame: to count its strata, and to find single units in them."""

import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import pandas as pd
import rasterio
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from palmap.core.grid import centres_in_grids, locate_in_grids
from palmap.core.maps import MISSING
from palmap.core.progress import progress
from palmap.data.labels.legends import natural_sort_key
from palmap.data.labels.zones import Zones
from palmap.kernels.tally import count_by_row
from palmap.methods.accuracy.sampling.frames import Frame

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADS, _GDAL_CACHE = 4, 2**26
_UNIT = ["tile", "row", "col"]


class Inventory:
    """The units of each stratum, in the order tile, row and column, however the files are cut.

    Attributes:
        strata: units and area_ha, and code where the map has one, by the stratum's name.
    """

    def __init__(self, frame: Frame) -> None:
        self.frame, self.row_areas = frame, [grid.pixel_area_ha() for grid in frame.grids]
        self.windows = [frame.windows(tile) for tile in range(len(frame.grids))]
        self._lefts = [sorted({window.col_off for window in own}) for own in self.windows]
        parts = [(tile, window) for tile, own in enumerate(self.windows) for window in own]
        counted = _each("Counting the strata", self._count, parts)
        # (row, column of windows, stratum) for each tile.
        self._counts = [
            np.zeros((grid.height, len(lefts), len(frame.strata)), np.int32)
            for grid, lefts in zip(frame.grids, self._lefts, strict=True)
        ]
        for (tile, window), counts in zip(parts, counted, strict=True):
            column = self._lefts[tile].index(window.col_off)
            self._counts[tile][window.toslices()[0], column, : counts.shape[1]] = counts
        self.strata = self._totals()
        frame.check(self.strata["units"].to_dict())

    def pixel_areas(self, stratum: str, ranks: np.ndarray) -> np.ndarray:
        """Return the area of the units at some positions in a stratum, without reading them."""
        cells, _ = self._cells(stratum, ranks)
        areas = (a.repeat(len(lefts)) for a, lefts in zip(self.row_areas, self._lefts, strict=True))
        return np.asarray(np.concatenate(list(areas))[cells])

    def find(self, ranks: dict[str, np.ndarray]) -> pd.DataFrame:
        """Return tile, row, col and stratum of the units at some positions in each stratum."""
        firsts = np.cumsum([0, *(counts[..., 0].size for counts in self._counts)])
        wanted = defaultdict(list)
        for stratum, own in ranks.items():
            cells, within = self._cells(stratum, np.sort(own))
            for cell, rank in zip(cells.tolist(), within.tolist(), strict=True):
                tile = int(firsts.searchsorted(cell, "right")) - 1
                row, column = divmod(cell - int(firsts[tile]), len(self._lefts[tile]))
                wanted[tile, _window_at(self.windows[tile], row, column)].append(
                    (row, stratum, rank)
                )

        def look(part: tuple[int, Window]) -> list[tuple[int, int, int, str]]:
            (tile, window), rows = part, [row for row, _, _ in wanted[part]]
            top, left = min(rows), window.col_off
            image = self.frame.read(tile, Window(left, top, window.width, max(rows) - top + 1))
            index = self.frame.strata.index
            return [
                (tile, row, left + int(np.flatnonzero(image[row - top] == index(name))[rank]), name)
                for row, name, rank in wanted[part]
            ]

        found = [
            unit for units in _each("Placing the samples", look, list(wanted)) for unit in units
        ]
        return pd.DataFrame(sorted(found), columns=[*_UNIT, "stratum"])

    def by_zone(self, zones: Zones) -> pd.DataFrame:
        """Return the hectares of each stratum, with a row a zone."""
        frame, placed = self.frame, [zones.projected_to(grid) for grid in self.frame.grids]
        totals, strata = np.zeros((len(zones.names), len(frame.strata))), len(frame.strata)

        def count(part: tuple[int, Window]) -> np.ndarray:
            tile, window = part
            zone, areas = (
                placed[tile].rasterize(frame.grids[tile].subgrid(window)),
                np.zeros(totals.size),
            )
            if (zone >= 0).any():
                rows = zone, frame.read(tile, window), self.row_areas[tile][window.toslices()[0]]
                for own, image, area in zip(*rows, strict=True):
                    inside = (own >= 0) & (image != MISSING)
                    cells = np.bincount(own[inside].astype(np.intp) * strata + image[inside])
                    areas[: len(cells)] += cells * area
            return areas.reshape(totals.shape)

        parts = [(tile, window) for tile, own in enumerate(self.windows) for window in own]
        totals = sum(_each("Measuring the zones", count, parts), totals)
        return pd.DataFrame(totals, zones.names, frame.strata)[self.strata.index]

    def _count(self, part: tuple[int, Window]) -> np.ndarray:
        image = self.frame.read(*part)  # it may add strata
        return np.asarray(count_by_row(image, len(self.frame.strata)))

    def _totals(self) -> pd.DataFrame:
        by_row = np.concatenate([counts.sum(axis=1, dtype=np.int64) for counts in self._counts])
        names, codes = self.frame.strata, self.frame.codes
        columns = {
            "units": by_row.sum(axis=0),
            "area_ha": [(np.concatenate(self.row_areas) * own).sum() for own in by_row.T],
            "code": [" ".join(map(str, sorted(codes.get(name, [])))) for name in names],
        }
        order = sorted(names, key=lambda name: (min(codes.get(name, [0])), natural_sort_key(name)))
        strata = pd.DataFrame(columns, names).loc[order]
        return strata[strata["units"] > 0].rename_axis("stratum")

    def _cells(self, stratum: str, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which row of which window holds each unit, and its position there."""
        index = self.frame.strata.index(stratum)
        counts = np.concatenate([own[..., index].ravel() for own in self._counts])
        ends = counts.cumsum(dtype=np.int64)
        cells = ends.searchsorted(ranks, "right")
        return cells, ranks - (ends - counts)[cells]


def strata_at(frame: Frame, units: pd.DataFrame) -> np.ndarray:
    """Return the stratum of units with a tile, row and col; empty on nodata and off the map."""
    parts, positions = [], units[_UNIT].to_numpy().T
    for tile in range(len(frame.grids)):
        own, windows = np.flatnonzero(positions[0] == tile), frame.windows(tile)
        tops, lefts = (sorted({w.flatten()[axis] for w in windows}) for axis in (1, 0))
        rows, cols = positions[1:, own]
        which = np.searchsorted(tops, rows, "right") * len(lefts) + np.searchsorted(
            lefts, cols, "right"
        )
        parts += [(tile, own[group]) for group in pd.Series(which).groupby(which).indices.values()]

    def look(part: tuple[int, np.ndarray]) -> np.ndarray:
        rows, cols = positions[1:, part[1]]
        spans = ((int(axis.min()), int(axis.max()) + 1) for axis in (rows, cols))
        return frame.read(part[0], Window.from_slices(*spans))[rows - rows.min(), cols - cols.min()]

    found = np.full(len(units), MISSING)
    for (_, own), indices in zip(parts, _each("Reading the points", look, parts), strict=True):
        found[own] = indices
    return np.array([*frame.strata, *[""] * (MISSING + 1 - len(frame.strata))], dtype=object)[found]


def units_under(frame: Frame, longitude: np.ndarray, latitude: np.ndarray) -> pd.DataFrame:
    """Return the tile, row and col under each point: in the first tile that holds it, or -1."""
    return pd.DataFrame(locate_in_grids(frame.grids, longitude, latitude).T, columns=_UNIT)


def with_places(frame: Frame, units: pd.DataFrame) -> pd.DataFrame:
    """Add the longitude and latitude of each unit's centre."""
    places = centres_in_grids(frame.grids, *units[_UNIT].to_numpy().T)
    return units.assign(longitude=places[0], latitude=places[1])


def _window_at(windows: Sequence[Window], row: int, column: int) -> Window:
    first = next(n for n, window in enumerate(windows) if row < window.row_off + window.height)
    return windows[first + column]


def _each(title: str, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Work on a few threads, so that decoding and counting overlap."""
    pool, results = ThreadPoolExecutor(min(_THREADS, os.cpu_count() or 1)), []
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE),
        progress(title, len(items)) as advance,
    ):
        try:
            for result in pool.map(work, items):
                results.append(result)
                advance()
        finally:
            pool.shutdown(cancel_futures=True)
    return results
