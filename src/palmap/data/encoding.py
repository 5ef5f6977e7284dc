"""How the numbers in a file become physical values."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from palmap.data.settings import DataSettings


class Encoding(NamedTuple):
    """A scale and offset, and the stored numbers that are no observations.

    Attributes:
        fill_values: Stored numbers that mean no data, whatever the file's own tag says.
        valid_range: The least and the greatest stored number that is an observation.
        assumed: The scale is the sensor's and not the file's, so a file of floats may be scaled
            already.
    """

    scale: float = 1.0
    offset: float = 0.0
    fill_values: tuple[float, ...] = ()
    valid_range: tuple[float, float] = (-np.inf, np.inf)
    assumed: bool = False

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """Return float32 values, with NaN where there is no observation."""
        if stored.size > 2**16 and stored.dtype in (np.int16, np.uint16):
            table = _lookup_table(self, stored.dtype)
            return np.asarray(table.take(stored.view(np.uint16), mode="wrap"))
        least, greatest = self.valid_range
        valid = (stored >= least) & (stored <= greatest) & np.isfinite(stored)
        with np.errstate(over="ignore", invalid="ignore"):
            for fill in self.fill_values:
                valid &= stored != fill
            values = (stored * self.scale + self.offset).astype(np.float32)
        values[~valid] = np.nan
        return values

    def with_user_nodata(self, settings: DataSettings) -> "Encoding":
        """Add what `data.nodata` and `data.valid_range` say."""
        least, greatest = settings.valid_range or self.valid_range
        return self._replace(
            fill_values=(*self.fill_values, *settings.nodata), valid_range=(least, greatest)
        )


@lru_cache(maxsize=32)
def _lookup_table(encoding: Encoding, dtype: np.dtype) -> np.ndarray:
    """Decode every 16-bit number once, so that an image takes a single pass."""
    return encoding.decode(np.arange(2**16, dtype=np.uint16).view(dtype))
