"""Tells what `data.path` points at, and opens it."""

import logging
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from palmap.core.calendar import Calendar
from palmap.core.cube import Cube
from palmap.core.errors import InputError, format_list
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.discovery import discover_scenes
from palmap.data.settings import DataSettings
from palmap.data.tables.series import SeriesTable, read_series

log = logging.getLogger(__name__)


def open_data(settings: DataSettings) -> Sequence[Cube] | SeriesTable:
    """Return a cube a tile, or a series table."""
    found = discover_scenes(settings)
    return read_series(found, settings) if isinstance(found, Path) else found.require_all_readable()


def open_imagery(settings: DataSettings, families: Collection[str] = ()) -> list[SceneCube]:
    """Return a cube a tile, of the given kinds of imagery or of all."""
    found = discover_scenes(settings, families)
    if isinstance(found, Path):
        raise InputError(f"data.path: {found} is no imagery. If it is a series table, train on it.")
    return found.require_all_readable()


def mappable_years(cube: Cube, calendar: Calendar, min_coverage: float) -> list[int]:
    """Return the years that a cube spans well enough, and say which it does not."""
    years = calendar.covered_years(cube.date_range, min_coverage, cube.name)
    if not years:
        raise InputError(
            f"{cube.name} runs from {cube.date_range[0]} to {cube.date_range[1]}, which spans less than "
            f"{min_coverage:.0%} of any mapping year (they start in month {calendar.year_start}). "
            "Add dates, or lower data.min_coverage."
        )
    if partial := sorted(set(calendar.covered_years(cube.date_range, 0, cube.name)) - set(years)):
        log.info(
            "%s: leaving out the partial years %s (data.min_coverage)",
            cube.name,
            format_list(partial),
        )
    return years


def all_dates(cubes: Sequence[Cube]) -> np.ndarray:
    return np.unique(np.concatenate([cube.dates for cube in cubes]))
