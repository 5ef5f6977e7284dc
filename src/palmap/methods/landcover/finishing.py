"""From smoothed classes to final ones: the sieve's verdict, species, conversion years and areas."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from palmap.core.blocks import shift_window
from palmap.core.maps import MISSING
from palmap.engine.job import Block
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.landcover.decoding import OTHER
from palmap.methods.landcover.mosaics import BEST, SPECIES, Sheet
from palmap.methods.landcover.outputs.areas import Areas
from palmap.methods.landcover.species import conversion_year, species_by_year


@dataclass
class _Finish(Step[Block, np.ndarray]):
    """Returns what the block adds to the areas."""

    sheets: dict[str, Sheet]
    stores: dict[str, dict[str, BlockStore]]
    removed: dict[str, dict[int, BlockStore]]
    areas: Areas

    def __call__(self, block: Block) -> np.ndarray:
        (name, window), sheet, stores = block, self.sheets[block.tile], self.stores[block.tile]
        years, plantation = sheet.tiles[name].years, self.areas.plantation
        classes, species = stores["smoothed"].read(window), None
        if OTHER in stores:
            there, removed = shift_window(window, sheet.places[name]), self.removed[sheet.name]
            lost = np.concatenate([removed[year].read(there) for year in years])
            np.copyto(
                classes, stores[OTHER].read(window), where=(lost == classes) & (lost != MISSING)
            )
        if "species" in stores:
            votes, planted = sheet.evidence(name, window, SPECIES + 1), classes == plantation
            species, ever = np.full_like(classes, MISSING), planted.any(axis=0)
            seen = votes[:, BEST][:, ever], votes[:, SPECIES][:, ever]
            species[:, ever] = species_by_year(planted[:, ever], *seen, plantation)
            stores["species"].write(window, species)
        if "conversion_year" in stores:
            stores["conversion_year"].write(window, conversion_year(classes, years, plantation))
        stores["classes"].write(window, classes)
        return self.areas.count(block, classes, species)


def finish_tiles(
    runner: Runner,
    sheets: dict[str, Sheet],
    stores: dict[str, dict[str, BlockStore]],
    removed: dict[str, dict[int, BlockStore]],
    areas: Areas,
    products: Sequence[str],
    folder: Path,
) -> None:
    """Add the `products` to each tile's stores, and count the `areas`."""
    blocks = []
    for name, sheet in sheets.items():
        tile = sheet.tiles[name]
        for product in products:
            dated = product == "conversion_year"
            form = (1, "uint16") if dated else (len(tile.years), "uint8")
            stores[name][product] = BlockStore(folder / name / product, *form)
        windows = runner.plan_blocks(tile.grid.shape, 64 + 28 * len(tile.years))
        blocks += [Block(name, window) for window in windows]
    for block, counts in runner.run(None, _Finish(sheets, stores, removed, areas), blocks):
        areas.add(block.tile, counts)
        for product in products:
            stores[block.tile][product].mark_written(block.window)
