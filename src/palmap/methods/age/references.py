"""Reference stands of known planting year: two thirds calibrate the model, and the rest test it."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from palmap.core.errors import InputError
from palmap.data.labels.point_files import read_points
from palmap.data.paths import existing_file
from palmap.methods.age.ndvi import MIN_YEARS, NdviSeries
from palmap.methods.age.settings import AgeSettings

log = logging.getLogger(__name__)

_CALIBRATION_SHARE = 2 / 3
_EARLIEST_YEAR = 1800
_LATEST_YEAR = 2200


class ReferenceStands(NamedTuple):
    """The reference points that lie in the data.

    Attributes:
        series: Their yearly NDVI and their species.
        planting_year: (point,) the true year, or 0 where nothing is planted.
        held_out: (point,) True for those that validate the model, and do not calibrate it.
    """

    series: NdviSeries
    planting_year: np.ndarray
    held_out: np.ndarray


def read_reference_points(settings: AgeSettings, years: Sequence[int]) -> pd.DataFrame:
    """Read `labels.path`, without the stands that a record of these years cannot date.

    Returns:
        The columns sample_id, longitude, latitude and planting_year, which is 0 for no stand.
    """
    path = existing_file(str(settings.labels.path), "labels.path")
    table, longitude, latitude = read_points(
        path, settings.labels, settings.data, ("planting_year", "sample_id")
    )
    column = table.resolve_column(settings.labels.column or "planting_year", "labels.column")
    planting_year = np.nan_to_num(table.numbers(column))
    implausible = (planting_year < _EARLIEST_YEAR) | (planting_year > _LATEST_YEAR)
    invalid = (planting_year != 0) & ((planting_year % 1 > 0) | implausible)
    if invalid.any():
        row = int(invalid.argmax())
        raise InputError(
            f"{table.describe_row(row)}: {planting_year[row]:g} is not a year. Write it as "
            "2008, or leave it empty where nothing is planted."
        )
    points = pd.DataFrame(
        {
            "sample_id": table.text("sample_id"),
            "longitude": longitude,
            "latitude": latitude,
            "planting_year": planting_year.astype(int),
        }
    )
    too_old = (planting_year > 0) & (planting_year < years[0])
    too_young = planting_year > years[-1] + 1 - MIN_YEARS
    undatable = too_old | too_young
    if undatable.any():
        log.info(
            "Leaving out %d reference stands that are older than the record, or under three",
            undatable.sum(),
        )
    return points[~undatable].drop_duplicates().reset_index(drop=True)


def check_points_in_data(in_data: np.ndarray, settings: AgeSettings) -> None:
    """Warn of reference points that are not in the data, and refuse a file of only such."""
    if not in_data.any():
        raise InputError(
            f"No point of {settings.labels.path} is in {settings.data.path}. Check both."
        )
    if not in_data.all():
        log.warning("%d reference points are not in the data, and are left out", (~in_data).sum())


def split_references(
    series: NdviSeries, planting_year: np.ndarray, settings: AgeSettings
) -> ReferenceStands:
    """Hold out a random third of the stands, and of the other points (section 2.4).

    Args:
        series: The NDVI and the species at the reference points.
        planting_year: (point,) the true year, or 0 where nothing is planted.
        settings: Gives the seed. With `growth.calibrate=false`, and for histories, which have no
            ranges to set, every point is held out.
    """
    draws = pd.Series(np.random.default_rng(settings.seed).random(len(planting_year)))
    ranks = draws.groupby(planting_year > 0).rank(pct=True).to_numpy()
    sets_ranges = settings.growth.calibrate and series.canopy is None
    calibrates = (ranks <= _CALIBRATION_SHARE + 1e-9) & sets_ranges
    return ReferenceStands(series, planting_year, held_out=~calibrates)
