"""Reads the class maps given to `smooth`, block by block, and stores them as votes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rasterio.windows import Window

from palmap.core.errors import InputError
from palmap.data.maps.class_maps import NO_CODE
from palmap.data.maps.tile_maps import TileMaps, check_class_count
from palmap.engine.job import Block, Job
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.landcover.mosaics import TileVotes

# What reading takes for a pixel of the block, and in addition for each of its years.
_PIXEL_BYTES = 64
_PIXEL_YEAR_BYTES = 12
# What decoding takes for each pixel and year of a file's chunk, whatever the block.
_CHUNK_PIXEL_YEAR_BYTES = 16


def scan_codes(job: Job, maps: Sequence[TileMaps]) -> set[int]:
    """Return the codes that occur in the tiles that can be read.

    This decodes every file, so a damaged one is named before any other work.
    """
    codes_by_tile: dict[str, set[int]] = {tile.name: set() for tile in maps}
    blocks = [
        Block(tile.name, window) for tile in maps for window in _plan_blocks(job.runner, tile)
    ]
    step = _ScanBlock({tile.name: tile for tile in maps})
    for block, codes in job.runner.run_catching_errors("Reading the maps", step, blocks):
        if isinstance(codes, InputError):
            job.skipped.skip(block.tile, codes)
        else:
            codes_by_tile[block.tile] |= codes
    readable_tiles = codes_by_tile.keys() - job.skipped.tiles.keys()
    return {code for tile_name in readable_tiles for code in codes_by_tile[tile_name]}


def copy_maps_as_votes(job: Job, maps: Sequence[TileMaps], codes: Sequence[int]) -> list[TileVotes]:
    """Copy the maps into stores of votes. Blocks that a stopped run finished are reused.

    Args:
        job: Runs the blocks, and keeps the stores in its scratch folder.
        maps: The maps of each tile.
        codes: The raster code of each class. The votes are indices into this.
    """
    scratch = job.scratch_folder("votes", [list(codes), [tile.identity() for tile in maps]])
    tiles: dict[str, TileVotes] = {}
    blocks: list[Block] = []
    for tile in maps:
        stores = tuple(BlockStore(scratch / tile.name / str(year), 1) for year in tile.years)
        tiles[tile.name] = TileVotes(tile.name, tile.grid, tile.years, stores)
        pending = job.pending_windows("votes", _plan_blocks(job.runner, tile), stores)
        blocks += [Block(tile.name, window) for window in pending]

    step = _CopyBlock({tile.name: tile for tile in maps}, tiles, codes)
    for block, _ in job.runner.run(None, step, blocks):
        for store in tiles[block.tile].votes:
            store.mark_written(block.window)
    return list(tiles.values())


def _plan_blocks(runner: Runner, maps: TileMaps) -> list[Window]:
    chunks = maps.chunks
    year_count = len(maps.years)
    decoding_bytes = _CHUNK_PIXEL_YEAR_BYTES * chunks.rows * chunks.cols * year_count
    fixed_bytes = min(decoding_bytes, runner.worker_bytes / 2)
    pixel_bytes = _PIXEL_BYTES + _PIXEL_YEAR_BYTES * year_count
    # Strips are made as high as the squares that will be read from them.
    block_edge = runner.settings.block.size
    has_strips = chunks.cols >= maps.grid.width
    squares_across = math.ceil(maps.grid.width / block_edge) if block_edge and has_strips else 1
    return runner.plan_blocks(
        maps.grid.shape, pixel_bytes, fixed_bytes, chunks, joined=squares_across
    )


@dataclass
class _ScanBlock(Step[Block, set[int]]):
    """Returns the codes in all years of one block."""

    maps: dict[str, TileMaps]

    def __call__(self, block: Block) -> set[int]:
        codes: set[int] = set()
        for layer, _, layer_codes in self.maps[block.tile].read_factorized(block.window):
            codes |= set(layer_codes) - {NO_CODE}
            check_class_count(codes, layer.path)
        return codes


@dataclass
class _CopyBlock(Step[Block, None]):
    """Writes each year of one block to its store, as indices into `codes`."""

    maps: dict[str, TileMaps]
    tiles: dict[str, TileVotes]
    codes: Sequence[int]

    def __call__(self, block: Block) -> None:
        yearly_classes = self.maps[block.tile].read_indices(block.window, self.codes)
        for store, classes in zip(self.tiles[block.tile].votes, yearly_classes, strict=True):
            store.write(block.window, classes)
