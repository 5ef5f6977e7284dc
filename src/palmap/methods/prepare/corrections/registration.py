"""The model of a scene's displacement from its reference, and the resampling that removes it.

It stands in for the orbital model of LAPAN (2014, section 6.3.3), as today's products arrive
ortho-rectified.
"""

import math
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.methods.prepare.corrections import sinc

TERM_NAMES = "1", "row", "col", "km"
_MIN_POINTS_PER_TERM = 4
_MAX_ITERATIONS = 8
# The standard deviation that each term must exceed among the points, to be fitted. The constant
# always is; a tilt needs a share of the scene, and the height a relief in km.
_MIN_TERM_SPREAD = -1, 0.1, 0.1, 0.03
# A point is rejected if its residual is over some times the median, within bounds in pixels.
_OUTLIER_MEDIANS = 3
_MIN_OUTLIER_PIXELS = 0.3
_MAX_OUTLIER_PIXELS = 1.5


class ShiftModel(NamedTuple):
    """The rows and columns by which a scene's pixels must move, linear in place and in height.

    Attributes:
        weights: (term, 2) float32 rows and columns. The terms are 1; the row and the column, as
            shares of the scene from its middle; and the km above `mean_height_m`.
        scene_shape: The scene's rows and columns.
        mean_height_m: Of the control points.
    """

    weights: np.ndarray
    scene_shape: tuple[int, int]
    mean_height_m: float

    def predict(
        self, rows: np.ndarray, cols: np.ndarray, heights_m: np.ndarray
    ) -> list[np.ndarray]:
        """Return the shift down and the shift across, in pixels.

        Args:
            rows: Of the places in the registered scene. The three arrays broadcast together.
            cols: Likewise.
            heights_m: Of the ground there. NaN counts as the mean height.
        """
        terms = self._terms(rows, cols, heights_m)
        return [np.asarray(sum(map(np.multiply, terms, weights))) for weights in self.weights.T]

    def margin(self, relief_m: float) -> int:
        """Return the pixels around a window that its resampling may need."""
        largest_terms = [1, 0.5, 0.5, relief_m / 1000]
        largest_shift = (np.abs(self.weights).T @ largest_terms).max()
        return math.ceil(largest_shift) + sinc.RADIUS + 1

    def resample(
        self, values: np.ndarray, window: Window, heights_m: np.ndarray, nearest: bool = False
    ) -> np.ndarray:
        """Return a window's values, moved to where they belong. Its `margin` comes out wrong.

        Args:
            values: (band, y, x) of the window, as they lie in the raw scene.
            window: Their place in the scene.
            heights_m: (y, x) of the window, or (1, 1) NaN without a DEM.
            nearest: Take the nearest pixel, as flags need, and do not interpolate.
        """
        rows, cols = (np.arange(*span, dtype=np.float32) for span in window.toranges())
        down, across = self.predict(rows[:, None], cols[None], heights_m)
        return sinc.resample(values, -down, -across, nearest)

    def _terms(self, rows: np.ndarray, cols: np.ndarray, heights_m: np.ndarray) -> list[np.ndarray]:
        height, width = self.scene_shape
        km_above_mean = np.nan_to_num(heights_m - self.mean_height_m) / 1000
        return [np.ones(1, np.float32), rows / height - 0.5, cols / width - 0.5, km_above_mean]


def fit_shift(points: np.ndarray, scene_shape: tuple[int, int]) -> tuple[ShiftModel, np.ndarray]:
    """Fit the model by least squares, and reject false matches until the rest agree.

    Args:
        points: (point, 5): the row and column in the scene, the shift down and across in pixels,
            and the height in metres, which may be NaN.
        scene_shape: The scene's rows and columns.

    Returns:
        The model, and (point) bool: the points that agree with it.
    """
    rows, cols, down, across, heights_m = points.T
    shifts = np.column_stack([down, across])
    valid_heights_m = heights_m[~np.isnan(heights_m)]
    mean_height_m = float(valid_heights_m.mean()) if len(valid_heights_m) else 0
    model = ShiftModel(np.zeros((len(TERM_NAMES), 2), np.float32), scene_shape, mean_height_m)
    # Features are placed where they belong, as that is where resampling looks the shift up.
    terms = model._terms(rows + down, cols + across, heights_m)
    design = np.column_stack(np.broadcast_arrays(*terms))

    inliers = _is_near_median(shifts, _MIN_OUTLIER_PIXELS)
    for _ in range(_MAX_ITERATIONS):
        fitted_terms = _supported_terms(design[inliers])
        solution = np.linalg.lstsq(design[inliers][:, fitted_terms], shifts[inliers])[0]
        model.weights[:] = 0
        model.weights[fitted_terms] = solution
        errors = np.hypot(*(shifts - design @ model.weights).T)
        limit = _OUTLIER_MEDIANS * np.median(errors[inliers])
        previous_inliers = inliers
        inliers = errors <= np.clip(limit, _MIN_OUTLIER_PIXELS, _MAX_OUTLIER_PIXELS)
        if (inliers == previous_inliers).all() or not inliers.any():
            break
    return model, inliers


def is_true_match(residuals: np.ndarray) -> np.ndarray:
    """Tell which (point, 2) residuals are no false matches. A shift that all share stays in."""
    return _is_near_median(residuals, _MAX_OUTLIER_PIXELS)


def _is_near_median(shifts: np.ndarray, min_limit_pixels: float) -> np.ndarray:
    distances = np.hypot(*(shifts - np.median(shifts, axis=0)).T)
    return np.asarray(distances <= max(min_limit_pixels, _OUTLIER_MEDIANS * np.median(distances)))


def _supported_terms(design: np.ndarray) -> np.ndarray:
    """Return the indices of the terms that the points can determine: at least the constant."""
    varied_terms = np.flatnonzero(design.std(axis=0) > _MIN_TERM_SPREAD)
    has_enough_points = len(design) >= _MIN_POINTS_PER_TERM * len(varied_terms)
    return varied_terms if has_enough_points else varied_terms[:1]
