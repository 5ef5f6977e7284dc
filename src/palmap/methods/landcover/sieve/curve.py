"""The paper's curve of omission and commission against the sieve's threshold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from rasterio.windows import Window

from palmap.core.blocks import cut_into_blocks, overlap, slices_within
from palmap.core.errors import InputError
from palmap.data.labels.label_maps import read_label_maps
from palmap.data.labels.legends import classes_of, find_name
from palmap.data.settings import LabelSettings, LegendSettings
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.landcover.mosaics import Sheet
from palmap.methods.landcover.settings import SieveSettings
from palmap.methods.landcover.sieve.passes import FindPatches, Part
from palmap.methods.landcover.sieve.patches import error_counts

THRESHOLDS = (0, 2, 3, 5, 10, 15, 20, 30, 40, 50, 75, 100, 150, 200, 300, 500, 1000, 2000, 5000)
_CELL = 192  # GDAL's warping varies with its window, so this does not follow `block.size`


class Reference(NamedTuple):
    """Where plantations stand for sure in one year, and where they may: two layers on a sheet."""

    sheet: Sheet
    year: int
    windows: list[Window]
    store: BlockStore


@dataclass
class _Read(Step[Window, bool]):
    """Returns whether any type in the window is known as the plantation class."""

    reference: Reference
    plantation: str
    labels: LabelSettings
    legend: LegendSettings

    def __call__(self, window: Window) -> bool:
        sheet, year, _, store = self.reference
        maps = read_label_maps(sheet.grid.subgrid(window), self.labels, self.legend)
        name = find_name(self.plantation, classes_of(list(maps.names.values()), self.legend))
        possible, mapped = np.asarray(maps.plantations != 0), np.zeros(maps.codes.shape[1:], bool)
        for tile, place in sheet.places.items():
            if year in sheet.tiles[tile].years and (part := overlap(window, place)):
                mapped[slices_within(window, part)] = True
        # The last detailed map that is not younger than the high-recall map.
        detailed = maps.codes[max(0, int(np.searchsorted(maps.years, year, "right")) - 1)]
        confident = np.isin(detailed, maps.codes_of(name, self.legend)) & possible & mapped
        store.write(window, np.stack([confident, possible]))
        return name is not None


@dataclass
class _Count(Step[Part, pd.DataFrame]):
    find: FindPatches
    store: BlockStore

    def __call__(self, part: Part) -> pd.DataFrame:
        confident, possible = torch.as_tensor(self.store.read(part.window) == 1, device=self.device)
        return error_counts(next(self.find.patches(part)), confident, possible, THRESHOLDS)


def read_references(
    runner: Runner,
    sheets: Sequence[Sheet],
    plantation: str | None,
    labels: LabelSettings,
    legend: LegendSettings,
    folder: Path,
) -> list[Reference]:
    """Read the two maps that the curve needs; or return nothing if neither is given."""
    if not (labels.path or labels.plantation_map):
        return []
    if not (labels.path and labels.plantation_map and plantation):
        raise InputError(
            "Labels serve here only to draw the sieve's curve, which needs label maps as "
            "labels.path, a high-recall labels.plantation_map, and a plantation class."
        )
    paths = (
        str(Path(path).expanduser().absolute()) for path in (labels.path, labels.plantation_map)
    )
    labels = replace(labels, path=next(paths), plantation_map=next(paths))
    references, known = [], False
    for sheet in sheets:
        year, windows = (
            labels.year_of_plantation_map(sheet.years),
            cut_into_blocks(sheet.grid.shape, _CELL**2),
        )
        reference = Reference(
            sheet, year, sheet.occupied(windows), BlockStore(folder / sheet.name, 2)
        )
        step = _Read(reference, plantation, labels, legend)
        for window, named in runner.run("Reading the reference maps", step, reference.windows):
            reference.store.mark_written(window)
            known |= named
        references.append(reference)
    if not (known or legend.classes):
        raise InputError(
            f'labels.path: no type in {labels.path} is known as "{plantation}". '
            "Give the legend that the model was trained with."
        )
    return references


def curve_table(
    runner: Runner,
    references: Sequence[Reference],
    maps: dict[str, BlockStore],
    plantation: int,
    connectivity: int,
) -> pd.DataFrame:
    """Lay out sieve_curve.csv, from each tile's classes before the sieve."""
    total: pd.DataFrame = 0
    for sheet, year, windows, store in references:
        find = FindPatches(
            sheet, maps, [plantation], SieveSettings(connectivity=connectivity), None, {}
        )
        parts = find.measured(runner, year, windows)
        total += sum(counts for _, counts in runner.run(None, _Count(find, store), parts))
    columns = {
        "omitted_pixels": total["omitted"],
        "committed_pixels": total["committed"],
        "omission": total["omitted"] / (total["omitted"] + total["found"]),
        "commission": total["committed"] / total["mapped"],
    }
    return pd.DataFrame(columns).round(6).reset_index()
