"""Sets validation samples apart from training samples, in space."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from palmap.core.samples import Samples
from palmap.data.samples.pixel_draws import PIXEL_COLUMNS

_CELLS_ALONG_THE_EXTENT = (12, 24, 48, 96, 192, 384)
# A class with fewer groups than this does not force smaller cells on the others.
_MIN_GROUPS_OF_COMMON_CLASS = 10
_MAX_VALIDATION_SHARE = 0.5


def spatial_split(
    info: pd.DataFrame, classes: np.ndarray, share: float, seed: int, blocks: bool = True
) -> np.ndarray:
    """Choose validation samples in whole square cells, so that they lie apart from the rest.

    While a common class misses the validation side, the cells that hold it are cut in four. In
    the end, or without coordinates, whole groups stand in for cells. A class always keeps at
    least half of its samples for training.

    Args:
        info: A row for each sample, with its group, longitude and latitude.
        classes: (sample,) the class of each, as names or numbers.
        share: The share of each class to aim for, from 0 to 1.
        seed: Seeds the order in which cells are tried.
        blocks: Split by cells. If false, split by group, wherever the groups lie.

    Returns:
        (sample,) bool, true for validation.
    """
    groups = pd.factorize(info["group"])[0]
    classes = pd.factorize(classes)[0]
    class_sizes = np.bincount(classes)
    groups_per_class = pd.Series(groups).groupby(classes).nunique().to_numpy()
    is_common = groups_per_class >= _MIN_GROUPS_OF_COMMON_CLASS
    partitions = [*_cell_partitions(info, groups), groups] if blocks else [groups]

    # A unit is what goes to one side as a whole. At first, all samples are one unit.
    units = np.zeros_like(groups)
    is_short = np.ones_like(is_common)
    for finer_units in partitions:
        needs_cutting = np.isin(units, units[is_short[classes]])
        # Negative numbers keep the units that stay whole apart from the finer ones.
        units = pd.factorize(np.where(needs_cutting, finer_units, -1 - units))[0]
        held_out = _draw_units(units, classes, share, np.random.default_rng(seed))
        held_out_shares = np.bincount(classes[held_out], minlength=len(class_sizes)) / class_sizes
        is_short = (is_common & (held_out_shares < share / 2)) | (not held_out.any())
        if not is_short.any():
            break
    return held_out


def shares_place(samples: Samples, reference: Samples) -> np.ndarray:
    """Tell which samples share a pixel (or, in a table, a group) with any of `reference`."""
    columns = PIXEL_COLUMNS if "tile" in samples.info else ["group"]
    places = pd.MultiIndex.from_frame(samples.info[columns])
    reference_places = pd.MultiIndex.from_frame(reference.info[columns])
    return np.asarray(places.isin(reference_places))


def _cell_partitions(info: pd.DataFrame, groups: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each sample's cell in ever finer square grids, none of which cuts a group."""
    centres = info[["longitude", "latitude"]].groupby(groups).transform("mean").to_numpy()
    extent = np.ptp(centres, axis=0).max()
    if extent > 0:  # false for NaN too
        for cell_count in _CELLS_ALONG_THE_EXTENT:
            x, y = ((centres - centres.min(axis=0)) / extent * cell_count).astype(int).T
            yield pd.factorize(x * (cell_count + 1) + y)[0]


def _draw_units(
    units: np.ndarray, classes: np.ndarray, share: float, rng: np.random.Generator
) -> np.ndarray:
    """Take units in random order, each if it brings the classes' shares nearer to `share`.

    Returns:
        (sample,) bool, true in the units that were taken.
    """
    unit_count = units.max() + 1
    class_count = classes.max() + 1
    unit_shares = np.zeros((unit_count, class_count))
    np.add.at(unit_shares, (units, classes), 1)
    unit_shares /= unit_shares.sum(axis=0)

    def squared_error(class_shares: np.ndarray) -> float:
        return ((class_shares - share) ** 2).sum()

    taken_shares = np.zeros(class_count)
    is_taken = np.zeros(unit_count, dtype=bool)
    for unit in rng.permutation(unit_count):
        with_unit = taken_shares + unit_shares[unit]
        leaves_enough = with_unit.max() <= _MAX_VALIDATION_SHARE
        if leaves_enough and squared_error(with_unit) < squared_error(taken_shares):
            taken_shares = with_unit
            is_taken[unit] = True
    return np.asarray(is_taken[units])
