"""Chooses a zone's base year, and makes that year's rule from the training sites (section 7.1)."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from palmap.core.errors import InputError
from palmap.methods.forest_change.settings import BaseYearSettings
from palmap.methods.forest_change.single_date.indices import (
    TrainingPixels,
    derive_indices,
    held_out_accuracy,
)
from palmap.methods.forest_change.single_date.rules import ZoneRule

log = logging.getLogger(__name__)

_PLOTTED_PIXELS = 1000  # of the training pixels, which are kept for the report


def fit_base_year(
    zone: str,
    pixels_by_year: Mapping[int, TrainingPixels],
    bands: tuple[str, ...],
    settings: BaseYearSettings,
    seed: int,
) -> tuple[ZoneRule, dict[str, Any]]:
    """Derive a zone's indices, and their limits in the base year.

    Args:
        zone: Its name, for messages.
        pixels_by_year: Its clear training pixels in each year.
        bands: The names of their bands.
        settings: The years to use, and the most indices.
        seed: Draws the folds, and the pixels that the report plots.

    Returns:
        A rule that has only the base year, and the statistics that the report shows of it.
    """
    usable = _usable_years(zone, pixels_by_year, settings)
    year = settings.year or _best_separated_year(usable, settings.indices)
    if settings.year is None and len(usable) > 1:
        log.info(
            "%s: the base year is %d, in which its sites separate best (base.year)", zone, year
        )
    pixels = usable[year]
    further_pixels = [usable[other_year] for other_year in settings.others if other_year != year]
    indices = derive_indices([pixels, *further_pixels], settings.indices)

    plotted = pixels.take(np.random.default_rng(seed).permutation(pixels.size)[:_PLOTTED_PIXELS])
    statistics = {
        "base_year": year,
        "training_pixels": pixels.size,
        "separation_kept": indices.separation_shares.round(4).tolist(),
        "held_out_accuracy": held_out_accuracy(pixels, settings.indices, seed),
        "plot": {
            "forest": plotted.is_forest.tolist(),
            "indices": (indices.coefficients @ plotted.spectra.T).round(5).tolist(),
        },
    }
    return ZoneRule(bands, indices.coefficients, year, {year: indices.limits}), statistics


def _usable_years(
    zone: str, pixels_by_year: Mapping[int, TrainingPixels], settings: BaseYearSettings
) -> dict[int, TrainingPixels]:
    """Return the years that have both classes. Those that the settings name must, or else any."""
    usable = {year: pixels for year, pixels in pixels_by_year.items() if pixels.has_both_classes}
    for year in (settings.year, *settings.others):
        if year is not None and year not in usable:
            examined = [pixels_by_year[year]] if year in pixels_by_year else []
            raise _missing_class_error(zone, examined, year)
    if not usable:
        raise _missing_class_error(zone, list(pixels_by_year.values()), year=None)
    return usable


def _missing_class_error(
    zone: str, examined: Sequence[TrainingPixels], year: int | None
) -> InputError:
    forest_count = max((pixels.is_forest.sum() for pixels in examined), default=0)
    non_forest_count = max(((~pixels.is_forest).sum() for pixels in examined), default=0)
    in_year = f" in {year}" if year else ""
    return InputError(
        f'The zone "{zone}" has {forest_count} clear training pixels of forest and '
        f"{non_forest_count} of non-forest{in_year}, and needs both. Add sites, join it to "
        "another zone, or check base.forest and base.year."
    )


def _best_separated_year(pixels_by_year: Mapping[int, TrainingPixels], max_indices: int) -> int:
    """Choose among the years in which at least half as many pixels are clear as in the clearest."""
    most_pixels = max(pixels.size for pixels in pixels_by_year.values())
    years = [year for year, pixels in pixels_by_year.items() if 2 * pixels.size >= most_pixels]
    if len(years) == 1:
        return years[0]

    def accuracy_then_size(year: int) -> tuple[float, int]:
        pixels = pixels_by_year[year]
        accuracy = derive_indices([pixels], max_indices).balanced_accuracy(pixels)
        return round(accuracy, 2), pixels.size

    return max(years, key=accuracy_then_size)
