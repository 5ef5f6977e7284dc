"""Chooses the method of dating, and the canopy index that it reads."""

from collections.abc import Sequence
from dataclasses import replace

from palmap.data.bands import HasBands
from palmap.data.canopy.index import CanopyIndex, known_index
from palmap.methods.age.ndvi import find_ndvi_band
from palmap.methods.age.settings import AgeSettings, GrowthSettings, SegmentSettings

_SHORT_WAVE_INDICES = "NBR", "NDMI"


def choose_method(
    sources: Sequence[HasBands], settings: AgeSettings
) -> tuple[AgeSettings, CanopyIndex | None]:
    """Return the settings with `method=auto` resolved, and the index if the method takes one.

    Histories are chosen if there is short-wave infrared, unless a key describes NDVI's curves or
    objects, which they do not read.

    Args:
        sources: The cubes, or the table.
        settings: Those of the command.
    """
    index = known_index(set.intersection(*(set(source.available_bands) for source in sources)))
    if settings.method == "auto":
        has_short_wave = index is not None and index.name in _SHORT_WAVE_INDICES
        default_growth = GrowthSettings(
            min_probability=settings.growth.min_probability, calibrate=settings.growth.calibrate
        )
        describes_ndvi = (settings.growth, settings.segments) != (default_growth, SegmentSettings())
        method = "history" if has_short_wave and not describes_ndvi else "likelihood"
        settings = replace(settings, method=method)
    if settings.method != "history":
        return settings, None
    ndvi_band = find_ndvi_band(sources[0], settings.data.path)
    return settings, index or CanopyIndex("NDVI", (ndvi_band,))
