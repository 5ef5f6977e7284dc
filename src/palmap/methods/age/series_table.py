"""Yearly NDVI from a table of series, and the table of ages that answers it."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from palmap.core.errors import InputError
from palmap.data.canopy.index import CanopyIndex
from palmap.data.imagery.composites import composite, times_by_year
from palmap.data.tables.series import SeriesTable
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


def read_yearly_series(
    table: SeriesTable, settings: AgeSettings, index: CanopyIndex | None
) -> tuple[pd.Index, CalibrationSet]:
    """Return a table's sample ids, and each sample's NDVI composited by year, in that order.

    Args:
        table: The input.
        settings: Give the season, the rule of compositing, and any reference stands.
        index: A canopy index to make too.
    """
    if settings.plantations.path:
        raise InputError(f"plantations.path needs imagery. Give {table.path} a column species.")
    sample_of_row, sample_ids = pd.factorize(table.rows["sample_id"])
    years, ndvi = _composite_rows(
        table,
        [find_ndvi_band(table, table.path)],
        lambda values: composite(values[:, 0], settings.composite),
        settings,
    )
    canopy = None
    if index is not None:
        bands = list(dict.fromkeys(index.bands_to_read(table.available_bands)))
        _, canopy = _composite_rows(table, bands, partial(index.of_year, bands=bands), settings)
    require_datable_ndvi(ndvi, table.path)
    species, names = pd.factorize(table.rows.groupby(sample_of_row)["species"].max())
    series = NdviSeries(mask_out_of_range(ndvi), species, canopy)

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
    table: SeriesTable,
    bands: Sequence[str],
    reduce_dates: Callable[[np.ndarray], np.ndarray],
    settings: AgeSettings,
) -> tuple[list[int], np.ndarray]:
    """Return the years, and (year, sample) what becomes of each season's (date, band, sample)."""
    row_values = table.read(bands)
    sample_of_row, sample_ids = pd.factorize(table.rows["sample_id"])
    dates, date_of_row = np.unique(table.dates, return_inverse=True)
    dates_by_year = times_by_year(dates, settings, settings.data.year_start, table.path)
    composites = []
    for season_dates in dates_by_year.values():
        in_season = np.isin(date_of_row, season_dates)
        date_in_season = season_dates.searchsorted(date_of_row[in_season])
        values = np.full((len(season_dates), len(bands), len(sample_ids)), np.nan, np.float32)
        values[date_in_season, :, sample_of_row[in_season]] = row_values[in_season]
        composites.append(reduce_dates(values))
    return list(dates_by_year), np.stack(composites)


def tabulate_ages(sample_ids: pd.Index, ages: StandAges) -> pd.DataFrame:
    """Return the rows of ages.csv, one for each sample."""
    status_names = np.array([*STATUS_NAMES, "too few years"])  # the last is the status -1
    table = pd.DataFrame(ages._asdict()).assign(status=status_names[ages.status])
    return table.round(4).set_axis(sample_ids.rename("sample_id")).reset_index()
