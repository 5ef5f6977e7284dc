"""Sets validation samples apart from training samples, in space."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from palmap.core.samples import Samples

_CELLS_ALONG_THE_EXTENT = (12, 24, 48, 96, 192, 384)
# A class with fewer places than this does not force smaller cells on the others.
_PLACES_TO_SPLIT = 10


def spatial_split(
    info: pd.DataFrame, classes: np.ndarray, share: float, seed: int, blocks: bool = True
) -> np.ndarray:
    """Mark about `share` of each class for validation, in whole square cells.

    While a common class misses the validation side, the cells that hold it are cut in four. In
    the end, or without `blocks` or coordinates, whole groups stand in for cells. A class always
    keeps at least half of its samples for training.
    """
    groups = pd.factorize(info["group"])[0]
    classes = pd.factorize(classes)[0]
    totals = np.bincount(classes)
    common = pd.Series(groups).groupby(classes).nunique().to_numpy() >= _PLACES_TO_SPLIT
    units, missed = np.zeros_like(groups), np.ones_like(common)
    for finer in (*(_cells(info, groups) if blocks else ()), groups):
        cut = np.isin(units, units[missed[classes]])
        units = pd.factorize(np.where(cut, finer, -1 - units))[0]
        held = _draw(units, classes, share, np.random.default_rng(seed))
        reached = np.bincount(classes[held], minlength=len(totals)) / totals
        missed = (common & (reached < share / 2)) | (not held.any())
        if not missed.any():
            break
    return held


def same_place(samples: Samples, others: Samples) -> np.ndarray:
    """Tell which samples share a pixel (or, in a table, a group) with any of `others`."""
    keys = ["tile", "row", "col"] if "tile" in samples.info else ["group"]
    mine, theirs = (pd.MultiIndex.from_frame(part.info[keys]) for part in (samples, others))
    return np.asarray(mine.isin(theirs))


def _cells(info: pd.DataFrame, groups: np.ndarray) -> Iterator[np.ndarray]:
    """Yield ever finer partitions, none of which cuts a group."""
    centres = info[["longitude", "latitude"]].groupby(groups).transform("mean").to_numpy()
    extent = np.ptp(centres, axis=0).max()
    if extent > 0:  # false for NaN too
        for count in _CELLS_ALONG_THE_EXTENT:
            cells = ((centres - centres.min(axis=0)) / extent * count).astype(int)
            yield pd.factorize(cells[:, 0] * (count + 1) + cells[:, 1])[0]


def _draw(
    units: np.ndarray, classes: np.ndarray, share: float, rng: np.random.Generator
) -> np.ndarray:
    """Take units in random order, each if it brings the classes' shares nearer to `share`."""
    shares = np.zeros((units.max() + 1, classes.max() + 1))
    np.add.at(shares, (units, classes), 1)
    shares /= shares.sum(axis=0)
    reached, taken = np.zeros(shares.shape[1]), np.zeros(len(shares), dtype=bool)
    for unit in rng.permutation(len(shares)):
        after = reached + shares[unit]
        if after.max() <= 0.5 and ((after - share) ** 2).sum() < ((reached - share) ** 2).sum():
            reached, taken[unit] = after, True
    return np.asarray(taken[units])
