"""Refuses imagery whose values are on another scale than the model was trained on.

Values that are too large are refused in the first block that has them. A block of small values may
be water, so a year is refused only if none of its blocks fits. Each block leaves its verdict as a
file beside the votes, where it outlasts the worker and a stopped run.
"""

import shutil
from collections.abc import Iterable, Mapping

import numpy as np

from palmap.core.errors import InputError
from palmap.engine.job import SkippedTiles
from palmap.methods.landcover.votes.vote_cache import CacheEntry, TileYear
from palmap.models.palm import Palm

_FITS_FILE = "scale_fits"
_TOO_SMALL_FILE = "scale_too_small.txt"  # holds the error's message


def check_block_scale(
    model: Palm, values: np.ndarray, tile_year: TileYear, entry: CacheEntry
) -> None:
    """Refuse a block's values if they are too large, and note whether they are too small.

    Args:
        model: Knows the scale of its training samples.
        values: (date, band, pixel) physical values of some of the block's observed pixels.
        tile_year: What the error names.
        entry: The year's entry in the cache, which gets the note.
    """
    source = f"{tile_year.tile} in {tile_year.year}"
    folder = entry.votes.folder
    folder.mkdir(parents=True, exist_ok=True)
    try:
        model.features.check_scale(values, source)
    except InputError as error:
        model.features.check_scale(
            values, source, is_whole_input=False
        )  # raises if they are too large
        (folder / _TOO_SMALL_FILE).write_text(str(error), encoding="utf-8")
    else:
        (folder / _FITS_FILE).touch()


def refuse_small_scales(
    tile_years: Iterable[TileYear], entries: Mapping[TileYear, CacheEntry], skipped: SkippedTiles
) -> None:
    """Refuse each tile with a year in which all blocks were too small, and drop such years' votes.

    Args:
        tile_years: The years to look at, whose blocks have all been classified.
        entries: All entries of the run.
        skipped: Raises the error, or under `on_error=skip` leaves the tile out.
    """
    for tile_year in tile_years:
        if not _is_too_small(entries[tile_year]):
            continue
        message = (entries[tile_year].votes.folder / _TOO_SMALL_FILE).read_text(encoding="utf-8")
        for (tile_name, _), entry in entries.items():
            if tile_name == tile_year.tile and _is_too_small(entry):
                shutil.rmtree(entry.folder)
        skipped.skip(tile_year.tile, message)


def _is_too_small(entry: CacheEntry) -> bool:
    folder = entry.votes.folder
    return (folder / _TOO_SMALL_FILE).exists() and not (folder / _FITS_FILE).exists()
