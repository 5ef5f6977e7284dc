"""Selects sampling units, at random or on a lattice.

Within a stratum, a unit's inclusion probability follows its area. So every hectare is as likely to
be sampled as any other, also on a grid in degrees.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from palmap.core.errors import InputError
from palmap.methods.accuracy.sampling.unit_index import UnitIndex
from palmap.methods.accuracy.sampling.units import read_unit_strata

# Rejection sampling draws this many times the candidates that it expects to need, and some more.
_CANDIDATE_FACTOR = 1.5
_SPARE_CANDIDATES = 100


def draw_at_random(
    index: UnitIndex,
    stratum_groups: Sequence[list[str]],
    sample_sizes: np.ndarray,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Draw a random sample, without replacement, from each group of strata.

    Args:
        index: The counted sampling frame.
        stratum_groups: The names of the strata in each group, which is sampled as one stratum.
        sample_sizes: (group,) numbers of units to draw.
        rng: The source of randomness.

    Returns:
        tile, row, col and stratum of each unit, in the map's order.
    """
    ranks_by_stratum: dict[str, np.ndarray] = {}
    for stratum_names, sample_size in zip(stratum_groups, sample_sizes, strict=True):
        ranks_by_stratum |= _draw_ranks(index, stratum_names, sample_size, rng)
    return index.find_units(ranks_by_stratum)


def draw_systematic(index: UnitIndex, sample_size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Lay a lattice with a random start over each tile.

    Args:
        index: The counted sampling frame.
        sample_size: The number of lattice points that fall on the map, on average.
        rng: The source of randomness.

    Returns:
        tile, row, col and stratum of each unit that is not nodata.
    """
    area_per_point_ha = index.strata["area_ha"].sum() / sample_size
    lattices = []
    for tile, grid in enumerate(index.frame.grids):
        unit_areas_ha = index.unit_areas_ha[tile]
        col_step = max(1.0, np.sqrt(area_per_point_ha / unit_areas_ha.mean()))
        cols = np.arange(rng.random() * col_step, grid.width, col_step).astype(int)
        # Rows are spaced by area, which differs from one to the next on a grid in degrees.
        row_step_ha = area_per_point_ha / col_step
        row_ends_ha = unit_areas_ha.cumsum()
        row_positions_ha = np.arange(rng.random() * row_step_ha, row_ends_ha[-1], row_step_ha)
        rows = np.unique(row_ends_ha.searchsorted(row_positions_ha))
        lattice_rows, lattice_cols = np.meshgrid(rows, cols, indexing="ij")
        lattices.append(
            pd.DataFrame({"tile": tile, "row": lattice_rows.ravel(), "col": lattice_cols.ravel()})
        )

    units = pd.concat(lattices, ignore_index=True)
    units["stratum"] = read_unit_strata(index.frame, units)
    units = units[units["stratum"] != ""]
    if len(units) < 2:
        raise InputError(
            f"A lattice for size={sample_size} has {len(units)} points on the map. Raise it."
        )
    return units.reset_index(drop=True)


def _draw_ranks(
    index: UnitIndex, stratum_names: list[str], sample_size: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draw from some strata as from one, and return the ranks of the units in each.

    Candidates are drawn with equal probability, and then accepted in proportion to their area.
    """
    strata = index.strata.loc[stratum_names]
    first_ranks = np.r_[0, strata["size"].cumsum()]
    population_size = first_ranks[-1]
    max_area_ha = max(areas.max() for areas in index.unit_areas_ha)
    acceptance_rate = strata["area_ha"].sum() / population_size / max_area_ha
    if acceptance_rate > 1 - 1e-9:
        candidate_count = sample_size
    else:
        ample_count = int(_CANDIDATE_FACTOR * sample_size / acceptance_rate) + _SPARE_CANDIDATES
        candidate_count = min(population_size, ample_count)

    pooled_ranks = rng.choice(population_size, candidate_count, replace=False)
    stratum_indices = first_ranks.searchsorted(pooled_ranks, "right") - 1
    ranks = pooled_ranks - first_ranks[stratum_indices]
    areas_ha = np.empty(candidate_count)
    for stratum_index, name in enumerate(stratum_names):
        in_stratum = stratum_indices == stratum_index
        areas_ha[in_stratum] = index.areas_at_ranks_ha(name, ranks[in_stratum])

    is_rejected = rng.random(candidate_count) * max_area_ha > areas_ha
    # The accepted candidates sort first. If they are too few, rejected ones make up the size.
    selected = np.argsort(is_rejected, kind="stable")[:sample_size]
    return {
        name: ranks[selected[stratum_indices[selected] == stratum_index]]
        for stratum_index, name in enumerate(stratum_names)
    }
