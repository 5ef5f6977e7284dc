"""Single sampling units: which lie under given points, where they lie, and their strata."""

import numpy as np
import pandas as pd
import shapely
from rasterio.windows import Window

from palmap.core.grid import centres_in_grids, locate_in_grids
from palmap.core.maps import MISSING
from palmap.methods.accuracy.sampling.frames import SamplingFrame
from palmap.methods.accuracy.sampling.threads import map_in_threads

POSITION_COLUMNS = ["tile", "row", "col"]

# The (row, col) steps from a unit's centre to its corners, in order around it.
_CORNER_OFFSETS = (-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)


def locate_units(frame: SamplingFrame, longitude: np.ndarray, latitude: np.ndarray) -> pd.DataFrame:
    """Return the unit under each point.

    Args:
        frame: The sampling frame.
        longitude: (point,) degrees in WGS 84.
        latitude: (point,) degrees in WGS 84.

    Returns:
        tile, row and col, in the first tile that holds the point. The tile is -1 if none does.
    """
    positions = locate_in_grids(frame.grids, longitude, latitude)
    return pd.DataFrame(positions.T, columns=POSITION_COLUMNS)


def add_coordinates(frame: SamplingFrame, units: pd.DataFrame) -> pd.DataFrame:
    """Add the longitude and latitude of each unit's centre."""
    tiles, rows, cols = units[POSITION_COLUMNS].to_numpy().T
    longitude, latitude = centres_in_grids(frame.grids, tiles, rows, cols)
    return units.assign(longitude=longitude, latitude=latitude)


def unit_outlines(frame: SamplingFrame, units: pd.DataFrame) -> np.ndarray:
    """Return the polygon of each unit, in WGS 84."""
    corners = []
    for row_offset, col_offset in _CORNER_OFFSETS:
        corner = units.assign(row=units["row"] + row_offset, col=units["col"] + col_offset)
        corners.append(add_coordinates(frame, corner)[["longitude", "latitude"]])
    return np.asarray(shapely.polygons(np.stack(corners, axis=1)))


def read_unit_strata(frame: SamplingFrame, units: pd.DataFrame) -> np.ndarray:
    """Return the name of each unit's stratum; "" on nodata and off the map."""
    tiles, rows, cols = units[POSITION_COLUMNS].to_numpy().T

    def read_group(group: np.ndarray) -> np.ndarray:
        group_rows = rows[group]
        group_cols = cols[group]
        top = int(group_rows.min())
        left = int(group_cols.min())
        bounding_window = Window.from_slices(
            (top, int(group_rows.max()) + 1), (left, int(group_cols.max()) + 1)
        )
        strata = frame.read(int(tiles[group[0]]), bounding_window)
        return strata[group_rows - top, group_cols - left]

    groups = _group_by_window(frame, tiles, rows, cols)
    group_strata = map_in_threads("Reading the points", read_group, groups)
    stratum_indices = np.full(len(units), MISSING)
    for group, strata in zip(groups, group_strata, strict=True):
        stratum_indices[group] = strata

    # Reading may have added strata, so their names are looked up last.
    names = np.full(MISSING + 1, "", dtype=object)
    names[: len(frame.stratum_names)] = frame.stratum_names
    return names[stratum_indices]


def _group_by_window(
    frame: SamplingFrame, tiles: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> list[np.ndarray]:
    """Return the indices of the units in each of the frame's windows that has any."""
    groups = []
    for tile in range(len(frame.grids)):
        in_tile = np.flatnonzero(tiles == tile)
        windows = frame.windows(tile)
        tops = sorted({window.row_off for window in windows})
        lefts = sorted({window.col_off for window in windows})
        window_rows = np.searchsorted(tops, rows[in_tile], "right")
        window_cols = np.searchsorted(lefts, cols[in_tile], "right")
        window_ids = window_rows * len(lefts) + window_cols
        for in_window in pd.Series(window_ids).groupby(window_ids).indices.values():
            groups.append(in_tile[in_window])
    return groups
