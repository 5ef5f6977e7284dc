"""The folds file, which fixes the samples, folds and classes of a cross-validation."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.samples import Samples
from palmap.data.tables.table import Table, read_table

log = logging.getLogger(__name__)

# If more than this share of the rows number their fold, the rest are taken for typing errors.
_MOSTLY_NUMBERED = 0.9


def apply_folds(samples: Samples, path: Path) -> Samples:
    """Keep the samples that a folds file lists, with its `fold` and, if it has one, its `class`."""
    folds = _read_folds(path)
    sample_ids = samples.info["sample_id"]
    is_observed = folds["sample_id"].isin(sample_ids[samples.observed()])
    unobserved_ids = folds["sample_id"][~is_observed]
    if len(unobserved_ids):
        raise InputError(
            f"{path} lists {len(unobserved_ids)} samples for which the data hold no valid series: "
            f"{format_list(unobserved_ids)}. Remove them, or check that the files belong together."
        )
    if folds["fold"].nunique() < 2:
        raise InputError(f"{path} has only the fold {folds['fold'].iloc[0]}. Give at least two.")

    listed = samples.take(np.flatnonzero(sample_ids.isin(folds["sample_id"])))
    sample_folds = folds.set_index("sample_id").loc[listed.info["sample_id"]]
    listed = listed.assign({name: sample_folds[name].to_numpy() for name in sample_folds.columns})
    folds_per_group = listed.info.groupby("group")["fold"].nunique()
    if split_groups := int((folds_per_group > 1).sum()):
        log.warning(
            "%s spreads %d places over several folds, which flatters a model", path, split_groups
        )
    return listed


def _read_folds(path: Path) -> pd.DataFrame:
    """Return a row for each sample: its sample_id and fold, and its class if the file has any."""
    table = read_table(path, ("sample_id", "fold"))
    folds = pd.DataFrame({name: table.text(name) for name in ("sample_id", "fold")})
    # The table reader knows a lone `class` column as `label`.
    if class_column := next((name for name in ("class", "label") if name in table), None):
        folds["class"] = table.text(class_column)
    for name in folds.columns:
        table.require_filled(name, (folds[name] == "").to_numpy())
    folds["fold"] = folds["fold"].str.normalize("NFKC")
    _check_fold_names(folds["fold"], table)

    folds = folds.drop_duplicates()
    is_relisted = folds["sample_id"].duplicated()
    if is_relisted.any():
        position = is_relisted.idxmax()
        raise InputError(
            f"{table.describe_row(position)}: sample {folds['sample_id'][position]} is listed "
            "again with another fold or class. List each sample once."
        )
    return folds


def _check_fold_names(fold_names: pd.Series, table: Table) -> None:
    is_number = fold_names.str.fullmatch(r"-?\d+")
    if _MOSTLY_NUMBERED < is_number.mean() < 1:
        position = is_number.idxmin()
        raise InputError(
            f"{table.describe_row(position)}: the fold is {fold_names[position]}, "
            "and the others are whole numbers. Correct it, or name all folds alike."
        )
