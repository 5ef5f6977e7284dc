"""The sieve over whole sheets. A patch that a block's border cuts is measured whole.

A first pass labels each block, and returns only its rim. The rims are joined, and a second pass
labels the block again, now knowing the true size of each patch that reaches the rim.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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
from palmap.methods.landcover.mosaics import Sheet
from palmap.methods.landcover.settings import SieveSettings
from palmap.methods.landcover.sieve.patches import Patches, Rim, whole_sizes

log = logging.getLogger(__name__)

_PIXEL_BYTES = 48


def classes_to_sieve(
    codes: Sequence[int], names: Sequence[str], marked: Sequence[str], settings: SieveSettings
) -> list[int]:
    """Return the indices of `sieve.classes`, by name or code, or else of the `marked` ones."""
    index = {str(code): i for i, code in enumerate(codes)}
    index |= {name_key(name): i for i, name in enumerate(names)}
    wanted = marked if settings.classes is None else settings.classes
    if unknown := [name for name in wanted if name_key(name) not in index]:
        known = (
            f"{code} ({name})" if name != str(code) else name
            for code, name in zip(codes, names, strict=True)
        )
        raise InputError(
            f"sieve.classes names {format_list(unknown)}, but the classes are {format_list(known, 20)}."
        )
    if not wanted and settings.threshold and (settings.min_pixels or settings.min_ha):
        log.warning("Nothing is sieved: the legend marks no class. Name some with sieve.classes.")
    acts = settings.threshold and len(codes) > 1
    return sorted({index[name_key(name)] for name in wanted}) if acts else []


class Part(NamedTuple):
    """A block of a sheet in one year. In the second pass it has its rim's sizes, by class."""

    year: int
    window: Window
    sizes: Sequence[np.ndarray] = ()


@dataclass
class FindPatches(Step[Part, list[Rim]]):
    """Returns a block's rims, for each class.

    Attributes:
        maps: Each tile's classes, with a layer a year.
        row_area: Of a pixel in each row of the sheet; None to count pixels.
        removed: For each year, the class that the sieve takes from a pixel, or MISSING. With
            `keep_growing`, it must be complete for the year after.
    """

    sheet: Sheet
    maps: dict[str, BlockStore]
    classes: Sequence[int]
    settings: SieveSettings
    row_area: np.ndarray | None
    removed: dict[int, BlockStore]

    def __call__(self, part: Part) -> list[Rim]:
        return [patches.rim() for patches in self.patches(part)]

    def patches(self, part: Part) -> Iterator[Patches]:
        year, window, sizes = part
        mapped, kept = self.sheet.year_of(self.maps, year, window), None
        later = min((other for other in self.removed if other > year), default=None)
        if self.settings.keep_growing and later is not None:
            kept = self.sheet.year_of(self.maps, later, window)
            kept[self.removed[later].read(window)[0] != MISSING] = MISSING
        area = None if self.row_area is None else torch.tensor(self.row_area[window.toslices()[0]])
        classes = torch.as_tensor(mapped, device=self.device)
        for number, index in enumerate(self.classes):
            spared = None if kept is None else torch.as_tensor(kept == index, device=self.device)
            patches = Patches.of(classes == index, self.settings.connectivity, area, spared)
            yield patches.with_rim_sizes(sizes[number]) if len(sizes) else patches

    def measured(self, runner: Runner, year: int, windows: Sequence[Window]) -> list[Part]:
        """Run the first pass, and return the parts for the second."""
        parts = [Part(year, window) for window in windows]
        rims = {part.window: found for part, found in runner.run(None, self, parts)}
        by_class = zip(*(rims[window] for window in windows), strict=True)
        sizes = [whole_sizes(windows, own, self.settings.connectivity) for own in by_class]
        return [Part(year, window, own) for window, *own in zip(windows, *sizes, strict=True)]


@dataclass
class _Remove(Step[Part, None]):
    find: FindPatches

    def __call__(self, part: Part) -> None:
        find, shape = self.find, (part.window.height, part.window.width)
        removed = torch.full(shape, MISSING, dtype=torch.uint8, device=self.device)
        for index, patches in zip(find.classes, find.patches(part), strict=True):
            removed.masked_fill_(patches.under(find.settings.threshold), index)
        find.removed[part.year].write(part.window, removed.cpu().numpy())


def sieve_sheet(
    job: Job,
    sheet: Sheet,
    maps: dict[str, BlockStore],
    classes: Sequence[int],
    settings: SieveSettings,
    folder: Path,
) -> dict[int, BlockStore]:
    """Return, for each year and on the sheet's grid, the class that a pixel loses, or MISSING.

    With `keep_growing`, a small patch stays if it overlaps one that is kept the year after, so an
    estate is dated from its first clearing and not from the year in which it grew large.
    """
    removed = {year: BlockStore(folder / str(year), 1) for year in sheet.years}
    area = None if settings.min_ha is None else sheet.grid.pixel_area_ha()
    find = FindPatches(sheet, maps, classes, settings, area, removed)
    # A block has one year only, so it may be larger than those that hold all years.
    windows = sheet.occupied(
        job.runner.plan_blocks(sheet.grid.shape, _PIXEL_BYTES, joined=len(removed))
    )
    with progress("Sieving", len(removed)) as advance:
        for year in reversed(sheet.years):
            if left := set(job.pending_windows("sieve", windows, [removed[year]])):
                parts = [p for p in find.measured(job.runner, year, windows) if p.window in left]
                for part, _ in job.runner.run(None, _Remove(find), parts):
                    removed[year].mark_written(part.window)
            advance()
    return removed
