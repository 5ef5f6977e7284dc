"""How far the errors of single dates come in patches, and so how little neighbours can add."""

from collections.abc import Iterable, Sequence

import numpy as np

from palmap.engine.cells import CELL
from palmap.engine.compositing import YearlyLayers

_MAX_CELLS = 16  # that are measured, evenly spread over the tiles


def measure_patchiness(images: Iterable[np.ndarray]) -> float:
    """Return the correlation between the errors of adjoining pixels, from 0 to 1.

    A date is taken for an error if the years before and after it both show the other class.

    Args:
        images: (year, y, x) single-date probabilities of forest, NaN in a gap.
    """
    pair_counts = np.zeros(4)  # with neither in error, the second, the first, and both
    for image in images:
        classes = np.sign(image - 0.5)
        is_judged = (classes[:-2] == classes[2:]) & ~np.isnan(classes[1:-1])
        is_error = (classes[1:-1] != classes[2:]).view(np.uint8)
        pairs = 2 * is_error[..., :-1] + is_error[..., 1:]
        pair_counts += np.bincount(pairs[is_judged[..., :-1] & is_judged[..., 1:]], minlength=4)
    table = pair_counts.reshape(2, 2)
    margins = np.prod([table.sum(axis=0), table.sum(axis=1)])
    if not margins:
        return 0.0
    covariance = table[0, 0] * table[1, 1] - table[0, 1] * table[1, 0]
    return round(float(max(0, covariance / np.sqrt(margins))), 1)


def measure_patchiness_of_tiles(single_date: Sequence[YearlyLayers]) -> float:
    """Return the same for some cells of the tiles, whose first layer has the probabilities."""
    cells = [(tile, window) for tile in single_date for window in tile.grid.blocks(CELL)]
    stride = -(-len(cells) // _MAX_CELLS)
    return measure_patchiness(tile.read(window)[:, 0] for tile, window in cells[::stride])
