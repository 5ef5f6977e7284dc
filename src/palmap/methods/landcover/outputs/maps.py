"""Writes the finished stores of all tiles as rasters, with their VRT mosaics and STAC items."""

import logging
from collections.abc import Sequence
from pathlib import Path

from palmap.core.errors import format_list
from palmap.engine.job import Job
from palmap.engine.products import OutputRaster, write_rasters
from palmap.methods.landcover.mosaics import TileVotes, group_into_mosaics
from palmap.methods.landcover.outputs.catalogue import write_catalogue
from palmap.methods.landcover.outputs.coding import ClassCoding
from palmap.methods.landcover.outputs.vrt import write_vrt
from palmap.methods.landcover.post_processing import PostProcessing
from palmap.methods.landcover.stores import PRODUCTS, STAGES, TileStores

log = logging.getLogger(__name__)

# The path of each store's raster, in its tile's folder.
_PRODUCT_PATHS = {product: f"{product}.tif" for product in PRODUCTS}
_STAGE_PATHS = {stage: f"stages/{stage}.tif" for stage in STAGES}
_RUN_FILES = (
    "hmm.json", "areas.csv", "sieve_curve.csv", "catalog.json", "summary.json",
    "history.json", "conversions.csv", "examples.csv",
)  # fmt: skip


def output_names(tile_folders: Sequence[str]) -> list[str]:
    """Return every file that both `predict` and `smooth` may write, for tiles in these folders."""
    tile_files = [*_PRODUCT_PATHS.values(), *_STAGE_PATHS.values(), "item.json"]
    tile_paths = [str(Path(folder, name)) for folder in tile_folders for name in tile_files]
    vrt_suffixes = ["", *(f"-{folder}" for folder in tile_folders)]
    vrt_names = [f"{product}{suffix}.vrt" for product in PRODUCTS for suffix in vrt_suffixes]
    return [*tile_paths, *_RUN_FILES, *vrt_names]


def write_maps(
    job: Job,
    tiles: Sequence[TileVotes],
    stores: dict[str, TileStores],
    plan: PostProcessing,
    coding: ClassCoding,
    scratch: Path,
    folder: Path,
    in_tile_folders: bool,
) -> None:
    """Write each tile's Cloud Optimized GeoTIFFs, and the files that tie the tiles together.

    Args:
        job: Runs the writers.
        tiles: The tiles that were mapped.
        stores: The stores of each tile, by its name.
        plan: Tells whether the stages are written too, beside the products.
        coding: The raster codes of the classes and species.
        scratch: The job's folder for these maps. Finished rasters wait in it for the others.
        folder: The run's staging folder.
        in_tile_folders: Whether each tile gets a folder. If not, there must be only one.
    """
    paths = (_PRODUCT_PATHS | _STAGE_PATHS) if plan.keep_stages else _PRODUCT_PATHS
    rasters: dict[str, dict[str, OutputRaster]] = {}
    for tile in tiles:
        prefix = f"{tile.name}/" if in_tile_folders else ""
        tile_stores = stores[tile.name]
        rasters[tile.name] = {
            name: OutputRaster(
                prefix + path, tile.grid, coding.output_bands(name, tile.years), tile_stores[name]
            )
            for name, path in paths.items()
            if name in tile_stores
        }
    all_rasters = [raster for tile_rasters in rasters.values() for raster in tile_rasters.values()]
    write_rasters(job.runner, all_rasters, scratch / "rasters", folder)
    _write_vrts(tiles, rasters, folder)
    write_catalogue(folder, tiles, rasters, coding.year_start)
    _warn_of_leftover_tiles(job, tiles)


def _write_vrts(
    tiles: Sequence[TileVotes], rasters: dict[str, dict[str, OutputRaster]], folder: Path
) -> None:
    """Write a VRT for each product and mosaic. Of several mosaics, each adds its name."""
    mosaics = group_into_mosaics(tiles)
    for mosaic in mosaics:
        suffix = f"-{mosaic.name}" if len(mosaics) > 1 else ""
        for product in rasters[mosaic.name].keys() & PRODUCTS:
            sources = {tile_name: rasters[tile_name][product] for tile_name in mosaic.tiles}
            write_vrt(folder / f"{product}{suffix}.vrt", mosaic, sources)


def _warn_of_leftover_tiles(job: Job, tiles: Sequence[TileVotes]) -> None:
    """Name the tiles of earlier runs in `out`. Their imagery may be gone, so their maps stay."""
    out = job.scratch_root.parent
    tiles_in_out = {stac_item.parent.name for stac_item in out.glob("[!.]*/item.json")}
    tiles_of_run = {*(tile.name for tile in tiles), *job.skipped.tiles}
    if leftover_tiles := sorted(tiles_in_out - tiles_of_run):
        log.warning(
            "%s also holds the maps of %s, from an earlier run. The mosaics and areas leave them "
            "out. Move them away before another command reads the folder",
            out,
            format_list(leftover_tiles),
        )
