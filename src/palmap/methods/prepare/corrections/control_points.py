"""Chooses features in a reference image, and finds them in a scene to a fraction of a pixel.

This is the correlation matching of LAPAN (2014, section 6.3.2).
"""

from typing import NamedTuple

import numpy as np
from rasterio.windows import Window
from scipy import fft, ndimage

from palmap.methods.prepare.settings import RegisterSettings

SPLINE_MARGIN = 3  # pixels around a searched area, for its interpolation
_MAX_CELLS_PER_SIDE = 16
_MAX_CELL_EDGE = 128  # pixels
_MIN_VALID_SHARE = 0.5  # of a chip: SLC-off stripes take the rest
_ROUNDING_NOISE = 1e-9  # as a share of the greatest value

# The refinement by least squares. Distances are in pixels.
_MAX_ITERATIONS = 8
_DERIVATIVE_STEP = 0.01
_MAX_STEP = 0.5
_MAX_DRIFT = 1.5  # from the peak of the correlation
_TOLERANCE = 0.005


class ChipMatch(NamedTuple):
    """A chip of the scene, found in the reference.

    Attributes:
        row: Of the chip's middle, in the part of the scene that was searched.
        col: Likewise.
        down: The rows from there to the same ground in the reference.
        across: The columns likewise.
        correlation: Pearson's r at that place; 0 if the match cannot be trusted.
    """

    row: float
    col: float
    down: float
    across: float
    correlation: float


def lay_out_cells(overlap: Window, chip_edge: int) -> list[list[Window]]:
    """Return rows of windows, spread evenly over the overlap, each of which may hold one chip."""
    row_spans, col_spans = (
        _cell_spans(start, stop, chip_edge) for start, stop in overlap.toranges()
    )
    if not col_spans:
        return []
    return [[Window.from_slices(rows, cols) for cols in col_spans] for rows in row_spans]


def match_chip(
    scene: np.ndarray, reference: np.ndarray, settings: RegisterSettings
) -> ChipMatch | None:
    """Match the best feature of a cell, or return None if it has none.

    Args:
        scene: (y, x) one band of the cell. NaN is missing.
        reference: The same ground, and `settings.search + SPLINE_MARGIN` more pixels on each
            side. NaN is missing.
        settings: The size of a chip, and how far it is sought.
    """
    edge = settings.chip
    margin = settings.search + SPLINE_MARGIN
    corner = _strongest_chip(scene, reference[margin:-margin, margin:-margin], edge)
    if corner is None:
        return None
    top, left = corner
    area_edge = edge + 2 * margin
    chip = scene[top : top + edge, left : left + edge].astype(float)
    area = reference[top : top + area_edge, left : left + area_edge].astype(float)

    searched = area[SPLINE_MARGIN:-SPLINE_MARGIN, SPLINE_MARGIN:-SPLINE_MARGIN]
    correlations = _correlation_surface(chip, searched)
    peak = np.array(np.unravel_index(correlations.argmax(), correlations.shape))
    position, correlation = _refine_position(chip, area, peak + SPLINE_MARGIN)
    if peak.min() == 0 or peak.max() == len(correlations) - 1:  # the true peak may lie beyond
        correlation = 0

    down, across = position - margin
    to_middle = (edge - 1) / 2
    return ChipMatch(top + to_middle, left + to_middle, down, across, correlation)


