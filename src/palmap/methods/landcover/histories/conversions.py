"""conversions.csv: the hectares that were cleared or planted, by their years and what they were."""

import numpy as np
import pandas as pd

from palmap.core.changes import HISTORY_NAMES
from palmap.core.maps import MISSING
from palmap.methods.landcover.outputs.coding import ClassCoding
from palmap.models.history.events import LastStand
from palmap.models.sample_tables import look_up_names

_KEYS = ["clearing_year", "planting_year", "prior_class", "species", "history", "conversion_year"]
# Areas are summed as integers, which give the same total in any order.
_CM2_PER_HA = 10**8


def measure_conversions(
    stands: LastStand, species: np.ndarray | None, conversion_year: np.ndarray, area_ha: np.ndarray
) -> pd.DataFrame:
    """Return what a block adds to the table.

    Args:
        stands: The dates and the kind of each pixel's history.
        species: (y, x) indices in the last year, or MISSING; None if none are mapped.
        conversion_year: (y, x) as in conversion_year.tif.
        area_ha: (y, x) 0 where another tile has counted the ground.
    """
    columns = stands._asdict() | {
        "species": np.full(area_ha.shape, MISSING, np.uint8) if species is None else species,
        "conversion_year": conversion_year,
        "area_cm2": np.rint(area_ha * _CM2_PER_HA).astype(np.int64),
    }
    has_changed = (stands.prior_class != MISSING) & (area_ha.ravel() > 0)
    pixels = pd.DataFrame({name: values.ravel()[has_changed] for name, values in columns.items()})
    return pixels.groupby(_KEYS, as_index=False).sum()


class ConversionTotals:
    """The running totals of all blocks."""

    def __init__(self) -> None:
        self._totals: pd.DataFrame | None = None

    def add(self, block_totals: pd.DataFrame) -> None:
        """Add what `measure_conversions` returned for a block."""
        self._totals = pd.concat([self._totals, block_totals]).groupby(_KEYS, as_index=False).sum()

    def table(self, coding: ClassCoding) -> pd.DataFrame:
        """Return the rows of conversions.csv. At least one block must have been added."""
        assert self._totals is not None
        totals = self._totals
        return pd.DataFrame(
            {
                "clearing_year": totals["clearing_year"],
                "planting_year": totals["planting_year"],
                "prior_class": look_up_names(totals["prior_class"].to_numpy(), coding.names),
                "species": look_up_names(totals["species"].to_numpy(), coding.species),
                "area_ha": (totals["area_cm2"] / _CM2_PER_HA).round(4),
                "history": look_up_names(totals["history"].to_numpy(), HISTORY_NAMES),
                "conversion_year": totals["conversion_year"],
            }
        )
