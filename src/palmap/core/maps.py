"""One class map a year on one grid."""

from dataclasses import dataclass

import numpy as np

from palmap.core.grid import Grid

# The index of a pixel-year that has no class. It is above every class and the unknown vote.
MISSING = 255


@dataclass(frozen=True, eq=False)
class Maps:
    """Yearly classes.

    Attributes:
        classes: (year, y, x) uint8 indices into `codes` and `names`, or MISSING.
        codes: Each class's value in a raster.
    """

    grid: Grid
    years: tuple[int, ...]
    classes: np.ndarray
    codes: tuple[int, ...]
    names: tuple[str, ...]

    @classmethod
    def from_names(
        cls, grid: Grid, years: tuple[int, ...], classes: np.ndarray, names: tuple[str, ...]
    ) -> "Maps":
        """Make maps whose classes are coded from 1, with 0 for nodata.

        Args:
            grid: Where they lie.
            years: That of each layer.
            classes: (year, y, x) uint8 indices into `names`, or MISSING.
            names: Those of the classes.
        """
        return cls(grid, years, classes, tuple(range(1, len(names) + 1)), names)

    def areas(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (year, class) counts of pixels, and their hectares."""
        indices = range(len(self.codes))
        counts_by_row = np.array(
            [[(layer == index).sum(axis=1) for index in indices] for layer in self.classes]
        )
        return counts_by_row.sum(axis=2), counts_by_row @ self.grid.pixel_area_ha()
