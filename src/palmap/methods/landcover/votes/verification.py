"""Decodes every file before any work, to find the damage that no header shows."""

from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.storage import RasterHeader, decode_to_end
from palmap.engine.job import Job
from palmap.engine.runner import Step
from palmap.methods.landcover.votes.classification import TileYear, Year


class _Decode(Step[tuple[ProductFile, RasterHeader], None]):
    def __call__(self, item: tuple[ProductFile, RasterHeader]) -> None:
        decode_to_end(*item)


def verify_files(job: Job, years: dict[Year, TileYear]) -> None:
    tiles: dict[tuple[ProductFile, RasterHeader], set[str]] = {}
    for (tile, _), own in years.items():
        for file in own.reader.files:
            tiles.setdefault((file, own.reader.cube.headers[file]), set()).add(tile)
    for item, error in job.runner.run_catching_errors(
        "Decoding every file", _Decode(), list(tiles)
    ):
        for tile in tiles[item] if error else ():
            job.skipped.skip(tile, str(error))
