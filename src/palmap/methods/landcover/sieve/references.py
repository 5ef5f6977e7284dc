"""Reads the two reference maps of plantation against which the sieve's curve is drawn."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.core.blocks import cut_into_blocks, overlap, slices_within
from palmap.core.errors import InputError
from palmap.data.labels.label_maps import read_label_maps
from palmap.data.labels.legends import find_name, labels_to_classes
from palmap.data.settings import LabelSettings, LegendSettings
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.landcover.mosaics import Mosaic, TileVotes, group_into_mosaics
from palmap.methods.landcover.settings import LandCoverSettings

_BLOCK_EDGE = 192  # GDAL's warping varies with its window, so this does not follow `block.size`


class ReferenceMaps(NamedTuple):
    """Where plantation stands for sure in one year, and where it may.

    Attributes:
        mosaic: The tiles on whose grid the maps lie.
        year: The year of the high-recall map.
        windows: The blocks that touch a tile.
        store: Two layers of 0 and 1: plantation in both reference maps, and in the high-recall one.
    """

    mosaic: Mosaic
    year: int
    windows: list[Window]
    store: BlockStore


def read_references(
    runner: Runner,
    tiles: Sequence[TileVotes],
    plantation: str | None,
    settings: LandCoverSettings,
    folder: Path,
) -> list[ReferenceMaps]:
    """Warp `labels.path` and `labels.plantation_map` onto each mosaic of the tiles.

    Args:
        runner: Runs the blocks.
        tiles: Only their grids and years are used, so they need no votes yet.
        plantation: The name of the plantation class.
        settings: Its `labels` name the maps, and its `legend` sorts their types into classes.
        folder: The run's staging folder. Any references that were read into it are replaced.

    Returns:
        The references of each mosaic; none if neither map is given.
    """
    labels = settings.labels
    if not (labels.path or labels.plantation_map):
        return []
    if not (labels.path and labels.plantation_map and plantation):
        raise InputError(
            "Labels serve here only to draw the sieve's curve, which needs label maps as "
            "labels.path, a high-recall labels.plantation_map, and a plantation class."
        )
    labels = replace(
        labels, path=_absolute(labels.path), plantation_map=_absolute(labels.plantation_map)
    )
    scratch = folder / ".references"
    shutil.rmtree(scratch, ignore_errors=True)

    references = []
    knows_plantation = False
    for mosaic in group_into_mosaics(tiles):
        reference = ReferenceMaps(
            mosaic,
            year=labels.year_of_plantation_map(mosaic.years),
            windows=mosaic.windows_on_tiles(cut_into_blocks(mosaic.grid.shape, _BLOCK_EDGE**2)),
            store=BlockStore(scratch / mosaic.name, 2),
        )
        step = _ReadBlock(reference, plantation, labels, settings.legend)
        for window, is_known in runner.run("Reading the reference maps", step, reference.windows):
            reference.store.mark_written(window)
            knows_plantation |= is_known
        references.append(reference)
    if not (knows_plantation or settings.legend.classes):
        raise InputError(
            f'labels.path: no type in {labels.path} is known as "{plantation}". '
            "Give the legend that the model was trained with."
        )
    return references


def _absolute(path: str) -> str:
    """Return a path that also holds in a worker with another working directory."""
    return str(Path(path).expanduser().absolute())


@dataclass
class _ReadBlock(Step[Window, bool]):
    """Stores one block, and returns whether any type in it is known as the plantation class."""

    reference: ReferenceMaps
    plantation: str
    labels: LabelSettings
    legend: LegendSettings

    def __call__(self, window: Window) -> bool:
        reference = self.reference
        maps = read_label_maps(reference.mosaic.grid.subgrid(window), self.labels, self.legend)
        class_names = labels_to_classes(list(maps.type_names.values()), self.legend)
        plantation = find_name(self.plantation, class_names)

        # The last detailed map that is not younger than the high-recall map, or else the first.
        layer = max(0, int(np.searchsorted(maps.years, reference.year, "right")) - 1)
        in_detailed_map = np.isin(maps.codes[layer], maps.codes_of_class(plantation, self.legend))
        possible = np.asarray(maps.plantation_codes != 0)
        confident = in_detailed_map & possible & self._is_mapped(window)
        reference.store.write(window, np.stack([confident, possible]))
        return plantation is not None

    def _is_mapped(self, window: Window) -> np.ndarray:
        """Mark the (y, x) pixels of the tiles that have the reference year."""
        mosaic = self.reference.mosaic
        is_mapped = np.zeros((window.height, window.width), dtype=bool)
        for name, tile in mosaic.tiles.items():
            shared_window = overlap(window, mosaic.tile_windows[name])
            if shared_window and self.reference.year in tile.years:
                is_mapped[slices_within(window, shared_window)] = True
        return is_mapped
