"""The points that a user hands back, and the series of those that were never asked."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.cube import Cube
from palmap.core.errors import InputError, format_list
from palmap.core.grid import locate_in_grids
from palmap.core.samples import Samples
from palmap.data.labels.point_files import great_circle_metres, read_points
from palmap.data.samples.extraction import in_memory, read_samples
from palmap.data.settings import DataSettings, ShapeSettings
from palmap.models.features import Preprocessor

log = logging.getLogger(__name__)

_BLOCK = 128  # pixels that are read together


def read_answers(path: Path, source: ShapeSettings, data: DataSettings) -> pd.DataFrame:
    """Return sample_id, longitude, latitude, year, label, and `where` each row stands."""
    table, x, y = read_points(path, source, data, ("sample_id", "label"))
    column = table.column(source.column, "labels.column") if source.column else "label"
    table.require(column)
    table.require_filled("the id and the place", (table.text("sample_id") == "") & np.isnan(x + y))
    columns = {"sample_id": table.text("sample_id"), "longitude": x, "latitude": y}
    where = [table.where(position) for position in range(len(table))]
    return pd.DataFrame(
        columns | {"year": table.numbers("year"), "label": table.text(column), "where": where}
    )


def from_imagery(
    answers: pd.DataFrame, cubes: Sequence[Cube], year: int, features: Preprocessor
) -> Samples:
    """Read the series under points. Those without a year of their own are of `year`."""
    places = answers[["longitude", "latitude"]].to_numpy().T
    tile, row, col = locate_in_grids([cube.grid for cube in cubes], *places)
    wanted = answers.assign(
        year=answers["year"].fillna(year).astype(int), tile=tile, row=row, col=col
    )
    _require_found(wanted, wanted["tile"].to_numpy() >= 0)
    return read_samples(
        cubes, wanted, features.calendar.year_start, features.bands, _BLOCK, in_memory
    )


def from_table(answers: pd.DataFrame, pool: Samples) -> Samples:
    """Find the series of points: by id, else by place."""
    found, info = np.full(len(answers), -1), pool.info
    for number, answer in enumerate(answers.itertuples()):
        same = (info["sample_id"] == answer.sample_id).to_numpy()
        same = (
            same if same.any() else great_circle_metres(answer.longitude, answer.latitude, info) < 1
        )
        same = same & (pd.isna(answer.year) | (info["year"] == answer.year).to_numpy())
        found[number] = np.flatnonzero(same)[-1] if same.any() else -1
    _require_found(answers, found >= 0)
    return pool.take(found)


def _require_found(answers: pd.DataFrame, found: np.ndarray) -> None:
    if not found.all():
        raise InputError(
            f"{format_list(answers['where'][~found], 3)}: no such point was asked, and none lies on "
            "data.path. Check its id and its coordinates, or remove it."
        )
