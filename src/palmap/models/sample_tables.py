"""Conversions between tables of samples and the tensors that the models take and give."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from palmap.core.maps import MISSING
from palmap.core.samples import Samples

_PROBABILITY_DECIMALS = 6


def class_indices(samples: Samples, column: str, names: tuple[str, ...]) -> Tensor:
    """Turn a column of names into indices.

    Args:
        samples: The pixel-years.
        column: The column of `samples.info`, such as "class" or "species".
        names: The legend's names, in order.

    Returns:
        (sample,) uint8 positions in `names`; MISSING for any other name.
    """
    indices = pd.Index(names).get_indexer(samples.column(column))
    return torch.tensor(np.where(indices < 0, MISSING, indices), dtype=torch.uint8)


def look_up_names(indices: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Return the name of each index, and an empty one for MISSING."""
    name_table = np.full(MISSING + 1, "", dtype=object)
    name_table[: len(names)] = names
    return name_table[indices]


def arrange_by_year(samples: Samples, values: Tensor) -> Tensor:
    """Arrange (..., pixel-year) values as (year, ..., sample), with MISSING or NaN in the holes."""
    year_indices, sample_indices = samples.year_and_sample_indices()
    year_count = int(year_indices.max(initial=0)) + 1
    sample_count = int(sample_indices.max(initial=-1)) + 1
    fill = torch.nan if values.is_floating_point() else MISSING
    table = values.new_full((year_count, sample_count, *values.shape[:-1]), fill)
    table[year_indices, sample_indices] = values.movedim(-1, 0)
    return table.movedim(1, -1)


def prediction_table(
    samples: Samples, class_names: Sequence[str], predicted: np.ndarray, probabilities: np.ndarray
) -> pd.DataFrame:
    """Return the table of predictions.csv.

    Args:
        samples: The pixel-years. Their labels and folds get a column if they have any.
        class_names: The legend's classes.
        predicted: (sample,) class indices; MISSING where unobserved.
        probabilities: (class, sample).
    """
    info = samples.info
    columns = {
        "sample_id": info["sample_id"],
        "year": info["year"].astype(int),
        "predicted": look_up_names(predicted, class_names),
    }
    labels = info.get("class", info["label"])
    if labels.ne("").any():
        columns["label"] = labels
    if "fold" in info:
        columns["fold"] = info["fold"]
    for name, row in zip(class_names, probabilities, strict=True):
        columns[f"probability_{name}"] = row.astype(float).round(_PROBABILITY_DECIMALS)
    return pd.DataFrame(columns)
