"""Tells what `data.path` points at, and opens it."""

import logging
from collections.abc import Sequence

import numpy as np

from palmap.core.calendar import Calendar
from palmap.core.cube import Cube
from palmap.core.errors import InputError, listing
from palmap.data.modis import open_modis
from palmap.data.paths import RASTER_SUFFIXES, find_files, required, with_suffix
from palmap.data.series import SeriesTable, read_series
from palmap.data.settings import DataSettings
from palmap.data.stacks import open_stack

log = logging.getLogger(__name__)


def open_data(settings: DataSettings) -> list[Cube] | SeriesTable:
    """Return a cube a tile, or a series table."""
    location = required(settings.path, "data.path", "imagery or a series table")
    files = find_files(location, "data.path")
    if granules := with_suffix(files, ".hdf"):
        if settings.scale is not None:
            log.warning("data.scale is not applied: MOD09A1 has a scale of its own")
        return open_modis(granules)
    if rasters := with_suffix(files, *RASTER_SUFFIXES):
        return [open_stack(rasters, settings)]
    if len(files) == 1:
        return read_series(files[0], settings)
    raise InputError(
        f"data.path: {location} holds no .hdf, .tif or .jp2 imagery, only "
        f"{listing(file.name for file in files)}. For a series table, name the file itself."
    )


def years_to_map(cube: Cube, calendar: Calendar, min_coverage: float) -> list[int]:
    """Return the years that a cube spans well enough, and say which it does not."""
    years = calendar.covered_years(cube.dates, min_coverage, cube.name)
    if not years:
        raise InputError(
            f"{cube.name} runs from {cube.dates[0]} to {cube.dates[-1]}, which spans less than "
            f"{min_coverage:.0%} of any mapping year (they start in month {calendar.year_start}). "
            "Add dates, or lower data.min_coverage."
        )
    if partial := sorted(set(calendar.covered_years(cube.dates, 0, cube.name)) - set(years)):
        log.info(
            "%s: leaving out the partial years %s (data.min_coverage)", cube.name, listing(partial)
        )
    return years


def all_dates(cubes: Sequence[Cube]) -> np.ndarray:
    return np.unique(np.concatenate([cube.dates for cube in cubes]))
