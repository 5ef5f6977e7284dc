"""Yearly NDVI from a table of series, and the table of ages that answers it."""

from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.errors import InputError
from palmap.data.imagery.composites import composite, times_by_year
from palmap.data.tables.series import SeriesTable, read_series
from palmap.methods.age.calibration import CalibrationSet, resolve_species
from palmap.methods.age.dating import STATUS_NAMES, StandAges
from palmap.methods.age.ndvi import (
    NdviSeries,
    find_ndvi_band,
    mask_out_of_range,
    require_datable_ndvi,
)
from palmap.methods.age.references import (
    check_points_in_data,
    read_reference_points,
    split_references,
)
from palmap.methods.age.settings import AgeSettings


def read_yearly_series(path: Path, settings: AgeSettings) -> tuple[pd.Index, CalibrationSet]:
    """Return a table's sample ids, and each sample's NDVI composited by year, in that order."""
    table = read_series(path, settings.data)
    if settings.plantations.path:
        raise InputError(f"plantations.path needs imagery. Give {table.path} a column species.")
    sample_of_row, sample_ids = pd.factorize(table.rows["sample_id"])
    years, ndvi = _composite_rows(table, sample_of_row, len(sample_ids), settings)
    require_datable_ndvi(ndvi, table.path)
    species, names = pd.factorize(table.rows.groupby(sample_of_row)["species"].max())
    series = NdviSeries(mask_out_of_range(ndvi), species)

    references = None
    if settings.labels.path:
        points = read_reference_points(settings, years)
        samples = sample_ids.get_indexer(points["sample_id"])
        in_data = samples >= 0
        check_points_in_data(in_data, settings)
        planting_year = points["planting_year"].to_numpy()[in_data]
        references = split_references(series.take(samples[in_data]), planting_year, settings)
    species_names = resolve_species(tuple(names), settings.growth)
    return sample_ids, CalibrationSet(years, species_names, series, references)


def _composite_rows(
    table: SeriesTable, sample_of_row: np.ndarray, sample_count: int, settings: AgeSettings
) -> tuple[list[int], np.ndarray]:
    """Return the years, and the (year, sample) composite of each year's season."""
    row_ndvi = table.read([find_ndvi_band(table, table.path)])[:, 0]
    dates, date_of_row = np.unique(table.dates, return_inverse=True)
    dates_by_year = times_by_year(dates, settings, settings.data.year_start, table.path)
    yearly_ndvi = np.full((len(dates_by_year), sample_count), np.nan, np.float32)
    for year_ndvi, season_dates in zip(yearly_ndvi, dates_by_year.values(), strict=True):
        in_season = np.isin(date_of_row, season_dates)
        date_in_season = season_dates.searchsorted(date_of_row[in_season])
        season_ndvi = np.full((len(season_dates), sample_count), np.nan, np.float32)
        season_ndvi[date_in_season, sample_of_row[in_season]] = row_ndvi[in_season]
        year_ndvi[:] = composite(season_ndvi, settings.composite)
    return list(dates_by_year), yearly_ndvi


def tabulate_ages(sample_ids: pd.Index, ages: StandAges) -> pd.DataFrame:
    """Return the rows of ages.csv, one for each sample."""
    status_names = np.array([*STATUS_NAMES, "too few years"])  # the last is the status -1
    table = pd.DataFrame(ages._asdict()).assign(status=status_names[ages.status])
    return table.round(4).set_axis(sample_ids.rename("sample_id")).reset_index()
