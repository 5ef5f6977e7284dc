"""Rasters as images that a page can embed, with their scale."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgba_array

from palmap.core.grid import Grid
from palmap.core.maps import MISSING
from palmap.report.figures import as_image
from palmap.report.page import Scale

MAX_IMAGE_EDGE = 900  # along a side of a drawn map
_METRES_A_DEGREE = 111_320


def scale_bar(grid: Grid) -> Scale:
    """Return a bar of a round length, as true in the middle row."""
    west, south, east, north = grid.bounds
    if grid.crs.is_geographic:
        width = (east - west) * _METRES_A_DEGREE * math.cos(math.radians((south + north) / 2))
    else:
        step, area = grid.transform, grid.pixel_area_ha()[grid.height // 2]
        width = grid.width * math.sqrt(area * 10_000 * abs(step.a / step.e))
    power = 10.0 ** math.floor(math.log10(width / 3))
    length = max(n * power for n in (1, 2, 5) if n * power <= width / 2.99)
    return Scale(f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m", length / width)


def map_image(classes: np.ndarray, colours: Sequence[str]) -> str:
    """Draw (y, x) class indices, with MISSING transparent."""
    palette = np.zeros((MISSING + 1, 4), dtype=np.uint8)
    palette[: len(colours)] = (to_rgba_array(colours) * 255).round()
    step = -(-max(classes.shape) // MAX_IMAGE_EDGE)
    return as_image(palette[classes[::step, ::step]])


def coded_image(codes: np.ndarray, colours: Mapping[int, str]) -> str:
    """Draw (y, x) codes. Those without a colour are transparent."""
    classes = np.full(codes.shape, MISSING, dtype=np.uint8)
    for index, code in enumerate(colours):
        classes[codes == code] = index
    return map_image(classes, list(colours.values()))


def colour_ramp(count: int, name: str = "viridis") -> list[str]:
    """Return colours that rise evenly in lightness, so that every reader can order them."""
    return [to_hex(colour) for colour in colormaps[name](np.linspace(0, 1, count))]
