"""The paper's curve of omission and commission against the sieve's threshold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.core.maps import Maps
from palmap.data.label_maps import read_label_maps
from palmap.data.legends import classes_of, find_name
from palmap.data.settings import LabelSettings, LegendSettings
from palmap.models.sieve import error_counts

THRESHOLDS = (0, 2, 3, 5, 10, 15, 20, 30, 40, 50, 75, 100, 150, 200, 300, 500, 1000, 2000, 5000)


@dataclass(frozen=True, eq=False)
class Reference:
    """Where plantations stand for sure in one year, and where they may."""

    year: int
    confident: np.ndarray
    possible: np.ndarray


def read_reference(
    grid: Grid,
    years: Sequence[int],
    plantation: str | None,
    labels: LabelSettings,
    legend: LegendSettings,
) -> Reference | None:
    """Read the two maps that the curve needs; or return None if neither is given."""
    if not (labels.path or labels.plantation_map):
        return None
    if not (labels.path and labels.plantation_map and plantation):
        raise InputError(
            "Labels serve here only to draw the sieve's curve, which needs label maps as "
            "labels.path, a high-recall labels.plantation_map, and a plantation class."
        )
    year = labels.year_of_plantation_map(years)
    maps = read_label_maps(grid, labels, legend)
    name = find_name(plantation, classes_of(list(maps.names.values()), legend))
    if name is None and not legend.classes:
        raise InputError(
            f'labels.path: no type in {labels.path} is known as "{plantation}". '
            "Give the legend that the model was trained with."
        )
    possible = np.asarray(maps.plantations != 0)
    # The last detailed map that is not younger than the high-recall map.
    detailed = maps.codes[max(0, int(np.searchsorted(maps.years, year, "right")) - 1)]
    return Reference(year, np.isin(detailed, maps.codes_of(name, legend)) & possible, possible)


def tile_counts(
    maps: Maps, plantation: int, reference: Reference, connectivity: int
) -> pd.DataFrame:
    """Count the errors of one tile's maps, before the sieve, at each threshold."""
    mapped = maps.classes[maps.years.index(reference.year)] == plantation
    confident, possible = torch.as_tensor(reference.confident), torch.as_tensor(reference.possible)
    return error_counts(torch.as_tensor(mapped), confident, possible, THRESHOLDS, connectivity)


def curve_table(counts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Lay out sieve_curve.csv for all tiles together."""
    total = pd.concat(counts).groupby(level=0).sum()
    columns = {
        "omitted_pixels": total["omitted"],
        "committed_pixels": total["committed"],
        "omission": total["omitted"] / (total["omitted"] + total["found"]),
        "commission": total["committed"] / total["mapped"],
    }
    return pd.DataFrame(columns).round(6).reset_index()
