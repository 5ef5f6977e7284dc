"""Chooses the pixel-years to read when the labels are points or polygons."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from palmap.core.cube import Cube
from palmap.core.errors import InputError
from palmap.data.labels.labelled_shapes import LabelledShapes, labelled_years
from palmap.data.samples.pixel_draws import (
    PIXEL_COLUMNS,
    draw_per_label,
    draw_pixels,
    repeat_for_years,
    with_sample_columns,
)
from palmap.data.samples.training_set import SamplePlan
from palmap.data.settings import LabelSettings

log = logging.getLogger(__name__)


def plan_shape_samples(
    shapes: LabelledShapes,
    cubes: Sequence[Cube],
    years: np.ndarray,
    year_start: int,
    labels: LabelSettings,
    rng: np.random.Generator,
) -> SamplePlan:
    """Choose the labelled pixel-years under the shapes, and unlabelled pixels from anywhere.

    Args:
        shapes: The labelled points and polygons.
        cubes: The imagery, a cube a tile.
        years: (year,) the mapping years that the imagery covers, ascending.
        year_start: The month in which they start, from 1 to 12.
        labels: How many unlabelled pixels to draw, and how many samples of a label's polygons.
        rng: The source of the draws.
    """
    everywhere = [np.ones(cube.grid.shape, dtype=bool) for cube in cubes]
    pixels = with_sample_columns(draw_pixels(everywhere, labels.unlabelled_pixels, rng), cubes)
    unlabelled = repeat_for_years(pixels, years).assign(**{"class": ""})

    labelled = _labelled_pixel_years(shapes, cubes, years, year_start)
    # Every point counts, but a few large polygons must not drown the rest.
    in_polygon = labelled["polygon"].to_numpy()
    keep = ~in_polygon
    keep[in_polygon] = draw_per_label(labelled[in_polygon], labels.per_type, rng)
    labelled = labelled[keep]
    return SamplePlan(labelled, unlabelled, species=labelled.head(0))


def plan_years_without_label(labelled: pd.DataFrame, years: np.ndarray) -> pd.DataFrame:
    """List the labelled pixels in those of the `years` for which they have no label."""
    pixels = labelled.drop_duplicates(PIXEL_COLUMNS).drop(columns="year")
    pixel_years = repeat_for_years(pixels, years)
    is_repeat = pd.concat([labelled, pixel_years]).duplicated([*PIXEL_COLUMNS, "year"]).to_numpy()
    has_label = is_repeat[len(labelled) :]
    return pixel_years[~has_label].assign(label="")


def _labelled_pixel_years(
    shapes: LabelledShapes, cubes: Sequence[Cube], years: np.ndarray, year_start: int
) -> pd.DataFrame:
    """List each pixel under a shape in each year that its label stands for."""
    if (shapes.rows["label"] == "").all():
        raise InputError(
            f"{shapes.path} has no label column, or it is empty. Add the labels, or name their "
            "column as labels.column."
        )
    pixels = shapes.locate_pixels(cubes, year_start)
    is_labelled = labelled_years(pixels, years, year_start)
    if unused_count := int((~is_labelled.any(axis=1)).sum()):
        problem = (
            f"{unused_count} labels are of years outside the imagery's {years[0]} to {years[-1]}"
        )
        if unused_count == len(pixels):
            raise InputError(f"{shapes.path}: all {problem}. Check the periods.")
        log.warning("%s: %s, and are left out", shapes.path, problem)
    pixel_indices, year_indices = np.nonzero(is_labelled)
    pixel_years = pixels.iloc[pixel_indices].assign(year=years[year_indices])
    return pixel_years.drop(columns=["first", "last"])
