"""Decodes every file before any work, to find the damage that no header shows (`verify=true`)."""

from collections.abc import Mapping

from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.storage import RasterHeader, decode_to_end
from palmap.engine.job import Job
from palmap.engine.runner import Step
from palmap.methods.landcover.votes.vote_cache import CacheEntry, TileYear

_Raster = tuple[ProductFile, RasterHeader]


def verify_files(job: Job, entries: Mapping[TileYear, CacheEntry]) -> None:
    """Decode each file of these years once, and refuse or skip the tiles of any that fails."""
    tiles_by_raster: dict[_Raster, set[str]] = {}
    for tile_year, entry in entries.items():
        for file in entry.reader.files:
            raster = file, entry.reader.cube.headers[file]
            tiles_by_raster.setdefault(raster, set()).add(tile_year.tile)

    rasters = list(tiles_by_raster)
    for raster, error in job.runner.run_catching_errors("Decoding every file", _Decode(), rasters):
        if error:
            for tile_name in tiles_by_raster[raster]:
                job.skipped.skip(tile_name, str(error))


class _Decode(Step[_Raster, None]):
    """Decodes one file to its end, and raises an `InputError` if that fails."""

    def __call__(self, raster: _Raster) -> None:
        file, header = raster
        decode_to_end(file, header)
