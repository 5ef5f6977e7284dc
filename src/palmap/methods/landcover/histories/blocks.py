"""Decodes the histories of one block of imagery."""

from collections.abc import Mapping, Sequence

import numpy as np
from rasterio.windows import Window

from palmap.core.blocks import pad_window, shift_window, slices_within
from palmap.methods.landcover.mosaics import Mosaic
from palmap.methods.landcover.post_processing import PostProcessing
from palmap.methods.landcover.stores import (
    CONVERSION_PROBABILITY,
    MARKS,
    PROBABILITIES,
    REPLACEMENT_CLASSES,
    SMOOTHED_STAGE,
)
from palmap.models.history.decoding import HistoryDecoder
from palmap.models.history.model import HistoryModel

# Probabilities are rounded to multiples of the inverse of this. Their raster then takes a fraction
# of the time and the space.
_PROBABILITY_STEPS = 4096


def decode_block(
    model: HistoryModel, plan: PostProcessing, mosaic: Mosaic, tile_name: str, window: Window
) -> dict[str, np.ndarray]:
    """Return a block's (layer, ..., y, x) values for the stores that histories fill, by name.

    Args:
        model: On the device that is to do the work.
        plan: Gives the neighbourhood, the shifts and the sieved classes.
        mosaic: Holds the tile, and the neighbours into which the block's halo reaches.
        tile_name: The tile.
        window: On the tile's grid.
    """
    mapped_years = mosaic.tiles[tile_name].years
    years = range(mapped_years[0], mapped_years[-1] + 1)
    padded_window = pad_window(window, plan.history_halo)
    mosaic_window = shift_window(padded_window, mosaic.tile_windows[tile_name])
    decoder = HistoryDecoder(
        model, *read_records(model, mosaic, plan.shifts[mosaic.name], years, mosaic_window)
    )
    if plan.history_halo:
        decoder.consult_neighbours(plan.history.neighbourhood)

    classes, marks = decoder.likeliest_histories()
    probabilities = decoder.class_probabilities()
    yearly = {SMOOTHED_STAGE: classes, MARKS: marks, PROBABILITIES: _round_shares(probabilities)}
    if 0 < len(plan.sieved_classes) < plan.class_count:
        # Classes that were chosen year by year could flicker, and so make up events.
        may_be_sieved = np.logical_or.reduce(np.isin(classes, plan.sieved_classes))
        yearly[REPLACEMENT_CLASSES] = decoder.histories_without(plan.sieved_classes, may_be_sieved)

    rows, cols = slices_within(padded_window, window)
    layers = slice(None) if len(years) == len(mapped_years) else np.subtract(mapped_years, years[0])
    maps = {name: values[layers][..., rows, cols] for name, values in yearly.items()}
    conversion_probability = decoder.conversion_probability(probabilities)[rows, cols]
    return maps | {CONVERSION_PROBABILITY: _round(conversion_probability)}


def read_records(
    model: HistoryModel,
    mosaic: Mosaic,
    shifts: Mapping[int, float],
    years: Sequence[int],
    window: Window,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probabilities and the canopy index that `HistoryDecoder` takes.

    Args:
        model: Gives the index of a closed canopy.
        mosaic: The classified tiles.
        shifts: The mosaic's, by year.
        years: Those to read.
        window: On the mosaic's grid.
    """
    inputs = mosaic.read_history_inputs(years, window)
    offsets = np.array([model.closed_canopy + shifts[year] for year in years], np.float32)
    return inputs[:, :-1].astype(np.float32), inputs[:, -1] - offsets[:, None, None]


def _round(probabilities: np.ndarray) -> np.ndarray:
    return np.rint(probabilities * _PROBABILITY_STEPS) / _PROBABILITY_STEPS


def _round_shares(probabilities: np.ndarray) -> np.ndarray:
    """Round (year, class, y, x) probabilities so that those of a pixel-year still sum to 1."""
    rounded = np.empty_like(probabilities)
    for year_probabilities, year_rounded in zip(probabilities, rounded, strict=True):
        total = np.zeros_like(year_probabilities[0])
        rounded_total = total
        for probability, out in zip(year_probabilities, year_rounded, strict=True):
            total = total + probability
            rounded_before, rounded_total = rounded_total, _round(total)
            np.subtract(rounded_total, rounded_before, out=out)
    return rounded
