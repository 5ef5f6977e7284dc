"""One pass over all votes, for what must be known of the whole job before smoothing starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.core.maps import MISSING
from palmap.engine.job import Block
from palmap.engine.runner import Runner, Step
from palmap.methods.landcover.mosaics import CHANGED, SPECIES, SYMBOL, Tile

_FIT_PIXELS = 200_000


class Census(NamedTuple):
    """What the votes hold.

    Attributes:
        symbols: (year, pixel) of random pixels, to tune an HMM on. Years between maps are MISSING.
        without_species: The tile and year, and the window, in which a pixel was last observed but
            has no species.
        checked, changed: The votes that were made at full precision too, and those that differed.
    """

    observed: int
    symbols: np.ndarray
    without_species: list[tuple[tuple[str, int], Window]]
    checked: int
    changed: int


@dataclass
class _Count(Step[Block, Census]):
    tiles: dict[str, Tile]
    drawn: dict[str, np.ndarray]
    span: int
    has_species: bool

    def __call__(self, block: Block) -> Census:
        (name, window), tile = block, self.tiles[block.tile]
        rows, cols = np.divmod(self.drawn[name], tile.grid.width)
        rows, cols = rows - window.row_off, cols - window.col_off
        inside = (rows >= 0) & (rows < window.height) & (cols >= 0) & (cols < window.width)
        rows, cols = rows[inside], cols[inside]
        symbols = np.full((self.span, len(rows)), MISSING, dtype=np.uint8)
        seen, lacking, checked, changed = np.zeros((window.height, window.width), bool), [], 0, 0
        for year, store in zip(tile.years[::-1], tile.votes[::-1], strict=True):
            votes = store.read(window)
            symbols[year - tile.years[0]], observed = (
                votes[SYMBOL, rows, cols],
                votes[SYMBOL] != MISSING,
            )
            if self.has_species and (observed & ~seen & (votes[SPECIES] == MISSING)).any():
                lacking.append(((name, year), window))
            seen |= observed
            checked += int(np.count_nonzero(votes[CHANGED:] != MISSING))
            changed += int(np.count_nonzero(votes[CHANGED:] == 1))
        return Census(int(np.count_nonzero(seen)), symbols, lacking, checked, changed)


def take_census(
    runner: Runner, tiles: Sequence[Tile], seed: int, has_species: bool = False
) -> Census:
    rng, sizes = np.random.default_rng(seed), [t.grid.height * t.grid.width for t in tiles]
    drawn = {
        tile.name: rng.choice(size, min(size, -(-_FIT_PIXELS * size // sum(sizes))), replace=False)
        for tile, size in zip(tiles, sizes, strict=True)
    }
    span = max(tile.years[-1] - tile.years[0] + 1 for tile in tiles)
    step = _Count({tile.name: tile for tile in tiles}, drawn, span, has_species)
    blocks = [Block(t.name, w) for t in tiles for w in runner.plan_blocks(t.grid.shape, 24, 20e6)]
    parts = [part for _, part in runner.run(None, step, blocks)]
    observed, symbols, lacking, checked, changed = zip(*parts, strict=True)
    listed = [entry for part in lacking for entry in part]
    return Census(sum(observed), np.concatenate(symbols, 1), listed, sum(checked), sum(changed))
