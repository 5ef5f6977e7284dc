"""Reads a training set out of a table, or out of imagery with labelled places or label maps."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from palmap.core.calendar import Calendar, choose_year_start
from palmap.core.cube import Cube
from palmap.core.errors import InputError
from palmap.data.bands import select_bands
from palmap.data.labels.label_maps import is_label_raster, stable_evi
from palmap.data.labels.places import LabelledShapes, labelled_years, read_labelled_shapes
from palmap.data.paths import existing_file, require_setting
from palmap.data.samples.extraction import Allocate, read_samples
from palmap.data.samples.map_samples import plan_map_samples
from palmap.data.samples.pixel_draws import as_samples, draw_pixels, in_every_year
from palmap.data.samples.training_set import SampleRequest, TrainingSet
from palmap.data.sources import all_dates, mappable_years
from palmap.data.tables.series import SeriesTable

log = logging.getLogger(__name__)

_PIXEL = ["tile", "row", "col"]
_PREVIEW_SIDE = 64


def extract_training_set(
    source: Sequence[Cube] | SeriesTable, request: SampleRequest, allocate: Allocate
) -> TrainingSet:
    """Read the samples into an array from `allocate`."""
    if not isinstance(source, SeriesTable):
        return _from_imagery(source, request, allocate)
    data = request.data
    if request.labels.path or request.labels.plantation_map:
        raise InputError(
            f"data.path is the table {source.path}, whose labels are its label column. "
            "Leave out labels.path and labels.plantation_map, or give imagery."
        )
    calendar = source.calendar(data.year_start, data.step_days)
    rows = source.samples(
        calendar, select_bands([source], data.bands, source.path), data.min_coverage
    )
    stored = allocate(*rows.source.shape)
    stored[:] = rows.source
    rows = replace(rows, source=stored)
    unlabelled = rows.take(rows.column("label") == "").assign({"class": ""})
    none = rows.take(np.arange(0))
    return TrainingSet(calendar, rows, unlabelled, none, unlabelled, none)


def _from_imagery(cubes: Sequence[Cube], request: SampleRequest, allocate: Allocate) -> TrainingSet:
    data, labels, rng = request.data, request.labels, np.random.default_rng(request.labels.seed)
    location = require_setting(
        labels.path, "labels.path", "points, polygons or yearly class rasters"
    )
    places = None
    year_start = data.year_start or 1
    if not is_label_raster(location):
        if labels.plantation_map:
            raise InputError(
                f"labels.plantation_map prunes label maps, but {location} holds points or "
                "polygons. Leave it out."
            )
        places = read_labelled_shapes(existing_file(location, "labels.path"), data, labels)
        year_start = choose_year_start(*places.closed_periods(), data.year_start, location)
    bands = select_bands(cubes, data.bands, data.path)
    calendar = Calendar.infer(year_start, all_dates(cubes), data.step_days)
    years = np.unique(
        [y for cube in cubes for y in mappable_years(cube, calendar, data.min_coverage)]
    )

    if places is None:
        wanted, pool, species, last_map = plan_map_samples(
            cubes, years, labels, request.legend, rng
        )
    else:
        everywhere = [np.ones(cube.grid.shape, dtype=bool) for cube in cubes]
        pool = as_samples(draw_pixels(everywhere, labels.unlabelled_pixels, rng), cubes)
        pool = in_every_year(pool, years).assign(**{"class": ""})
        wanted = _plan_place_samples(places, cubes, years, year_start, labels.per_type, rng)
        species = wanted.head(0)
    between = _other_years(wanted, years) if places and request.every_year else wanted.head(0)
    plans = wanted, pool, species, between, _plan_preview(cubes, wanted, years)
    # One pass over the imagery serves all the sets.
    listed = pd.concat([plan[[*_PIXEL, "year"]].assign(part=n) for n, plan in enumerate(plans)])
    samples = read_samples(cubes, listed, year_start, bands, request.block, allocate)
    labelled, *others = (
        replace(samples.take(samples.column("part") == n), info=plan.reset_index(drop=True))
        for n, plan in enumerate(plans)
    )
    if places is None:
        holds = stable_evi(labelled, last_map, labels.evi_tolerance) & labelled.column("wanted")
        labelled = labelled.take(holds & labelled.observed())
        labelled = labelled.take(_at_most(labelled.info, labels.per_type, rng))
    return TrainingSet(calendar, labelled, *others)


def _other_years(wanted: pd.DataFrame, years: np.ndarray) -> pd.DataFrame:
    every = in_every_year(wanted.drop_duplicates(_PIXEL).drop(columns="year"), years)
    fresh = ~pd.concat([wanted, every]).duplicated([*_PIXEL, "year"]).to_numpy()[len(wanted) :]
    return every[fresh].assign(label="")


def _plan_preview(cubes: Sequence[Cube], wanted: pd.DataFrame, years: np.ndarray) -> pd.DataFrame:
    """Choose the square that has the most samples, in the first, middle and last year."""
    squares = wanted[_PIXEL].astype(int) // [1, _PREVIEW_SIDE, _PREVIEW_SIDE]
    tile, *corner = squares.value_counts().idxmax()
    rows, cols = (
        np.arange(min((start + 1) * _PREVIEW_SIDE, size))[-_PREVIEW_SIDE:]
        for start, size in zip(corner, cubes[tile].grid.shape, strict=True)
    )
    shown = np.unique(years[[0, len(years) // 2, -1]])
    index = pd.MultiIndex.from_product([shown, [tile], rows, cols], names=["year", *_PIXEL])
    return index.to_frame(index=False)


def _plan_place_samples(
    places: LabelledShapes,
    cubes: Sequence[Cube],
    years: np.ndarray,
    year_start: int,
    per_type: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    if (places.rows["label"] == "").all():
        raise InputError(
            f"{places.path} has no label column, or it is empty. Add the labels, or name their "
            "column as labels.column."
        )
    pixels = places.pixels(cubes, year_start)
    holds = labelled_years(pixels, years, year_start)
    if undated := int((~holds.any(axis=1)).sum()):
        problem = f"{undated} labels are of years outside the imagery's {years[0]} to {years[-1]}"
        if undated == len(pixels):
            raise InputError(f"{places.path}: all {problem}. Check the periods.")
        log.warning("%s: %s, and are left out", places.path, problem)
    pixel, year = np.nonzero(holds)
    wanted = pixels.iloc[pixel].assign(year=years[year]).drop(columns=["first", "last"])
    # Every point counts, but a few large polygons must not drown the rest.
    keep = ~wanted["polygon"].to_numpy()
    keep[~keep] = _at_most(wanted[~keep], per_type, rng)
    return wanted[keep]


def _at_most(info: pd.DataFrame, count: int, rng: np.random.Generator) -> np.ndarray:
    """Mark `count` random rows of each label, or all of a label that has fewer."""
    rank = pd.Series(rng.random(len(info))).groupby(info["label"].to_numpy()).rank()
    return np.asarray(rank <= count)
