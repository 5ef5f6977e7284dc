"""`palmap extract`."""

import logging

from palmap.commands.config import Config
from palmap.commands.run_folder import run_folder
from palmap.core.errors import InputError, listing
from palmap.data.bands import select_bands
from palmap.data.extraction import read_observations
from palmap.data.paths import RASTER_SUFFIXES, existing_file, required
from palmap.data.places import read_places
from palmap.data.series import SeriesTable
from palmap.data.sources import open_data
from palmap.data.tables import write_table

log = logging.getLogger(__name__)


def run(config: Config) -> None:
    location = required(config.labels.path, "labels.path", "points or polygons")
    path = existing_file(location, "labels.path")
    if path.suffix.lower() in RASTER_SUFFIXES:
        raise InputError(f"labels.path: {path} is a raster. `extract` takes points or polygons.")
    with run_folder("extract", config, ("series.csv",)) as folder:
        places = read_places(path, config.data.day_first)
        cubes = open_data(config.data)
        if isinstance(cubes, SeriesTable):
            raise InputError(f"data.path: {cubes.path} is a series table already. Give imagery.")
        bands = select_bands(cubes[0].bands, config.data.bands, config.data.path)
        pixels = places.pixels(cubes, config.data.year_start or 1)
        observations = read_observations(cubes, pixels, bands, config.block.size)
        if observations.empty:
            raise InputError(
                f"{path}: no label's period holds a date of the imagery, which runs from "
                f"{cubes[0].dates[0]} to {cubes[0].dates[-1]}. Check the periods."
            )
        if len(undated := pixels["sample_id"].drop(observations.index.unique())):
            log.warning(
                "%d samples have no date in their period: %s", len(undated), listing(undated)
            )

        columns = ["sample_id", "longitude", "latitude", "label"]
        if (pixels["species"] != "").any():
            columns.append("species")
        if pixels["polygon"].any():
            columns.append("group")
        write_table(folder / "series.csv", pixels[columns].join(observations, how="right"))
        log.info("%d samples, %d rows", len(pixels) - len(undated), len(observations))
