"""Measures the strata within each zone, in one pass over a sampling frame."""

import numpy as np
import pandas as pd

from palmap.core.maps import MISSING
from palmap.data.labels.zones import Zones
from palmap.methods.accuracy.sampling.threads import map_in_threads
from palmap.methods.accuracy.sampling.unit_index import TileWindow, UnitIndex


def measure_strata_by_zone(index: UnitIndex, zones: Zones) -> pd.DataFrame:
    """Return the hectares of each stratum, with a row a zone and a column a stratum."""
    frame = index.frame
    zones_by_tile = [zones.projected_to(grid) for grid in frame.grids]
    zone_count = len(zones.names)
    stratum_count = len(frame.stratum_names)

    def measure_window(tile_window: TileWindow) -> np.ndarray:
        tile, window = tile_window
        zone_indices = zones_by_tile[tile].rasterize(frame.grids[tile].subgrid(window))
        areas_ha = np.zeros(zone_count * stratum_count)
        if (zone_indices >= 0).any():
            stratum_indices = frame.read(tile, window)
            rows, _ = window.toslices()
            # Row by row, because the area of a unit may differ between rows.
            for row_zones, row_strata, unit_area_ha in zip(
                zone_indices, stratum_indices, index.unit_areas_ha[tile][rows], strict=True
            ):
                is_valid = (row_zones >= 0) & (row_strata != MISSING)
                cells = row_zones[is_valid].astype(np.intp) * stratum_count + row_strata[is_valid]
                unit_counts = np.bincount(cells)
                areas_ha[: len(unit_counts)] += unit_counts * unit_area_ha
        return areas_ha.reshape(zone_count, stratum_count)

    window_areas_ha = map_in_threads("Measuring the zones", measure_window, index.tile_windows)
    total_areas_ha = sum(window_areas_ha, np.zeros((zone_count, stratum_count)))
    table = pd.DataFrame(total_areas_ha, index=zones.names, columns=frame.stratum_names)
    return table[index.strata.index]
