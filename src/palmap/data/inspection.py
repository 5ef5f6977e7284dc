"""A quick description of an input, and of what may be wrong with it."""

import warnings
from collections.abc import Sequence

import numpy as np
from rasterio.windows import Window

from palmap.core.calendar import Calendar, year_and_day
from palmap.core.cube import Cube
from palmap.core.errors import listing
from palmap.data.bands import LARGEST_PHYSICAL
from palmap.data.series import SeriesTable
from palmap.data.settings import DataSettings

_DATES_READ, _PIXELS_READ = 24, 128  # at most, and along a side


def describe_cube(cube: Cube, settings: DataSettings) -> list[str]:
    grid = cube.grid
    height, width = min(grid.height, _PIXELS_READ), min(grid.width, _PIXELS_READ)
    window = Window((grid.width - width) // 2, (grid.height - height) // 2, width, height)
    times = np.unique(np.linspace(0, len(cube.dates) - 1, _DATES_READ).round().astype(int))
    values = cube.read(window, times, cube.bands).reshape(len(times), len(cube.bands), -1)

    calendar = Calendar.infer(settings.year_start or 1, cube.dates)
    spanned = calendar.covered_years(cube.dates, 0, cube.name)
    full = calendar.covered_years(cube.dates, settings.min_coverage, cube.name)
    dated = year_and_day(cube.dates, calendar.year_start)[0]
    problems = value_problems(values, cube.bands)
    if partial := [year for year in spanned if year not in full]:
        problems.append(f"partial years, which are not mapped: {listing(partial)}")
    if empty := [year for year in full if year not in dated]:
        problems.append(f"years without a date, which only the HMM can fill: {listing(empty)}")
    years = f"{full[0]} to {full[-1]}" if full else "none in full"
    return [
        f"tile: {cube.name}",
        f"sensor: {cube.sensor}",
        f"grid: {grid}",
        f"pixel area: {grid.pixel_area_ha().mean():.5g} ha",
        f"dates: {len(cube.dates)}, {cube.dates[0]} to {cube.dates[-1]}",
        f"years: {years}, starting in month {calendar.year_start}",
        f"bands: {', '.join(cube.bands)}",
        f"values, in the central {height} by {width} pixels on {len(times)} dates:",
        *_value_lines(values, cube.bands),
        *_problem_lines(problems),
    ]


def describe_table(table: SeriesTable, settings: DataSettings) -> list[str]:
    samples = table.rows.drop_duplicates(["sample_id", "label"])
    labels = samples["label"].replace("", "(none)").value_counts().sort_index()
    calendar, values = table.calendar(settings.year_start), table.values.T[None]
    problems = value_problems(values, table.bands)
    if unplaced := int(samples["longitude"].isna().sum()):
        problems.append(f"{unplaced} samples lack coordinates, so validation cannot be spatial")
    return [
        "sensor: series table",
        f"samples: {samples['sample_id'].nunique()}, in {len(table.rows)} rows",
        f"labels: {', '.join(f'{label} {count}' for label, count in labels.items())}",
        f"dates: {len(np.unique(table.dates))}, {table.dates.min()} to {table.dates.max()}",
        f"years: {len(calendar.days)} dates each, starting in month {calendar.year_start}",
        f"bands: {', '.join(table.bands)}",
        "values:",
        *_value_lines(values, table.bands),
        *_problem_lines(problems),
    ]


def _percentiles(values: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty bands
        return np.asarray(np.nanpercentile(values, [1, 50, 99], axis=(0, 2)).T)


def _value_lines(values: np.ndarray, bands: Sequence[str]) -> list[str]:
    valid, width = (~np.isnan(values)).mean(axis=(0, 2)), max(map(len, bands))
    return [
        f"  {band:<{width}}  {share:6.1%} valid"
        + (f", median {median:.4g}, 1-99 % range {low:.4g} to {high:.4g}" if share else "")
        for band, share, (low, median, high) in zip(bands, valid, _percentiles(values), strict=True)
    ]


def value_problems(values: np.ndarray, bands: Sequence[str]) -> list[str]:
    """Say what looks wrong with (time, band, pixel) values."""
    medians = dict(zip(bands, _percentiles(values)[:, 1], strict=True))
    problems = []
    if empty := [band for band, median in medians.items() if np.isnan(median)]:
        problems.append(f"no valid value was seen in {listing(empty)}")
    if large := [band for band, median in medians.items() if abs(median) > LARGEST_PHYSICAL]:
        problems.append(
            f"{listing(large)}: too large for a reflectance or an index. If these are stored "
            "counts, set data.scale (0.0001 for MODIS)"
        )
    return problems


def _problem_lines(problems: list[str]) -> list[str]:
    return (
        ["problems:", *(f"  {problem}" for problem in problems)] if problems else ["problems: none"]
    )