def _cell_spans(start: int, stop: int, chip_edge: int) -> list[tuple[int, int]]:
    """Return the start and the stop of each cell along one axis."""
    count = min(_MAX_CELLS_PER_SIDE, (stop - start) // chip_edge)
    pitch = (stop - start) // max(count, 1)
    edge = min(pitch, max(_MAX_CELL_EDGE, chip_edge))
    cell_starts = [start + index * pitch + (pitch - edge) // 2 for index in range(count)]
    return [(cell_start, cell_start + edge) for cell_start in cell_starts]


def _strongest_chip(scene: np.ndarray, reference: np.ndarray, edge: int) -> tuple[int, int] | None:
    """Return the top and left of the chip in which the reference has its strongest corner."""
    has_enough_pixels = _box_sums(~np.isnan(scene + reference), edge) >= _MIN_VALID_SHARE * edge**2
    shared_reference = np.where(np.isnan(scene), np.nan, reference)
    strength = np.where(has_enough_pixels, _corner_strength(shared_reference, edge), 0)
    top, left = np.unravel_index(strength.argmax(), strength.shape)
    return (int(top), int(left)) if strength[top, left] > 0 else None


def _box_sums(image: np.ndarray, edge: int) -> np.ndarray:
    """Sum over every square that lies within an image."""
    total = np.pad(image.cumsum(0, dtype=float).cumsum(1), ((1, 0), (1, 0)))
    return total[edge:, edge:] - total[:-edge, edge:] - total[edge:, :-edge] + total[:-edge, :-edge]


def _corner_strength(image: np.ndarray, edge: int) -> np.ndarray:
    """Return each chip's contrast in its weakest direction (Shi and Tomasi)."""
    dy, dx = np.nan_to_num(np.gradient(image.astype(float)))
    yy, xx, xy = (_box_sums(product, edge) for product in (dy * dy, dx * dx, dx * dy))
    return np.asarray(yy + xx - np.hypot(yy - xx, 2 * xy) - _ROUNDING_NOISE * (yy + xx).max())


def _correlation_surface(chip: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Return Pearson's r at every place of a chip in an area, over the pixels that both have."""
    chip_spectra = _moment_spectra(chip, area.shape).conj()
    area_spectra = _moment_spectra(area, area.shape)
    # With x for the chip and y for the area, these are the sums of 1, x, y, xx, yy and xy.
    products = chip_spectra[[0, 1, 0, 2, 0, 1]] * area_spectra[[0, 0, 1, 0, 2, 1]]
    places = len(area) - len(chip) + 1
    count, x, y, xx, yy, xy = fft.irfft2(products, area.shape)[:, :places, :places]

    covariance = count * xy - x * y
    variances = (count * xx - x * x) * (count * yy - y * y)
    has_enough_pixels = count > _MIN_VALID_SHARE * chip.size - 0.5
    usable = has_enough_pixels & (variances > _ROUNDING_NOISE * variances.max())
    return np.where(usable, covariance / np.sqrt(np.where(usable, variances, 1)), -1)


def _moment_spectra(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the spectra of a centred image to the powers 0, 1 and 2, with 0 in its gaps."""
    valid = ~np.isnan(image)
    centred = np.where(valid, image - image[valid].mean(), 0)
    return np.asarray(fft.rfft2([valid, centred, centred**2], shape))


def _refine_position(
    chip: np.ndarray, area: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, float]:
    """Fit the chip's position, gain and offset by Gauss and Newton, on a spline through the area.

    Returns:
        The row and column of the chip's corner in the area, and the correlation there. If the
        fit fails, they are `start` and 0.
    """
    near_gaps = ndimage.binary_dilation(np.isnan(area), iterations=2)
    spline = ndimage.spline_filter(np.where(np.isnan(area), np.nanmean(area), area), mode="mirror")
    top, left = start
    valid = ~np.isnan(chip) & ~near_gaps[top : top + len(chip), left : left + len(chip)]
    chip_pixels = np.array(np.nonzero(valid))
    chip_values = chip[valid]
    position = start.astype(float)
    if len(chip_values) < chip.size / 4:
        return position, 0.0

    nudges = np.array([[0, 0], [_DERIVATIVE_STEP, 0], [0, _DERIVATIVE_STEP]])
    for _ in range(_MAX_ITERATIONS):
        coordinates = chip_pixels[:, None] + (position + nudges).T[..., None]
        area_values, *nudged_values = ndimage.map_coordinates(
            spline, coordinates, prefilter=False, mode="mirror"
        )
        gradients = [(nudged - area_values) / _DERIVATIVE_STEP for nudged in nudged_values]
        design = np.column_stack([area_values, *gradients, np.ones_like(area_values)])
        gain, *scaled_step, _offset = np.linalg.lstsq(design, chip_values)[0]
        has_drifted = np.abs(position - start).max() > _MAX_DRIFT
        if has_drifted or not (gain > 0 and chip_values.std() > 0):
            return start.astype(float), 0.0
        step = np.clip(np.array(scaled_step) / gain, -_MAX_STEP, _MAX_STEP)
        position += step
        if np.abs(step).max() < _TOLERANCE:
            break
    return position, float(np.corrcoef(area_values, chip_values)[0, 1])
