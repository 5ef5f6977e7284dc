"""Decodes every file before any work, to find the damage that no header shows."""

from palmap.data.rasters.files import File
from palmap.data.rasters.storage import Header, decode_whole
from palmap.engine.job import Job
from palmap.engine.runner import Step
from palmap.methods.landcover.votes.classification import TileYear, Year


class _Decode(Step[tuple[File, Header], None]):
    def __call__(self, item: tuple[File, Header]) -> None:
        decode_whole(*item)


def verify_files(job: Job, years: dict[Year, TileYear]) -> None:
    tiles: dict[tuple[File, Header], set[str]] = {}
    for (tile, _), own in years.items():
        for file in own.reader.files:
            tiles.setdefault((file, own.reader.cube.headers[file]), set()).add(tile)
    for item, error in job.runner.attempt("Decoding every file", _Decode(), list(tiles)):
        for tile in tiles[item] if error else ():
            job.omissions.leave_out(tile, str(error))
