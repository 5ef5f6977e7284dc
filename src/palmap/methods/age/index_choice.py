"""Decides whether stands are dated by their histories, and from which canopy index."""

from collections.abc import Sequence

from palmap.data.bands import HasBands, bands_in_all
from palmap.data.canopy.index import CanopyIndex, known_index
from palmap.methods.age.ndvi import find_ndvi_band
from palmap.methods.age.settings import AgeSettings, GrowthSettings, SegmentSettings

_SHORT_WAVE_INDICES = "NBR", "NDMI"


def choose_canopy_index(sources: Sequence[HasBands], settings: AgeSettings) -> CanopyIndex | None:
    """Return the index for histories, or None if the stands are dated by the curves of NDVI.

    Unless `growth.history` says, histories are chosen if there is short-wave infrared, and no key
    describes NDVI's curves or objects, which they do not read.

    Args:
        sources: The cubes, or the table.
        settings: Those of the command.
    """
    growth = settings.growth
    if settings.method == "published" or growth.history is False:
        return None
    index = known_index(bands_in_all(sources))
    if growth.history:
        return index or CanopyIndex("NDVI", (find_ndvi_band(sources[0], settings.data.path),))
    usual = GrowthSettings(min_probability=growth.min_probability, calibrate=growth.calibrate)
    describes_ndvi = (growth, settings.segments) != (usual, SegmentSettings())
    return index if index and index.name in _SHORT_WAVE_INDICES and not describes_ndvi else None
