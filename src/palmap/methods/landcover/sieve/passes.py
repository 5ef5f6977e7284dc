"""The sieve over whole mosaics. A patch that a block's border cuts is measured whole.

A first pass labels each block, and returns only its rim. The rims are joined, and a second pass
labels the block again, now knowing the true size of each patch that reaches the rim.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from rasterio.windows import Window

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.core.maps import MISSING
from palmap.core.progress import progress
from palmap.engine.job import Job
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.landcover.mosaics import Mosaic
from palmap.methods.landcover.post_processing import PostProcessing
from palmap.methods.landcover.settings import SieveSettings
from palmap.methods.landcover.sieve.patches import Patches, Rim, join_rims
from palmap.methods.landcover.stores import TileStores, smoothed_maps

log = logging.getLogger(__name__)

_PIXEL_BYTES = 48

# For each year, one layer on a mosaic's grid: the class that a pixel loses, or MISSING.
RemovedClasses = dict[int, BlockStore]


def classes_to_sieve(
    codes: Sequence[int],
    names: Sequence[str],
    default_classes: Sequence[str],
    settings: SieveSettings,
) -> list[int]:
    """Return the indices of the classes whose small patches are removed, ascending.

    Args:
        codes: The raster code of each class.
        names: The name of each class.
        default_classes: Those that the legend marks. They count unless `sieve.classes` is set.
        settings: Its `classes` may be names or codes.
    """
    index_by_key = {str(code): index for index, code in enumerate(codes)}
    index_by_key |= {name_key(name): index for index, name in enumerate(names)}
    requested = default_classes if settings.classes is None else settings.classes
    if unknown := [name for name in requested if name_key(name) not in index_by_key]:
        choices = (
            name if name == str(code) else f"{code} ({name})"
            for code, name in zip(codes, names, strict=True)
        )
        raise InputError(
            f"sieve.classes names {format_list(unknown)}, but the classes are "
            f"{format_list(choices, 20)}."
        )
    if not settings.threshold:
        return []
    if not requested and (settings.min_pixels or settings.min_ha):
        log.warning("Nothing is sieved: the legend marks no class. Name some with sieve.classes.")
    if len(codes) < 2:  # a removed pixel would have no class to take
        return []
    return sorted({index_by_key[name_key(name)] for name in requested})


def sieve_mosaics(
    job: Job,
    mosaics: Sequence[Mosaic],
    stores: dict[str, TileStores],
    plan: PostProcessing,
    scratch: Path,
) -> dict[str, RemovedClasses]:
    """Find the patches under the threshold (section 3.1.5). The maps are not yet changed.

    With `keep_growing`, a small patch stays if it overlaps one that stays the year after, so an
    estate is dated from its first clearing and not from the year in which it grew large.

    Args:
        job: Runs the blocks. Those that a stopped run finished are reused.
        mosaics: The tiles, joined so that a patch may span several.
        stores: What `decode_tiles` returned.
        plan: The classes to sieve, and the threshold.
        scratch: The folder for the new stores.

    Returns:
        What is removed from each mosaic, by its name; nothing if no class is sieved.
    """
    if not plan.sieved_classes:
        return {}
    maps = smoothed_maps(stores)
    return {
        mosaic.name: _sieve_mosaic(job, mosaic, maps, plan, scratch / mosaic.name)
        for mosaic in mosaics
    }


def _sieve_mosaic(
    job: Job, mosaic: Mosaic, maps: dict[str, BlockStore], plan: PostProcessing, scratch: Path
) -> RemovedClasses:
    years = mosaic.years
    removed = {year: BlockStore(scratch / str(year), 1) for year in years}
    row_area_ha = None if plan.sieve.min_ha is None else mosaic.grid.pixel_area_ha()
    finder = PatchFinder(mosaic, maps, plan.sieved_classes, plan.sieve, row_area_ha, removed)
    # A block has one year only, so it may be larger than those that hold all years.
    windows = job.runner.plan_blocks(mosaic.grid.shape, _PIXEL_BYTES, joined=len(years))
    windows = mosaic.windows_on_tiles(windows)
    with progress("Sieving", len(years)) as advance:
        for year in reversed(years):  # `keep_growing` looks at the year after
            pending = set(job.pending_windows("sieve", windows, [removed[year]]))
            if pending:
                blocks = finder.measure_across_blocks(job.runner, year, windows)
                blocks = [block for block in blocks if block.window in pending]
                for block, _ in job.runner.run(None, _MarkSmallPatches(finder), blocks):
                    removed[year].mark_written(block.window)
            advance()
    return removed


class YearBlock(NamedTuple):
    """A block of a mosaic in one year.

    Attributes:
        year: The year.
        window: On the mosaic's grid.
        rim_sizes: For each sieved class, the whole sizes of the patches on the block's rim. It is
            empty in the first pass.
    """

    year: int
    window: Window
    rim_sizes: Sequence[np.ndarray] = ()


@dataclass
class PatchFinder(Step[YearBlock, list[Rim]]):
    """Labels the patches in blocks of a mosaic. As a step, it returns a block's rim for each class.

    Attributes:
        mosaic: The tiles.
        maps: For each tile's name, its classes with a layer a year.
        classes: The indices of the classes whose patches are found.
        settings: The connectivity, and `keep_growing`.
        row_area_ha: The area of a pixel in each row of the mosaic; None to count pixels.
        removed: What the sieve removes. With `keep_growing`, the year after must be complete.
    """

    mosaic: Mosaic
    maps: dict[str, BlockStore]
    classes: Sequence[int]
    settings: SieveSettings
    row_area_ha: np.ndarray | None = None
    removed: RemovedClasses = field(default_factory=dict)

    def __call__(self, block: YearBlock) -> list[Rim]:
        return [patches.rim() for patches in self.find_patches(block)]

    def find_patches(self, block: YearBlock) -> Iterator[Patches]:
        """Yield the patches of each class in a block, with their whole sizes if those are known."""
        classes = self.mosaic.read_year(self.maps, block.year, block.window)
        class_map = torch.as_tensor(classes, device=self.device)
        next_classes = self._read_next_year(block) if self.settings.keep_growing else None
        row_area_ha = None
        if self.row_area_ha is not None:
            rows, _ = block.window.toslices()
            row_area_ha = torch.tensor(self.row_area_ha[rows])
        connectivity = self.settings.connectivity
        for position, class_index in enumerate(self.classes):
            spared = None
            if next_classes is not None:
                spared = torch.as_tensor(next_classes == class_index, device=self.device)
            patches = Patches.from_mask(class_map == class_index, connectivity, row_area_ha, spared)
            if block.rim_sizes:
                patches.set_rim_sizes(block.rim_sizes[position])
            yield patches

    def _read_next_year(self, block: YearBlock) -> np.ndarray | None:
        """Return the next year's (y, x) classes, MISSING where sieved; None after the last year."""
        next_year = min((year for year in self.removed if year > block.year), default=None)
        if next_year is None:
            return None
        classes = self.mosaic.read_year(self.maps, next_year, block.window)
        classes[self.removed[next_year].read(block.window)[0] != MISSING] = MISSING
        return classes

    def measure_across_blocks(
        self, runner: Runner, year: int, windows: Sequence[Window]
    ) -> list[YearBlock]:
        """Run the first pass, and join the rims.

        Args:
            runner: Runs the blocks.
            year: The year to measure.
            windows: Blocks that cover all tiles of the mosaic, and do not overlap.

        Returns:
            The blocks for the second pass, each with its `rim_sizes`.
        """
        blocks = [YearBlock(year, window) for window in windows]
        rims_by_window = {block.window: rims for block, rims in runner.run(None, self, blocks)}
        sizes_by_class = []
        for position in range(len(self.classes)):
            class_rims = [rims_by_window[window][position] for window in windows]
            sizes_by_class.append(join_rims(windows, class_rims, self.settings.connectivity))
        sizes_by_window = zip(*sizes_by_class, strict=True)
        return [
            YearBlock(year, window, rim_sizes)
            for window, rim_sizes in zip(windows, sizes_by_window, strict=True)
        ]


@dataclass
class _MarkSmallPatches(Step[YearBlock, None]):
    """The second pass: writes the class that each pixel of a block loses."""

    finder: PatchFinder

    def __call__(self, block: YearBlock) -> None:
        finder = self.finder
        shape = block.window.height, block.window.width
        removed = torch.full(shape, MISSING, dtype=torch.uint8, device=self.device)
        for class_index, patches in zip(finder.classes, finder.find_patches(block), strict=True):
            removed.masked_fill_(patches.smaller_than(finder.settings.threshold), class_index)
        finder.removed[block.year].write(block.window, removed.cpu().numpy())
