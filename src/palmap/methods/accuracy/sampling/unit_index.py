"""Counts the units of a sampling frame in one pass, so that a second can find any of them.

A unit's *rank* is its position among the units of its stratum, in the order tile, row and column.
A sample is drawn as ranks, so it does not depend on how the map's files are chunked.

The counts are held for each *segment*: the part of one row of units that lies in one window.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from rasterio.windows import Window

from palmap.data.labels.legends import natural_sort_key
from palmap.kernels.tally import count_by_row
from palmap.methods.accuracy.sampling.frames import SamplingFrame
from palmap.methods.accuracy.sampling.threads import map_in_threads
from palmap.methods.accuracy.sampling.units import POSITION_COLUMNS

TileWindow = tuple[int, Window]


class _UnitInSegment(NamedTuple):
    """A unit whose column is yet to be read: it is the `rank`-th of its stratum in its segment."""

    row: int
    stratum: str
    rank: int


class UnitIndex:
    """The sizes of a frame's strata, and the means to find a unit by its stratum and rank.

    Making one reads the whole map, and refuses it if its strata cannot be what was meant.

    Attributes:
        frame: The sampling frame.
        unit_areas_ha: For each tile, the (row,) area of one unit. It varies on a grid in degrees.
        tile_windows: Every window of the frame, with its tile.
        strata: size (in units), area_ha and code, by the name of each stratum that has units.
    """

    def __init__(self, frame: SamplingFrame) -> None:
        self.frame = frame
        self.unit_areas_ha = [grid.pixel_area_ha() for grid in frame.grids]
        self._windows = [frame.windows(tile) for tile in range(len(frame.grids))]
        self._window_lefts = [
            sorted({window.col_off for window in windows}) for windows in self._windows
        ]
        self.tile_windows: list[TileWindow] = [
            (tile, window) for tile, windows in enumerate(self._windows) for window in windows
        ]
        self._segment_counts = self._count_segments()
        self.strata = self._sum_strata()
        frame.check_strata(list(self.strata.index))

    def areas_at_ranks_ha(self, stratum: str, ranks: np.ndarray) -> np.ndarray:
        """Return the areas of the units of some ranks in a stratum, without reading the map."""
        segments, _ = self._find_segments(stratum, ranks)
        areas_by_tile = [
            row_areas.repeat(len(lefts))
            for row_areas, lefts in zip(self.unit_areas_ha, self._window_lefts, strict=True)
        ]
        return np.asarray(np.concatenate(areas_by_tile)[segments])

    def find_units(self, ranks_by_stratum: dict[str, np.ndarray]) -> pd.DataFrame:
        """Return tile, row, col and stratum of the units of some ranks, in the map's order."""
        units_by_window = self._group_by_window(ranks_by_stratum)

        def find_columns(tile_window: TileWindow) -> list[tuple[int, int, int, str]]:
            tile, window = tile_window
            units = units_by_window[tile_window]
            top = min(unit.row for unit in units)
            bottom = max(unit.row for unit in units) + 1
            strata = self.frame.read(tile, Window(window.col_off, top, window.width, bottom - top))
            positions = []
            for unit in units:
                stratum_index = self.frame.stratum_names.index(unit.stratum)
                stratum_cols = np.flatnonzero(strata[unit.row - top] == stratum_index)
                col = window.col_off + int(stratum_cols[unit.rank])
                positions.append((tile, unit.row, col, unit.stratum))
            return positions

        by_window = map_in_threads("Placing the samples", find_columns, list(units_by_window))
        positions = sorted(position for positions in by_window for position in positions)
        return pd.DataFrame(positions, columns=[*POSITION_COLUMNS, "stratum"])

    def _count_segments(self) -> list[np.ndarray]:
        """Return each tile's (row, column of windows, stratum) int32 numbers of units."""
        window_counts = map_in_threads("Counting the strata", self._count_rows, self.tile_windows)
        segment_counts = [
            np.zeros((grid.height, len(lefts), len(self.frame.stratum_names)), np.int32)
            for grid, lefts in zip(self.frame.grids, self._window_lefts, strict=True)
        ]
        for (tile, window), counts in zip(self.tile_windows, window_counts, strict=True):
            rows, _ = window.toslices()
            window_column = self._window_lefts[tile].index(window.col_off)
            # A window that was read early lacks the strata that turned up later.
            segment_counts[tile][rows, window_column, : counts.shape[1]] = counts
        return segment_counts

    def _count_rows(self, tile_window: TileWindow) -> np.ndarray:
        tile, window = tile_window
        strata = self.frame.read(tile, window)  # this may add to the frame's strata
        return np.asarray(count_by_row(strata, len(self.frame.stratum_names)))

    def _sum_strata(self) -> pd.DataFrame:
        names = self.frame.stratum_names
        codes = self.frame.stratum_codes
        row_counts = np.concatenate(
            [counts.sum(axis=1, dtype=np.int64) for counts in self._segment_counts]
        )
        row_areas_ha = np.concatenate(self.unit_areas_ha)
        columns = {
            "size": row_counts.sum(axis=0),
            "area_ha": [(row_areas_ha * counts).sum() for counts in row_counts.T],
            "code": [" ".join(map(str, sorted(codes.get(name, [])))) for name in names],
        }
        # The names are in the order in which threads met them, which may vary.
        order = sorted(names, key=lambda name: (min(codes.get(name, [0])), natural_sort_key(name)))
        strata = pd.DataFrame(columns, index=names).loc[order]
        return strata[strata["size"] > 0].rename_axis("stratum")

    def _find_segments(self, stratum: str, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each unit's segment, numbered through all tiles, and its rank within that."""
        stratum_index = self.frame.stratum_names.index(stratum)
        counts = np.concatenate(
            [tile_counts[..., stratum_index].ravel() for tile_counts in self._segment_counts]
        )
        end_ranks = counts.cumsum(dtype=np.int64)
        segments = end_ranks.searchsorted(ranks, "right")
        first_ranks = (end_ranks - counts)[segments]
        return segments, ranks - first_ranks

    def _group_by_window(
        self, ranks_by_stratum: dict[str, np.ndarray]
    ) -> dict[TileWindow, list[_UnitInSegment]]:
        """Sort the units of some ranks into the windows that hold them."""
        first_segments = np.cumsum([0, *(counts[..., 0].size for counts in self._segment_counts)])
        units_by_window = defaultdict(list)
        for stratum, ranks in ranks_by_stratum.items():
            segments, segment_ranks = self._find_segments(stratum, np.sort(ranks))
            for segment, rank in zip(segments.tolist(), segment_ranks.tolist(), strict=True):
                tile = int(first_segments.searchsorted(segment, "right")) - 1
                segment_in_tile = segment - int(first_segments[tile])
                row, window_column = divmod(segment_in_tile, len(self._window_lefts[tile]))
                window = _window_of_segment(self._windows[tile], row, window_column)
                units_by_window[tile, window].append(_UnitInSegment(row, stratum, rank))
        return units_by_window


def _window_of_segment(windows: list[Window], row: int, window_column: int) -> Window:
    leftmost = next(i for i, window in enumerate(windows) if row < window.row_off + window.height)
    return windows[leftmost + window_column]
