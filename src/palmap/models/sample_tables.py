"""Samples' classes as indices, and their values by year."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from palmap.core.maps import MISSING
from palmap.core.samples import Samples


def class_indices(samples: Samples, column: str, names: tuple[str, ...]) -> Tensor:
    """Return the position in `names` of each sample's value, or MISSING."""
    found = pd.Index(names).get_indexer(samples.column(column))
    return torch.tensor(np.where(found < 0, MISSING, found), dtype=torch.uint8)


def arrange_by_year(samples: Samples, values: Tensor) -> Tensor:
    """Arrange (..., pixel-year) values as (year, ..., sample), with MISSING or NaN in the holes."""
    year, sample = samples.year_and_sample_indices()
    shape = int(year.max(initial=0)) + 1, int(sample.max(initial=-1)) + 1, *values.shape[:-1]
    table = values.new_full(shape, torch.nan if values.is_floating_point() else MISSING)
    table[year, sample] = values.movedim(-1, 0)
    return table.movedim(1, -1)


def names_at(indices: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Return the name of each index; empty for MISSING."""
    return np.array([*names, *[""] * (MISSING + 1 - len(names))], dtype=object)[indices]


def prediction_table(
    samples: Samples, classes: Sequence[str], best: np.ndarray, probabilities: np.ndarray
) -> pd.DataFrame:
    """Lay out predictions.csv, from class indices and (class, sample) probabilities."""
    info = samples.info
    columns = {"sample_id": info["sample_id"], "year": info["year"].astype(int)}
    columns["predicted"] = names_at(best, classes)
    if (labels := info.get("class", info["label"])).ne("").any():
        columns["label"] = labels
    if "fold" in info:
        columns["fold"] = info["fold"]
    for name, row in zip(classes, probabilities, strict=True):
        columns[f"probability_{name}"] = row.astype(float).round(6)
    return pd.DataFrame(columns)
