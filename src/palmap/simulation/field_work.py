"""What a faultless visitor would find on the simulated ground."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from palmap.core.changes import CHANGE_CLASSES, CHANGE_CLASSES_WITH_PLANTATIONS
from palmap.core.grid import Grid
from palmap.simulation.landscape import FORESTS, PLANTED, SPECIES, YEARS, Landscape

CONVERTED = "forest to {}"


@dataclass(frozen=True, eq=False)
class FieldWork:
    """A landscape, with a pixel of the `grid` for each of its subpixels."""

    landscape: Landscape
    grid: Grid

    def labels(self, year: int) -> np.ndarray:
        cover = self.landscape.cover(year)
        return np.select(
            [np.isin(cover, PLANTED), np.isin(cover, FORESTS)], ["plantation", "forest"], "other"
        )

    def changes(self) -> np.ndarray:
        """Return each pixel's class of change from the first year to the last."""
        was, last = self.labels(YEARS[0]) == "forest", self.labels(YEARS[-1])
        codes = np.where(
            last == "plantation", len(CHANGE_CLASSES) + ~was, 2 * was + (last == "forest")
        )
        return np.asarray(np.array(CHANGE_CLASSES_WITH_PLANTATIONS)[codes])

    def conversions(self, year: int) -> np.ndarray:
        """Name the first year's natural forest that is plantation in `year`, by its species."""
        cover, was = self.landscape.cover(year), self.labels(YEARS[0]) == "forest"
        marks = [was & (cover == crop) for crop in PLANTED]
        return np.select(marks, [CONVERTED.format(name) for name in SPECIES], "not converted")

    def points(self, where: np.ndarray, count: int, seed: int, **found: np.ndarray) -> pd.DataFrame:
        """Visit random pixels of land, and note the (y, x) layers that are `found` there."""
        places = np.argwhere(where & ~self.landscape.sea)
        rows, cols = np.random.default_rng(seed).permutation(places)[:count].T
        longitude, latitude = self.grid.centres(rows, cols)
        noted = {name: layer[rows, cols] for name, layer in found.items()}
        return pd.DataFrame({"longitude": longitude, "latitude": latitude} | noted)
