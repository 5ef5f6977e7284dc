"""The quality layers of each product, and which of their values mark a usable observation."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from palmap.data.bands import AUXILIARY_LAYERS, role_in_name, slug


class QualityFlags(NamedTuple):
    """How to read a quality layer.

    Attributes:
        bits: An observation with any of these bits set is masked.
        fields: So is one that shows, for any (bits, value) here, that value in those bits.
        keep: For a layer of classes, the only ones that are not masked.
        of_clouds: The layer marks clouds, and not only faults of the sensor.
    """

    bits: int = 0
    fields: tuple[tuple[int, int], ...] = ()
    keep: tuple[int, ...] = ()
    of_clouds: bool = True

    def clear(self, stored: np.ndarray) -> np.ndarray:
        """Tell where an observation is usable. A value that is no code at all masks it."""
        if stored.dtype.kind == "f":
            with np.errstate(invalid="ignore"):
                whole = (stored % 1 == 0) & (stored >= 0) & (stored < 2**31)
            return whole & self.clear(np.where(whole, stored, 0).astype(np.int32))
        if self.keep:
            return np.isin(stored, self.keep, kind="sort")
        codes = stored if stored.dtype == np.uint16 else stored.astype(np.int32)
        clear = codes & self.bits == 0
        for bits, value in self.fields:
            clear &= codes & bits != value
        return np.asarray(clear)


CLOUDY, MIXED, SHADOW, INTERNAL_CLOUD = 1, 2, 1 << 2, 1 << 10
# Cloud state 3 means "not set", which MODIS takes as clear. The fill value sets every bit.
MODIS_STATE = QualityFlags(SHADOW | INTERNAL_CLOUD, ((3, CLOUDY), (3, MIXED)))
MODIS_RELIABILITY = QualityFlags(keep=(0, 1))  # good, marginal
SCENE_CLASSES = QualityFlags(keep=(2, 4, 5, 6, 7))  # dark, vegetation, bare, water, unclassified
MAJA_CLOUDS = QualityFlags(keep=(0,))  # its bits have moved between versions, and 0 is clear in all
MAJA_FAULTS = QualityFlags(keep=(0,), of_clouds=False)
MAJA_GEOPHYSICAL = QualityFlags(0b1010)  # cloud, cloud shadow
# Fill, dilated cloud, cirrus, cloud, shadow. The "clear" bit ignores shadow, so it is not used.
LANDSAT_QA = QualityFlags(0b11111)
LANDSAT_C1_QA = QualityFlags(0b101001)  # fill, shadow, cloud
# Fill and cloud; then shadow and cirrus of high confidence.
LANDSAT_C1_BQA = QualityFlags(0b10001, ((3 << 7, 3 << 7), (3 << 11, 3 << 11)))
# Before the collections: fill; then cirrus and cloud of high confidence.
LANDSAT_EARLY_BQA = QualityFlags(1, ((3 << 12, 3 << 12), (3 << 14, 3 << 14)))
LANDSAT_GAPS = QualityFlags(fields=((0xFF, 0),), of_clouds=False)

# The names that say by themselves how a layer or a column is read.
_BY_NAME = {
    "state_500m": MODIS_STATE,
    "state_250m": MODIS_STATE,
    "state_1km": MODIS_STATE,
    "stateqa": MODIS_STATE,
    "reliability": MODIS_RELIABILITY,
    "summaryqa": MODIS_RELIABILITY,
    "scl": SCENE_CLASSES,
    "clm": MAJA_CLOUDS,
    "qa_pixel": LANDSAT_QA,
    "pixel_qa": LANDSAT_C1_QA,
}


@lru_cache(maxsize=2**12)
def flags_for_name(text: str) -> QualityFlags | None:
    """Return the rule of the quality layer that `text` names. "ndvi_scl_masked" names none."""
    words = f"_{slug(text)}_"
    for name, flags in _BY_NAME.items():
        if words.endswith(f"_{name}_") or (
            f"_{name}_" in words and role_in_name(text) in (None, *AUXILIARY_LAYERS)
        ):
            return flags
    return None
