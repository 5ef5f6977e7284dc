"""Rasters as images that a page can embed, and their scale bars."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgba_array

from palmap.core.grid import Grid
from palmap.core.maps import MISSING
from palmap.report.figures import encode_pixels
from palmap.report.page import ScaleBar

MAX_IMAGE_EDGE_PIXELS = 900  # pixels along a side of a drawn map

_METRES_PER_DEGREE = 111_320
_SQUARE_METRES_PER_HA = 10_000


def scale_bar(grid: Grid) -> ScaleBar:
    """Return a bar of a round length, at most a third of the map's width in its middle row."""
    width_m = _ground_width_m(grid)
    power_of_ten = 10.0 ** math.floor(math.log10(width_m / 3))
    round_lengths_m = [digit * power_of_ten for digit in (1, 2, 5)]
    # 2.99, so that rounding does not rule out a bar of exactly a third.
    length_m = max(length for length in round_lengths_m if length <= width_m / 2.99)
    label = f"{length_m / 1000:,g} km" if length_m >= 1000 else f"{length_m:g} m"
    return ScaleBar(label, length_m / width_m)


def class_map_image(classes: np.ndarray, colours: Sequence[str]) -> str:
    """Return (y, x) class indices as a data URI, thinned to fit. MISSING is transparent."""
    palette = np.zeros((MISSING + 1, 4), dtype=np.uint8)
    palette[: len(colours)] = (to_rgba_array(colours) * 255).round()
    step = math.ceil(max(classes.shape) / MAX_IMAGE_EDGE_PIXELS)
    return encode_pixels(palette[classes[::step, ::step]])


def code_map_image(codes: np.ndarray, colours: Mapping[int, str]) -> str:
    """Return (y, x) codes as a data URI, thinned to fit. Those without a colour are transparent."""
    classes = np.full(codes.shape, MISSING, dtype=np.uint8)
    for class_index, code in enumerate(colours):
        classes[codes == code] = class_index
    return class_map_image(classes, list(colours.values()))


def colour_ramp(count: int, name: str = "viridis") -> list[str]:
    """Return colours that rise evenly in lightness, so that every reader can order them."""
    return [to_hex(colour) for colour in colormaps[name](np.linspace(0, 1, count))]


def _ground_width_m(grid: Grid) -> float:
    """Return the length on the ground of the grid's middle row."""
    if grid.crs.is_geographic:
        west, south, east, north = grid.bounds
        return (east - west) * _METRES_PER_DEGREE * math.cos(math.radians((south + north) / 2))
    pixel_area_m2 = grid.pixel_area_ha()[grid.height // 2] * _SQUARE_METRES_PER_HA
    pixel_aspect = abs(grid.transform.a / grid.transform.e)
    return grid.width * math.sqrt(pixel_area_m2 * pixel_aspect)
