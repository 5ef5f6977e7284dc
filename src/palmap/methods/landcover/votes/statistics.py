"""One pass over all votes, for what must be known of the whole job before decoding starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.core.maps import MISSING
from palmap.engine.job import Block
from palmap.engine.runner import Runner, Step
from palmap.methods.landcover.mosaics import TileVotes
from palmap.methods.landcover.votes.layers import CHANGED_LAYER, SPECIES_LAYER, SYMBOL_LAYER
from palmap.methods.landcover.votes.vote_cache import TileYear

_HMM_SAMPLE_PIXELS = 200_000
# What the pass takes for a pixel, and whatever the block.
_PIXEL_BYTES = 24
_FIXED_BYTES = 20e6


class VoteStatistics(NamedTuple):
    """Counts and a random sample of the votes.

    Attributes:
        observed_pixels: The pixels that have a vote in any year.
        symbols: (year, pixel) uint8 votes of random pixels, to tune an HMM on. Each pixel starts at
            its tile's first year, and years without a map are MISSING.
        lacking_species: The windows in which some pixel has no species in its last observed year,
            each with that year.
        checked_votes: Under a reduced precision, the votes that were made in float32 too.
        changed_votes: Those of them that differed.
    """

    observed_pixels: int
    symbols: np.ndarray
    lacking_species: list[tuple[TileYear, Window]]
    checked_votes: int
    changed_votes: int


def vote_statistics(
    runner: Runner, tiles: Sequence[TileVotes], seed: int, has_species: bool = False
) -> VoteStatistics:
    """Read all votes once, and return their statistics.

    Args:
        runner: Runs the blocks.
        tiles: The tiles, all of whose years are classified.
        seed: Decides which pixels are sampled.
        has_species: Whether the votes should have species, so that missing ones are listed.
    """
    step = _SummariseBlock(
        tiles={tile.name: tile for tile in tiles},
        sampled_pixels=_sample_pixels(tiles, seed),
        year_span=max(tile.years[-1] - tile.years[0] + 1 for tile in tiles),
        has_species=has_species,
    )
    blocks = [
        Block(tile.name, window)
        for tile in tiles
        for window in runner.plan_blocks(tile.grid.shape, _PIXEL_BYTES, _FIXED_BYTES)
    ]
    summaries = [summary for _, summary in runner.run(None, step, blocks)]
    return VoteStatistics(
        observed_pixels=sum(summary.observed_pixels for summary in summaries),
        symbols=np.concatenate([summary.symbols for summary in summaries], axis=1),
        lacking_species=[block for summary in summaries for block in summary.lacking_species],
        checked_votes=sum(summary.checked_votes for summary in summaries),
        changed_votes=sum(summary.changed_votes for summary in summaries),
    )


def _sample_pixels(tiles: Sequence[TileVotes], seed: int) -> dict[str, np.ndarray]:
    """Draw flat pixel indices in each tile, in proportion to its size."""
    rng = np.random.default_rng(seed)
    pixel_counts = {tile.name: tile.grid.height * tile.grid.width for tile in tiles}
    total_pixels = sum(pixel_counts.values())
    sampled_pixels = {}
    for tile_name, pixel_count in pixel_counts.items():
        share = -(-_HMM_SAMPLE_PIXELS * pixel_count // total_pixels)  # rounded up
        sampled_pixels[tile_name] = rng.choice(pixel_count, min(pixel_count, share), replace=False)
    return sampled_pixels


@dataclass
class _SummariseBlock(Step[Block, VoteStatistics]):
    """Returns the statistics of one block, whose years it reads one at a time."""

    tiles: dict[str, TileVotes]
    sampled_pixels: dict[str, np.ndarray]
    year_span: int
    has_species: bool

    def __call__(self, block: Block) -> VoteStatistics:
        tile = self.tiles[block.tile]
        window = block.window
        rows, cols = self._sampled_positions(block)
        symbols = np.full((self.year_span, len(rows)), MISSING, dtype=np.uint8)
        observed_later = np.zeros((window.height, window.width), dtype=bool)
        lacking_species = []
        checked_votes = 0
        changed_votes = 0
        for year, store in zip(reversed(tile.years), reversed(tile.votes), strict=True):
            votes = store.read(window)
            symbols[year - tile.years[0]] = votes[SYMBOL_LAYER, rows, cols]
            observed = votes[SYMBOL_LAYER] != MISSING
            if self.has_species:
                last_observed = observed & ~observed_later
                if (last_observed & (votes[SPECIES_LAYER] == MISSING)).any():
                    lacking_species.append((TileYear(tile.name, year), window))
            observed_later |= observed
            changed = votes[CHANGED_LAYER:]  # empty at full precision
            checked_votes += int(np.count_nonzero(changed != MISSING))
            changed_votes += int(np.count_nonzero(changed == 1))
        observed_pixels = int(np.count_nonzero(observed_later))
        return VoteStatistics(
            observed_pixels, symbols, lacking_species, checked_votes, changed_votes
        )

    def _sampled_positions(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and columns, within a block, of the sampled pixels that lie in it."""
        window = block.window
        rows, cols = np.divmod(self.sampled_pixels[block.tile], self.tiles[block.tile].grid.width)
        rows -= window.row_off
        cols -= window.col_off
        inside = (rows >= 0) & (rows < window.height) & (cols >= 0) & (cols < window.width)
        return rows[inside], cols[inside]
