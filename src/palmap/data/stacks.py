"""GeoTIFF and JPEG 2000 stacks: a file a band, or a file a date."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from palmap.core.cube import Cube
from palmap.core.errors import InputError, listing
from palmap.data.bands import AUXILIARY, in_order, role_within, slug
from palmap.data.dates import date_within, parse_dates
from palmap.data.paths import existing_file
from palmap.data.rasters import checked_grid, open_raster
from palmap.data.settings import DataSettings
from palmap.data.tables import find_header, read_table
from palmap.data.text import read_text

log = logging.getLogger(__name__)


class Layer(NamedTuple):
    """One band of one file, and how to turn it into physical values."""

    path: Path
    number: int
    date: np.datetime64
    band: str
    scale: float
    offset: float


@dataclass(frozen=True, eq=False)
class StackCube(Cube):
    """Where several layers share a date and band, the first valid value counts."""

    layers: tuple[Layer, ...]

    def read(self, window: Window, times: np.ndarray, bands: Sequence[str]) -> np.ndarray:
        shape = len(times), len(bands), window.height, window.width
        values = np.full(shape, np.nan, dtype=np.float32)
        slots = {date: slot for slot, date in enumerate(self.dates[times])}
        by_file = defaultdict(list)
        for layer in self.layers:
            if layer.band in bands and layer.date in slots:
                by_file[layer.path].append(layer)
        for path, layers in by_file.items():
            with open_raster(path) as dataset:
                stored = dataset.read(
                    [layer.number for layer in layers], window=window, masked=True
                )
            for layer, image in zip(layers, stored, strict=True):
                target = values[slots[layer.date], bands.index(layer.band)]
                wanted = np.isnan(target) & ~np.ma.getmaskarray(image) & np.isfinite(image.data)
                target[wanted] = image.data[wanted] * layer.scale + layer.offset
        return values


def open_stack(files: Sequence[Path], settings: DataSettings) -> Cube:
    """Find the date and band of every layer in files that share one grid."""
    listed = None
    if settings.dates:
        listed = read_dates(existing_file(settings.dates, "data.dates"), settings.day_first)
    layers: list[Layer] = []
    grids = []
    for path, fallback in zip(files, _distinguishing_words(files), strict=True):
        with open_raster(path) as dataset:
            grids.append(checked_grid(dataset))
            layers += _describe(dataset, fallback, listed, settings)
        if not grids[0].matches(grids[-1]):
            raise InputError(
                f"{path} has {grids[-1]}, but {files[0]} has {grids[0]}. The files of a stack "
                "must share one grid: warp it, or move it away."
            )
    if auxiliary := {layer.band for layer in layers} & set(AUXILIARY):
        level = logging.INFO if auxiliary <= {"doy", "day_of_year"} else logging.WARNING
        log.log(level, "Not used as bands or as masks: %s", listing(sorted(auxiliary)))
    layers = [layer for layer in layers if layer.band not in auxiliary]
    if not layers:
        raise InputError(f"{settings.path} holds no spectral band. Check data.path.")
    folder = Path(os.path.commonpath([path.absolute().parent for path in files]))
    name = slug(files[0].stem if len(files) == 1 else folder.resolve().name) or "tile"
    dates = np.unique([layer.date for layer in layers])
    bands = in_order(layer.band for layer in layers)
    return StackCube(name, "raster stack", grids[0], dates, bands, tuple(layers))


def read_dates(path: Path, day_first: bool | None) -> np.ndarray:
    """Read a date a line, or a table with a `date` column and perhaps a `band` number."""
    text = read_text(path)
    if find_header(text, ("date",)):
        table = read_table(path, ("date",), day_first)
        dates = table.dates("date")
        table.require_filled("date", np.isnat(dates))
        numbered = "band" in table and table.holds_numbers("band")
        return dates[np.argsort(table.numbers("band"), kind="stable")] if numbered else dates
    lines = {n: line.strip(" \t\xa0,;\"'") for n, line in enumerate(text.split("\n"), 1)}
    rows = [n for n, line in lines.items() if line and not line.startswith("#")]
    while rows and not re.search(r"\d.*\d.*\d", lines[rows[0]]):  # a title or a column name
        del rows[0]
    if not rows:
        raise InputError(f"data.dates: {path} holds no dates. Write one a line, as YYYY-MM-DD.")
    return parse_dates([lines[n] for n in rows], day_first, lambda i: f"{path}, row {rows[i]}")


def _describe(
    dataset: DatasetReader, fallback: str, listed: np.ndarray | None, settings: DataSettings
) -> list[Layer]:
    path = Path(dataset.name)
    file_date, stem = date_within(path.stem)
    described = [date_within(text or "") for text in dataset.descriptions]
    one_date = False
    if listed is not None and len(listed) == dataset.count:
        dates = listed
    elif all(date for date, _ in described):
        dates = np.array([date for date, _ in described], dtype="datetime64[D]")
    elif file_date and listed is None:
        dates, one_date = np.full(dataset.count, file_date, dtype="datetime64[D]"), True
    elif listed is not None:
        raise InputError(
            f"{path} has {dataset.count} bands, but {settings.dates} lists {len(listed)} dates. "
            "Give one date for each band, or move the file away if it is not imagery."
        )
    else:
        raise InputError(
            f"{path} has no dates in its name or band descriptions. "
            "Give a file with one date for each band as data.dates=FILE."
        )
    layers = []
    tags = zip(dates, described, dataset.scales, dataset.offsets, strict=True)
    for number, (date, (_, description), scale, offset) in enumerate(tags, 1):
        numbered = re.search(r"(?:^|_)(b\d+a?)$", slug(description))
        if one_date and dataset.count > 1:
            band = role_within(description) or slug(description) or f"b{number}"
        elif numbered and not role_within(description) and (dates == date).sum() > 1:
            band = numbered[1]
        else:
            band = role_within(description) or role_within(stem) or fallback
        if (scale, offset) == (1, 0):
            scale = settings.scale or 1.0
        layers.append(Layer(path, number, date, band, scale, offset))
    return layers


def _distinguishing_words(files: Sequence[Path]) -> list[str]:
    """Name each file's band by the words of its name, but for dates, that not all files share."""
    words = [slug(date_within(path.stem)[1]).split("_") for path in files]
    shared = set(words[0]).intersection(*words)
    return ["_".join(word for word in name if word not in shared) or "value" for name in words]
