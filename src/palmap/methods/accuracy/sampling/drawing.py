"""Draws samples. Within a stratum, every hectare has the same chance, also on a grid in degrees."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.methods.accuracy.sampling.allocation import Allocation
from palmap.methods.accuracy.sampling.unit_index import Inventory, strata_at
from palmap.methods.accuracy.settings import AccuracySettings

log = logging.getLogger(__name__)

_REGION_SIZE = 250  # PALM takes 200 to 300 from each difference region


def draw(
    inventory: Inventory, settings: AccuracySettings, design: str, rng: np.random.Generator
) -> tuple[pd.DataFrame, float]:
    """Return the units, and the half-width that the overall accuracy should come to."""
    names, (size, allocation) = (
        list(inventory.strata.index),
        plan(inventory.strata, settings, design),
    )
    counts = allocation.counts(size)
    if design == "systematic":
        units = _systematic(inventory, size, rng)
    else:
        groups = [names] if design == "random" else [[name] for name in names]
        units = at_random(inventory, list(zip(groups, counts, strict=True)), rng)
    return units.assign(map=units["stratum"]), allocation.half_width(counts)


def plan(strata: pd.DataFrame, settings: AccuracySettings, design: str) -> tuple[int, Allocation]:
    """Return the sample's size, and how a stratified design shares it out."""
    goal, total = settings.goal, int(strata["units"].sum())
    expected = {name_key(name): value for name, value in goal.users_accuracy.items()}
    keys = [[name_key(name), *codes.split()] for name, codes in strata["code"].items()]
    if unknown := expected.keys() - {key for own in keys for key in own}:
        raise InputError(
            f"goal.users_accuracy names {format_list(sorted(unknown))}, but the strata are "
            f"{format_list(strata.index, 20)}."
        )
    if settings.allocation == "optimal" and not expected:
        log.warning("Without goal.users_accuracy, the optimal allocation is the proportional one")
    accuracies = np.array(
        [next((expected[key] for key in own if key in expected), goal.accuracy) for own in keys]
    )
    units, weights = (
        strata["units"].to_numpy(),
        (strata["area_ha"] / strata["area_ha"].sum()).to_numpy(),
    )
    if design in ("random", "systematic"):
        units, weights, accuracies = np.array([total]), np.ones(1), weights @ accuracies[:, None]
    rule = "equal" if design == "difference" else settings.allocation
    allocation = Allocation(rule, units, weights, accuracies, settings.min_per_stratum)
    if (settings.size or 0) > total:
        raise InputError(f"size={settings.size}, but the map has only {total} units. Lower it.")
    if design == "difference":
        return settings.size or int(np.minimum(units, _REGION_SIZE).sum()), allocation
    return settings.size or allocation.size_for(goal.half_width), allocation


def at_random(
    inventory: Inventory, groups: Sequence[tuple[list[str], int]], rng: np.random.Generator
) -> pd.DataFrame:
    """Draw a simple random sample of some size from each group of strata."""
    drawn = (_ranks(inventory, strata, size, rng) for strata, size in groups)
    return inventory.find({name: ranks for own in drawn for name, ranks in own.items()})


def _systematic(inventory: Inventory, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Lay a lattice with a random start, which has `size` points on the map on average."""
    cell, parts = inventory.strata["area_ha"].sum() / size, []
    for tile, (grid, areas) in enumerate(
        zip(inventory.frame.grids, inventory.row_areas, strict=True)
    ):
        across = max(1.0, np.sqrt(cell / areas.mean()))
        cols = np.arange(rng.random() * across, grid.width, across).astype(int)
        # Rows are spaced by area, which differs from one to the next on a grid in degrees.
        edges, down = areas.cumsum(), cell / across
        rows = np.unique(edges.searchsorted(np.arange(rng.random() * down, edges[-1], down)))
        row, col = np.meshgrid(rows, cols, indexing="ij")
        parts.append(pd.DataFrame({"tile": tile, "row": row.ravel(), "col": col.ravel()}))
    units = pd.concat(parts, ignore_index=True)
    units["stratum"] = strata_at(inventory.frame, units)
    if len(units := units[units["stratum"] != ""]) < 2:
        raise InputError(f"A lattice for size={size} has {len(units)} points on the map. Raise it.")
    return units.reset_index(drop=True)


def _ranks(
    inventory: Inventory, strata: list[str], size: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draw from some strata as from one. Smaller units are passed over in proportion."""
    own = inventory.strata.loc[strata]
    starts = np.r_[0, own["units"].cumsum()]
    largest = max(areas.max() for areas in inventory.row_areas)
    evenness = own["area_ha"].sum() / starts[-1] / largest
    tried = size if evenness > 1 - 1e-9 else min(starts[-1], int(1.5 * size / evenness) + 100)
    ranks = rng.choice(starts[-1], tried, replace=False)
    stratum = starts.searchsorted(ranks, "right") - 1
    ranks, areas = ranks - starts[stratum], np.empty(tried)
    for number, name in enumerate(strata):
        areas[stratum == number] = inventory.pixel_areas(name, ranks[stratum == number])
    taken = np.argsort(rng.random(tried) * largest > areas, kind="stable")[:size]
    return {name: ranks[taken[stratum[taken] == number]] for number, name in enumerate(strata)}
