"""The files and the summary of `palmap sample`."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.data.labels.point_files import (
    may_hold_labels,
    write_collect_earth,
    write_points,
    write_shapes,
)
from palmap.methods.accuracy.design_file import DESIGN_FILE, STRATA_FILE, SamplingDesign
from palmap.methods.accuracy.regions import NO_REGION, PRODUCTS
from palmap.methods.accuracy.sampling.designs import DrawnSample
from palmap.methods.accuracy.sampling.frames import SamplingFrame
from palmap.methods.accuracy.sampling.units import add_coordinates, unit_outlines
from palmap.methods.accuracy.settings import AccuracySettings

_FILES_TO_LABEL = "samples.csv", "samples.gpkg"
FILES = *_FILES_TO_LABEL, "collect_earth.csv", "units.gpkg", STRATA_FILE, DESIGN_FILE

_MIN_INFORMATIVE_SAMPLE_SIZE = 20  # in one stratum


def refuse_to_replace_labels(out: Path) -> None:
    """Refuse an output folder whose sample someone has begun to label."""
    for name in _FILES_TO_LABEL:
        if may_hold_labels(out / name, "reference"):
            raise InputError(
                f"{out / name} holds labels, which a new sample would replace. Choose another out."
            )


def write_sample(
    folder: Path, sample: DrawnSample, frame: SamplingFrame, settings: AccuracySettings
) -> None:
    """Write the files for whoever labels the sample, and the design for `palmap assess`.

    Args:
        folder: Where to write.
        sample: Its units get ids from 1, in their order.
        frame: The sampling frame that it was drawn from.
        settings: Their maps, legend and change go into the design.
    """
    points = _sample_points(sample, frame)
    point_table = points.reset_index()
    write_points(folder / "samples", point_table.assign(reference=""))
    write_collect_earth(folder / "collect_earth.csv", point_table)
    if frame.unit_edge > 1:
        outlines = unit_outlines(frame, sample.units)
        write_shapes(folder / "units.gpkg", point_table[["sample_id"]], outlines)

    map_path = Path(frame.location).expanduser().absolute()
    design = SamplingDesign(
        name=sample.design_name,
        unit_edge=frame.unit_edge,
        maps=replace(settings.maps, path=str(map_path), year=frame.year or None),
        legend=settings.legend,
        change=settings.change,
        strata=sample.strata.assign(samples=sample.sample_sizes),
        points=points.round(8),
        expected_half_width=sample.expected_half_width,
    )
    design.write(folder)


def summarise_sample(sample: DrawnSample) -> list[str]:
    """Return lines that give each stratum's sample size, and point out those that are small."""
    is_comparison = sample.design_name == "difference"
    sample_sizes = sample.sample_sizes
    if is_comparison:
        sample_sizes = sample_sizes.drop(NO_REGION, errors="ignore")
    listing = format_list((f"{stratum} {size}" for stratum, size in sample_sizes.items()), 20)
    lines = [f"{len(sample.units)} samples: {listing}"]
    if is_comparison:
        return lines

    has_more_units = sample_sizes < sample.strata["size"]
    is_undersampled = (sample_sizes < _MIN_INFORMATIVE_SAMPLE_SIZE) & has_more_units
    if is_undersampled.any():
        lines.append(
            f"Under {_MIN_INFORMATIVE_SAMPLE_SIZE} samples say little of "
            f"{format_list(sample_sizes.index[is_undersampled])}. design=stratified "
            "allocation=minimum gives rare classes more"
        )
    return lines


def _sample_points(sample: DrawnSample, frame: SamplingFrame) -> pd.DataFrame:
    """Return each unit's coordinates, stratum and class in the maps, by sample_id."""
    units = add_coordinates(frame, sample.units)
    map_columns = [product for product in PRODUCTS if product in units]
    sample_ids = pd.RangeIndex(1, len(units) + 1, name="sample_id")
    return units[["latitude", "longitude", "stratum", *map_columns]].set_axis(sample_ids)
