"""The labelled sample, as people hand it back."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.data.bands import slug
from palmap.data.labels.legends import classes_of, unify_spelling
from palmap.data.labels.point_files import read_points
from palmap.data.paths import existing_file, require_setting
from palmap.data.settings import DataSettings, LegendSettings
from palmap.methods.accuracy.estimation.comparison import PRODUCTS
from palmap.methods.accuracy.settings import SampleFileSettings

_PLACE = ["longitude", "latitude"]


def read_sample(source: SampleFileSettings, data: DataSettings) -> pd.DataFrame:
    """Return `where` each row stands, its place or NaN, and its text or "" in the other columns."""
    path = existing_file(
        require_setting(source.path, "samples.path", "the labelled sample"), "samples.path"
    )
    table, x, y = read_points(path, source, data, ("reference", "map", "stratum"))
    column = table.column(source.column, "samples.column") if source.column else "reference"
    if column not in table and "label" not in table:
        raise InputError(
            f"{path} has no column reference; its columns are {format_list(table.cells.columns, 20)}. "
            "Name the one with the true classes as samples.column."
        )
    texts = {name: table.text(name) for name in ("sample_id", "stratum", *PRODUCTS)}
    texts["reference"] = table.text(column if column in table else "label")
    texts |= {name: table.text(name) for name in yearly_columns(table.cells.columns)}
    where = [table.where(position) for position in range(len(table))]
    return pd.DataFrame(texts | {"longitude": x, "latitude": y, "where": where})


def yearly_columns(names: Iterable[str]) -> dict[str, int]:
    """Return the year of each column such as reference_2005."""
    return {
        name: int(name[-4:]) for name in sorted(names) if re.fullmatch(r"reference_\d{4}", name)
    }


def spelt_alike(
    samples: pd.DataFrame, strata: pd.DataFrame | None, legend: LegendSettings
) -> pd.DataFrame:
    """Give each class one name: that of the strata, whether a cell has it or its code."""
    own: dict[str, str] = {str(code): name for code, name in legend.codes.items()}
    for name, codes in () if strata is None else strata["code"].items():
        own |= dict.fromkeys(codes.split(), name)
    names = {name_key(name): name for name in (() if strata is None else strata.index)}
    # "stable non-forest" is typed in many ways, but 1.5 and 15 are two codes.
    loose = {_letters(name): name for name in names.values() if not any(map(str.isdigit, name))}

    def usual(text: str) -> str:
        key = name_key(text)
        if key in names or not text:
            return names.get(key, text)
        text = own.get(key, text)
        if legend.classes or legend.ignore:
            listed = LegendSettings(
                classes=legend.classes, ignore=legend.ignore, codes=legend.codes
            )
            listed.rest = legend.rest or text
            text = classes_of([text], listed)[0]
        return names.get(name_key(text), loose.get(_letters(text), text))

    columns = ["stratum", "map", "reference", *yearly_columns(samples)]
    positions, distinct = pd.factorize(samples[columns].to_numpy().ravel())
    cells = np.array([usual(text) for text in distinct], dtype=object)[positions]
    return samples.assign(
        **dict(zip(columns, unify_spelling(cells).reshape(-1, len(columns)).T, strict=True))
    )


def usable(
    samples: pd.DataFrame, faults: Mapping[str, pd.Series]
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Drop rows with a fault, those without a reference, and repeats. Count each kind."""
    left_out = {}
    for reason, marks in ({"unlabelled": samples["reference"] == ""} | dict(faults)).items():
        left_out[reason], samples = int(marks[samples.index].sum()), samples[~marks[samples.index]]
    # A sample is known by its place; without one, by its id.
    place = (
        samples["longitude"].round(7).astype(str) + " " + samples["latitude"].round(7).astype(str)
    )
    named = ("id " + samples["sample_id"]).where(samples["sample_id"] != "", samples["where"])
    key = place.where(samples[_PLACE].notna().all(axis=1), named)
    # A sample around a mill may fall on one of a region, and counts in both.
    distinct = samples.assign(key=key + (samples["stratum"] == "mills").map({True: "m", False: ""}))
    distinct = distinct.drop_duplicates(["key", "stratum", "map", "reference"])
    if (again := distinct["key"].duplicated(keep=False)).any():
        first, second = distinct[again].sort_values("key", kind="stable").head(2).itertuples()
        raise InputError(
            f"{first.where} and {second.where.rpartition(', ')[2]} are one sample, with the map "
            f'"{first.map}" and "{second.map}" and the reference "{first.reference}" and '
            f'"{second.reference}". Keep one of the rows.'
        )
    left_out["duplicate"] = len(samples) - len(distinct)
    return distinct, {reason: count for reason, count in left_out.items() if count}


def _letters(name: str) -> str:
    return slug(name).replace("_", "") or name
