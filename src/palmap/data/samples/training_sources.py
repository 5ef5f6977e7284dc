"""Reads a training set out of a series table, or out of imagery and its labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from palmap.core.calendar import Calendar, choose_year_start
from palmap.core.cube import Cube
from palmap.core.errors import InputError
from palmap.core.samples import Samples
from palmap.data.bands import select_bands
from palmap.data.labels.label_maps import is_label_raster
from palmap.data.labels.labelled_shapes import LabelledShapes, read_labelled_shapes
from palmap.data.paths import existing_file, require_setting
from palmap.data.samples.extraction import Allocate, read_samples
from palmap.data.samples.map_samples import plan_map_samples, select_map_samples
from palmap.data.samples.pixel_draws import PIXEL_COLUMNS
from palmap.data.samples.shape_samples import plan_shape_samples, plan_years_without_label
from palmap.data.samples.training_set import SampleRequest, TrainingSet
from palmap.data.sources import all_dates, mappable_years
from palmap.data.tables.series import SeriesTable

_PREVIEW_EDGE = 64  # pixels


def extract_training_set(
    source: Sequence[Cube] | SeriesTable, request: SampleRequest, allocate: Allocate
) -> TrainingSet:
    """Choose the training samples and read their series. `with_classes` then applies the legend.

    Args:
        source: The imagery, a cube a tile; or a series table, which holds its labels.
        request: The settings that choose the samples.
        allocate: Makes the one array that holds the values of all samples.
    """
    if isinstance(source, SeriesTable):
        return _extract_from_table(source, request, allocate)
    return _extract_from_imagery(source, request, allocate)


def _extract_from_table(
    table: SeriesTable, request: SampleRequest, allocate: Allocate
) -> TrainingSet:
    if request.labels.path or request.labels.plantation_map:
        raise InputError(
            f"data.path is the table {table.path}, whose labels are its label column. "
            "Leave out labels.path and labels.plantation_map, or give imagery."
        )
    calendar = table.infer_calendar(request.data.year_start, request.data.step_days)
    bands = select_bands([table], request.data.bands, table.path)
    samples = table.cut_into_years(calendar, bands, request.data.min_coverage)
    values = allocate(*samples.source.shape)
    values[:] = samples.source
    samples = replace(samples, source=values)

    unlabelled = samples.take(samples.column("label") == "").assign({"class": ""})
    empty = samples.take(np.arange(0))
    return TrainingSet(
        calendar,
        labelled=samples,
        unlabelled=unlabelled,
        species=empty,
        between=unlabelled,
        preview=empty,
    )


def _extract_from_imagery(
    cubes: Sequence[Cube], request: SampleRequest, allocate: Allocate
) -> TrainingSet:
    data = request.data
    labels = request.labels
    shapes, year_start = _read_shapes_and_year_start(request)
    bands = select_bands(cubes, data.bands, data.path)
    calendar = Calendar.infer(year_start, all_dates(cubes), data.step_days)
    years = np.unique(
        [year for cube in cubes for year in mappable_years(cube, calendar, data.min_coverage)]
    )

    rng = np.random.default_rng(labels.seed)
    if shapes is None:
        plan, last_map_year = plan_map_samples(cubes, years, labels, request.legend, rng)
    else:
        plan = plan_shape_samples(shapes, cubes, years, year_start, labels, rng)
    if shapes is not None and request.every_year:
        between = plan_years_without_label(plan.labelled, years)
    else:
        between = plan.labelled.head(0)
    pixel_years = {
        "labelled": plan.labelled,
        "unlabelled": plan.unlabelled,
        "species": plan.species,
        "between": between,
        "preview": _plan_preview(cubes, plan.labelled, years),
    }

    subsets = _read_subsets(cubes, pixel_years, year_start, bands, request.block_edge, allocate)
    if shapes is None:
        subsets["labelled"] = select_map_samples(subsets["labelled"], last_map_year, labels, rng)
    return TrainingSet(calendar, **subsets)


def _read_shapes_and_year_start(request: SampleRequest) -> tuple[LabelledShapes | None, int]:
    """Return the labelled shapes, or None for label maps; and the month in which years start."""
    location = require_setting(
        request.labels.path, "labels.path", "points, polygons or yearly class rasters"
    )
    if is_label_raster(location):
        return None, request.data.year_start or 1
    if request.labels.plantation_map:
        raise InputError(
            f"labels.plantation_map prunes label maps, but {location} holds points or "
            "polygons. Leave it out."
        )
    path = existing_file(location, "labels.path")
    shapes = read_labelled_shapes(path, request.data, request.labels)
    first_days, last_days = shapes.closed_periods()
    return shapes, choose_year_start(first_days, last_days, request.data.year_start, location)


def _plan_preview(cubes: Sequence[Cube], labelled: pd.DataFrame, years: np.ndarray) -> pd.DataFrame:
    """List the pixels of the square with the most samples, in the first, middle and last year."""
    squares = labelled[PIXEL_COLUMNS].astype(int) // [1, _PREVIEW_EDGE, _PREVIEW_EDGE]
    tile, square_row, square_col = squares.value_counts().idxmax()
    grid = cubes[tile].grid
    rows = _preview_indices(square_row, grid.height)
    cols = _preview_indices(square_col, grid.width)
    preview_years = np.unique(years[[0, len(years) // 2, -1]])
    pixel_years = pd.MultiIndex.from_product(
        [preview_years, [tile], rows, cols], names=["year", *PIXEL_COLUMNS]
    )
    return pixel_years.to_frame(index=False)


def _preview_indices(square: int, size: int) -> np.ndarray:
    """Return a square's pixels along an axis of `size`. At the axis's end, it moves back to fit."""
    stop = min((square + 1) * _PREVIEW_EDGE, size)
    return np.arange(stop)[-_PREVIEW_EDGE:]


def _read_subsets(
    cubes: Sequence[Cube],
    pixel_years: dict[str, pd.DataFrame],
    year_start: int,
    bands: Sequence[str],
    block_edge: int,
    allocate: Allocate,
) -> dict[str, Samples]:
    """Read several named lists of pixel-years in one pass over the imagery, into one array."""
    numbered_lists = (
        info[[*PIXEL_COLUMNS, "year"]].assign(subset=number)
        for number, info in enumerate(pixel_years.values())
    )
    combined = pd.concat(numbered_lists)
    samples = read_samples(cubes, combined, year_start, bands, block_edge, allocate)
    subsets = {}
    for number, (name, info) in enumerate(pixel_years.items()):
        subset = samples.take(samples.column("subset") == number)
        subsets[name] = replace(subset, info=info.reset_index(drop=True))
    return subsets
