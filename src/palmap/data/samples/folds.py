"""The folds file, which fixes the samples, folds and classes of a cross-validation."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.samples import Samples
from palmap.data.tables.table import read_table

log = logging.getLogger(__name__)


def apply_folds(samples: Samples, path: Path) -> Samples:
    """Keep the listed samples, with a `fold` column, and a `class` column if the file has one."""
    table = read_table(path, ("sample_id", "fold"))
    columns = {"sample_id": "sample_id", "fold": "fold"}
    # The table reader knows a lone `class` column as `label`.
    if source := next((name for name in ("class", "label") if name in table), None):
        columns["class"] = source
    folds = pd.DataFrame({name: table.text(column) for name, column in columns.items()})
    for name in columns:
        table.require_filled(name, (folds[name] == "").to_numpy())
    folds["fold"] = folds["fold"].str.normalize("NFKC")
    numbered = folds["fold"].str.fullmatch(r"-?\d+")
    if 0.9 < numbered.mean() < 1:
        raise InputError(
            f"{table.where(numbered.idxmin())}: the fold is {folds['fold'][numbered.idxmin()]}, "
            "and the others are whole numbers. Correct it, or name all folds alike."
        )
    folds = folds.drop_duplicates()
    if (twice := folds["sample_id"].duplicated()).any():
        raise InputError(
            f"{table.where(twice.idxmax())}: sample {folds['sample_id'][twice.idxmax()]} is listed "
            "again with another fold or class. List each sample once."
        )
    ids = samples.info["sample_id"]
    if len(absent := folds["sample_id"][~folds["sample_id"].isin(ids[samples.observed()])]):
        raise InputError(
            f"{path} lists {len(absent)} samples for which the data hold no valid series: "
            f"{format_list(absent)}. Remove them, or check that the files belong together."
        )
    if folds["fold"].nunique() < 2:
        raise InputError(f"{path} has only the fold {folds['fold'].iloc[0]}. Give at least two.")
    listed = samples.take(np.flatnonzero(ids.isin(folds["sample_id"])))
    matched = folds.set_index("sample_id").loc[listed.info["sample_id"]]
    listed = listed.assign({name: matched[name].to_numpy() for name in matched.columns})
    if shared := int((listed.info.groupby("group")["fold"].nunique() > 1).sum()):
        log.warning("%s spreads %d places over several folds, which flatters a model", path, shared)
    return listed
