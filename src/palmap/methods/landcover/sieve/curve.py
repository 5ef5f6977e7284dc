"""The curve of omission and commission against the sieve's threshold (section 3.1.5)."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch

from palmap.data.tables.table import write_table
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.landcover.settings import SieveSettings
from palmap.methods.landcover.sieve.passes import PatchFinder, YearBlock
from palmap.methods.landcover.sieve.patches import error_counts
from palmap.methods.landcover.sieve.references import ReferenceMaps
from palmap.methods.landcover.stores import TileStores, smoothed_maps

_MIN_PIXELS = (0, 2, 3, 5, 10, 15, 20, 30, 40, 50, 75, 100, 150, 200, 300, 500, 1000, 2000, 5000)


def write_sieve_curve(
    runner: Runner,
    references: Sequence[ReferenceMaps],
    stores: dict[str, TileStores],
    plantation: int | None,
    settings: SieveSettings,
    folder: Path,
) -> None:
    """Write sieve_curve.csv, if there are reference maps and a plantation class.

    Args:
        runner: Runs the blocks.
        references: The reference maps of each mosaic.
        stores: What `decode_tiles` returned.
        plantation: The index of the plantation class.
        settings: Only its connectivity is used. The curve counts pixels, in one year alone.
        folder: The run's staging folder.
    """
    if not references or plantation is None:
        return
    maps = smoothed_maps(stores)
    patch_settings = SieveSettings(connectivity=settings.connectivity)
    totals: pd.DataFrame = 0
    for reference in references:
        finder = PatchFinder(reference.mosaic, maps, [plantation], patch_settings)
        blocks = finder.measure_across_blocks(runner, reference.year, reference.windows)
        for _, counts in runner.run(None, _CountErrors(finder, reference.store), blocks):
            totals += counts
    curve = pd.DataFrame(
        {
            "omitted_pixels": totals["omitted"],
            "committed_pixels": totals["committed"],
            "omission": totals["omitted"] / (totals["omitted"] + totals["detected"]),
            "commission": totals["committed"] / totals["mapped"],
        }
    )
    write_table(folder / "sieve_curve.csv", curve.round(6).reset_index())


@dataclass
class _CountErrors(Step[YearBlock, pd.DataFrame]):
    """Returns the `error_counts` of one block."""

    finder: PatchFinder
    reference_store: BlockStore

    def __call__(self, block: YearBlock) -> pd.DataFrame:
        masks = self.reference_store.read(block.window) == 1
        confident, possible = torch.as_tensor(masks, device=self.device)
        plantation_patches = next(self.finder.find_patches(block))
        return error_counts(plantation_patches, confident, possible, _MIN_PIXELS)
