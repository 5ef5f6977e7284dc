"""Reads anyone's yearly class maps, block by block, as evidence for smoothing."""

from collections.abc import Sequence
from dataclasses import dataclass

from rasterio.windows import Window

from palmap.core.errors import InputError
from palmap.data.maps.class_maps import NO_CODE
from palmap.data.maps.map_sets import TileMaps, check_class_count
from palmap.engine.job import Block, Job
from palmap.engine.runner import Step
from palmap.engine.store import BlockStore
from palmap.methods.landcover.mosaics import Tile


@dataclass
class _Scan(Step[Block, set[int]]):
    maps: dict[str, TileMaps]

    def __call__(self, block: Block) -> set[int]:
        found: set[int] = set()
        for layer, _, codes in self.maps[block.tile].read(block.window):
            check_class_count(found := found | {*codes} - {NO_CODE}, layer.path)
        return found


@dataclass
class _Copy(Step[Block, None]):
    maps: dict[str, TileMaps]
    tiles: dict[str, Tile]
    codes: Sequence[int]

    def __call__(self, block: Block) -> None:
        classes = self.maps[block.tile].read_indices(block.window, self.codes)
        for store, layer in zip(self.tiles[block.tile].votes, classes, strict=True):
            store.write(block.window, layer)


def codes_in(job: Job, maps: Sequence[TileMaps]) -> set[int]:
    """Return the codes that occur. This decodes every file, so a damaged one is named first."""
    found: dict[str, set[int]] = {own.name: set() for own in maps}
    blocks = [Block(own.name, window) for own in maps for window in _windows(job, own)]
    step = _Scan({own.name: own for own in maps})
    for block, codes in job.runner.run_catching_errors("Reading the maps", step, blocks):
        if isinstance(codes, InputError):
            job.skipped.skip(block.tile, codes)
        else:
            found[block.tile] |= codes
    return {code for name in found.keys() - job.skipped.tiles.keys() for code in found[name]}


def as_evidence(job: Job, maps: Sequence[TileMaps], codes: Sequence[int]) -> list[Tile]:
    """Return tiles whose votes are indices into `codes`."""
    folder = job.scratch_folder("votes", [list(codes), [own.identity() for own in maps]])
    tiles, blocks = {}, []
    for own in maps:
        stores = [BlockStore(folder / own.name / str(year), 1) for year in own.years]
        tiles[own.name] = Tile(own.name, own.grid, own.years, tuple(stores))
        blocks += [
            Block(own.name, window)
            for window in job.pending_windows("votes", _windows(job, own), stores)
        ]
    for block, _ in job.runner.run(
        None, _Copy({own.name: own for own in maps}, tiles, codes), blocks
    ):
        for store in tiles[block.tile].votes:
            store.mark_written(block.window)
    return list(tiles.values())


def _windows(job: Job, maps: TileMaps) -> list[Window]:
    chunks = maps.chunks
    decoding = 16 * chunks.rows * chunks.cols * len(maps.years)
    fixed, size = min(decoding, job.runner.worker_bytes / 2), job.runner.settings.block.size
    # Strips are made as high as the squares that will be read from them.
    across = -(-maps.grid.width // size) if size and chunks.cols >= maps.grid.width else 1
    return job.runner.plan_blocks(
        maps.grid.shape, 64 + 12 * len(maps.years), fixed, chunks, joined=across
    )
