"""The model of a scene's displacement from its reference, and the resampling that removes it."""

import math
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.methods.prepare.corrections.sinc import REACH, resampled

FEWEST_POINTS, FEWEST_CHECKS = 4, 2
_POINTS_A_TERM = 4
_LEAST_SPREAD = 0.1  # of the points, as a share of the scene, before a tilt is fitted
_LEAST_RELIEF = 0.03  # their standard deviation in km, before a height term is
_FEWEST_PIXELS_OFF, _MOST_PIXELS_OFF = 0.3, 1.5  # the bounds of the residual that rejects a point


class Shift(NamedTuple):
    """The rows and columns by which a scene's pixels must move.

    Attributes:
        weights: (term, 2) of 1, row and column as shares from the scene's middle, and the km above
            `height`.
    """

    weights: np.ndarray
    shape: tuple[int, int]
    height: float

    def terms(self, rows: np.ndarray, cols: np.ndarray, heights: np.ndarray) -> list[np.ndarray]:
        above = np.nan_to_num(heights - self.height) / 1000
        return [np.ones(1, "f4"), rows / self.shape[0] - 0.5, cols / self.shape[1] - 0.5, above]

    def at(self, rows: np.ndarray, cols: np.ndarray, heights: np.ndarray) -> list[np.ndarray]:
        terms = self.terms(rows, cols, heights)
        return [np.asarray(sum(map(np.multiply, terms, own))) for own in self.weights.T]

    def margin(self, relief: float) -> int:
        """Return the pixels around a window that its resampling may need."""
        return math.ceil((np.abs(self.weights).T @ [1, 0.5, 0.5, relief / 1000]).max()) + REACH + 1

    def applied(
        self, values: np.ndarray, window: Window, heights: np.ndarray, nearest: bool = False
    ) -> np.ndarray:
        """Resample (band, y, x) values of a window. Its margin comes out wrong."""
        rows, cols = (np.arange(*span, dtype=np.float32) for span in window.toranges())
        down, across = self.at(rows[:, None], cols[None], heights)
        return resampled(values, -down, -across, nearest)


def fit_shift(points: np.ndarray, shape: tuple[int, int]) -> tuple[Shift, np.ndarray]:
    """Fit (point, 5) row, col, down, across and height. Also tell which points were kept."""
    rows, cols, down, across, heights = points.T
    moves, known = np.c_[down, across], heights[~np.isnan(heights)]
    shift = Shift(np.zeros((4, 2), np.float32), shape, float(known.mean()) if len(known) else 0)
    # Features are placed where they belong, as that is where resampling looks the shift up.
    terms = np.column_stack(np.broadcast_arrays(*shift.terms(rows + down, cols + across, heights)))
    errors = np.hypot(*(moves - np.median(moves, axis=0)).T)
    kept = errors <= max(_FEWEST_PIXELS_OFF, 3 * np.median(errors))
    for _ in range(8):
        spread = terms[kept].std(axis=0) > [-1, _LEAST_SPREAD, _LEAST_SPREAD, _LEAST_RELIEF]
        used = np.flatnonzero(spread)
        used = used if kept.sum() >= _POINTS_A_TERM * len(used) else used[:1]
        shift.weights[:] = 0
        shift.weights[used] = np.linalg.lstsq(terms[kept][:, used], moves[kept])[0]
        errors = np.hypot(*(moves - terms @ shift.weights).T)
        limit = np.clip(3 * np.median(errors[kept]), _FEWEST_PIXELS_OFF, _MOST_PIXELS_OFF)
        before, kept = kept, errors <= limit
        if (kept == before).all() or not kept.any():
            break
    return shift, kept


def well_matched(moves: np.ndarray) -> np.ndarray:
    """Tell which (point, 2) residuals are no false matches. A shift that all share stays in."""
    errors = np.hypot(*(moves - np.median(moves, axis=0)).T)
    return np.asarray(errors <= max(_MOST_PIXELS_OFF, 3 * np.median(errors)))
