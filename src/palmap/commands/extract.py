"""`palmap extract`."""

import logging

import numpy as np

from palmap.config.general_commands import EXTRACT
from palmap.core.errors import InputError, format_list
from palmap.data.bands import select_bands
from palmap.data.labels.label_maps import is_label_raster
from palmap.data.labels.legend_file import resolve_legend
from palmap.data.labels.places import read_labelled_shapes
from palmap.data.paths import existing_file, require_setting
from palmap.data.samples.extraction import read_observations
from palmap.data.samples.map_samples import pure_map_pixels
from palmap.data.sources import open_imagery
from palmap.data.tables.table import write_table
from palmap.engine.result import RunResult
from palmap.engine.run_folder import run_folder
from palmap.engine.settings import RunSettings

log = logging.getLogger(__name__)


def run(config: RunSettings) -> None:
    data, labels, year_start = config.data, config.labels, config.data.year_start or 1
    path = require_setting(labels.path, "labels.path", "points, polygons or class rasters")
    with run_folder(EXTRACT, config, ("series.csv",)) as folder:
        places = None
        if not is_label_raster(path):
            places = read_labelled_shapes(existing_file(path, "labels.path"), data, labels)
        cubes = open_imagery(data)
        bands = select_bands(cubes, data.bands, data.path)
        if places is None:
            legend, rng = resolve_legend(config.legend), np.random.default_rng(config.seed)
            pixels = pure_map_pixels(cubes, labels, legend, year_start, rng)
        else:
            pixels = places.pixels(cubes, year_start)
        observations = read_observations(cubes, pixels, bands, config.block.sampling_edge)
        if observations.empty:
            raise InputError(
                f"{path}: no label's period holds a date of the imagery, which runs from "
                f"{cubes[0].dates[0]} to {cubes[0].dates[-1]}. Check the periods."
            )
        if len(undated := pixels["sample_id"].drop(observations.index.unique())):
            log.warning(
                "%d samples have no date in their period: %s", len(undated), format_list(undated)
            )

        columns = ["sample_id", "longitude", "latitude", "label"]
        if (pixels["species"] != "").any():
            columns.append("species")
        if places is None or pixels["polygon"].any() or (places.rows["group"] != "").any():
            columns.append("group")
        write_table(folder / "series.csv", pixels[columns].join(observations, how="right"))
        log.info("%d samples, %d rows", len(pixels) - len(undated), len(observations))
    RunResult(folder.parent).announce()
