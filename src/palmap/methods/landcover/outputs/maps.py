"""From the evidence of all tiles to their products. `predict` and `smooth` share it."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmap.core.errors import format_list
from palmap.data.rasters.geotiff import OutputBands
from palmap.data.tables.table import write_table
from palmap.methods.landcover.outputs.areas import Areas
from palmap.methods.landcover.outputs.catalogue import write_catalogue, write_mosaic
from palmap.methods.landcover.decoding import PROBABILITIES, STAGES, Smoothing, decode_tiles
from palmap.methods.landcover.finishing import finish_tiles
from palmap.engine.job import Job
from palmap.engine.products import OutputRaster, write_rasters
from palmap.methods.landcover.mosaics import Tile, distinct, sheets_of
from palmap.methods.landcover.sieve.curve import Reference, curve_table
from palmap.methods.landcover.sieve.passes import sieve_sheet
from palmap.engine.store import BlockStore

log = logging.getLogger(__name__)

_RASTERS = ("classes", PROBABILITIES, "conversion_year", "species")


class Coding(NamedTuple):
    """How classes are written.

    Attributes:
        legend: The name of each code, in the order of the classes' indices.
        species: Empty if none are mapped.
    """

    legend: dict[int, str]
    plantation: int | None
    nodata: int = 0
    species: tuple[str, ...] = ()
    year_start: int = 1

    def bands(self, product: str, years: Sequence[int]) -> OutputBands:
        if product == PROBABILITIES:
            names = tuple(f"{year} {name}" for year in years for name in self.legend.values())
            return OutputBands(names, np.dtype(np.float32), np.nan)
        if product == "conversion_year":
            return OutputBands(("conversion year",), np.dtype(np.uint16), 0)
        if product == "species":
            return OutputBands.of_classes(years, dict(enumerate(self.species, 1)), 0)
        return OutputBands.of_classes(years, self.legend, self.nodata)


def product_names(folders: Sequence[str]) -> list[str]:
    """Return every file that `write_maps` may write, for tiles in these folders."""
    own = [*(f"{name}.tif" for name in _RASTERS), *(f"stages/{s}.tif" for s in STAGES), "item.json"]
    ends = "", *(f"-{folder}" for folder in folders)
    shared = "hmm.json", "areas.csv", "sieve_curve.csv", "catalog.json", "summary.json"
    mosaics = (f"{name}{end}.vrt" for name in _RASTERS for end in ends)
    return [*(str(Path(folder, name)) for folder in folders for name in own), *shared, *mosaics]


def write_maps(
    job: Job,
    tiles: Sequence[Tile],
    how: Smoothing,
    coding: Coding,
    references: Sequence[Reference],
    folder: Path,
    in_folders: bool = True,
) -> None:
    """Smooth and sieve, and write rasters, mosaics, STAC items and areas into `folder`."""
    runner, sheets = job.runner, sheets_of(tiles)
    identity = [tile.identity() for tile in tiles], how.identity(), repr(coding), in_folders
    scratch = job.scratch_folder("maps", identity)
    stores = decode_tiles(job, sheets, how, scratch / "decoded")
    smoothed = {name: own["smoothed"] for name, own in stores.items()}
    removed = {
        sheet.name: sieve_sheet(
            job, sheet, smoothed, how.sieved, how.sieve, scratch / "sieved" / sheet.name
        )
        for sheet in (distinct(sheets) if how.sieved else ())
    }
    if references and coding.plantation is not None:
        curve = curve_table(runner, references, smoothed, coding.plantation, how.sieve.connectivity)
        write_table(folder / "sieve_curve.csv", curve)

    areas = Areas(tiles, list(coding.legend.values()), coding.species, coding.plantation)
    finals = [
        "classes",
        *["conversion_year"] * (not how.of_maps),
        *["species"] * bool(coding.species),
    ]
    finish_tiles(runner, sheets, stores, removed, areas, finals, scratch / "finished")
    write_table(folder / "areas.csv", areas.table())

    products = {
        tile.name: _products(tile, stores[tile.name], coding, how.keep_stages, in_folders)
        for tile in tiles
    }
    listed = [product for own in products.values() for product in own.values()]
    write_rasters(runner, listed, scratch / "rasters", folder)
    for sheet in distinct(sheets):
        end = f"-{sheet.name}" if len(distinct(sheets)) > 1 else ""
        for name in products[sheet.name].keys() & _RASTERS:
            write_mosaic(
                folder / f"{name}{end}.vrt", sheet, {t: products[t][name] for t in sheet.tiles}
            )
    write_catalogue(folder, tiles, products, coding.year_start)
    _warn_of_other_tiles(job, tiles)


def _warn_of_other_tiles(job: Job, tiles: Sequence[Tile]) -> None:
    """Their imagery may be gone, so their maps are not removed."""
    out, own = job.scratch_root.parent, {*(tile.name for tile in tiles), *job.skipped.tiles}
    if others := sorted({item.parent.name for item in out.glob("[!.]*/item.json")} - own):
        log.warning(
            "%s also holds the maps of %s, from an earlier run. The mosaics and areas leave them "
            "out. Move them away before another command reads the folder",
            out,
            format_list(others),
        )


def _products(
    tile: Tile, stores: dict[str, BlockStore], coding: Coding, with_stages: bool, in_folder: bool
) -> dict[str, OutputRaster]:
    paths = {name: f"{name}.tif" for name in _RASTERS}
    paths |= {name: f"stages/{name}.tif" for name in STAGES if with_stages}
    return {
        name: OutputRaster(
            f"{tile.name}/{path}" if in_folder else path,
            tile.grid,
            coding.bands(name, tile.years),
            stores[name],
        )
        for name, path in paths.items()
        if name in stores
    }
