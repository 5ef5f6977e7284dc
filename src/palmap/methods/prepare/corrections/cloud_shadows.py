"""Pairs clouds with their shadows, by the sun's direction and over a range of heights.

This is the angular refinement of LAPAN (2014, section 6.6, rule 3).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from palmap.methods.prepare.corrections.clouds import grow
from palmap.methods.prepare.flags import (
    CERTAIN_CLOUD,
    DARK,
    OBSERVED,
    POSSIBLE_CLOUD,
    WATER,
    has_flag,
)
from palmap.methods.prepare.inputs.raw_scene import SunPosition

_MAX_POINTS = 200_000
_POINTS_PER_CLOUD = 200
_MAX_TRIAL_HEIGHTS = 400
# A cloud's score is the share of its projected outline that falls on dark ground.
_MIN_SCORE_CERTAIN = 0.3
_MIN_SCORE_POSSIBLE = 0.5
_PRIOR_POINTS = 3  # added to a score's denominator, so that a speck cannot pair by chance
_HEIGHT_RATIO = 2.0  # within which a possible cloud lies as high as the certain ones
_NEAR_CERTAIN_PIXELS = 3  # within which possible cloud counts without a shadow
_SHADOW_SLACK_PIXELS = 2  # around a projected outline
_CLOUDY_SHARE = 0.01  # of a scene, above which clouds are taken to lie beyond its border too
_BORDER_REACH = 1.5  # of the shadows of those clouds, in shadow offsets at the typical height
# The classes of ground. 0 is that on which no shadow could be seen.
_LIT_GROUND = 1
_DARK_GROUND = 2


class CloudPairs(NamedTuple):
    """The clouds of a scene, paired with their shadows.

    Attributes:
        cloud_zone: (y, x) bool; where possible cloud counts as cloud.
        shadow_zone: (y, x) bool; where dark ground counts as shadow.
        cloud_count: The clouds that are certain, or paired.
        heights_m: The height of each paired cloud.
    """

    cloud_zone: np.ndarray
    shadow_zone: np.ndarray
    cloud_count: int
    heights_m: np.ndarray


class _CloudPixels(NamedTuple):
    """The row and column of some pixels, and the index of the cloud that each belongs to."""

    rows: np.ndarray
    cols: np.ndarray
    clouds: np.ndarray
    cloud_count: int

    def subset(self, chosen: np.ndarray) -> "_CloudPixels":
        return self._replace(
            rows=self.rows[chosen], cols=self.cols[chosen], clouds=self.clouds[chosen]
        )


def pair_clouds_with_shadows(
    flags: np.ndarray,
    pixel_steps_m: tuple[float, float],
    sun: SunPosition,
    height_range_m: Sequence[float],
) -> CloudPairs:
    """Find each cloud's height as that at which its outline falls on most dark ground.

    Args:
        flags: (y, x) uint8 bits of the cloud rules, for a whole scene.
        pixel_steps_m: How far north the next row lies, and how far east the next column.
        sun: At the scene's centre.
        height_range_m: The lowest and the highest cloud to look for.
    """
    pixels, is_certain = _label_clouds(flags)
    sizes = np.bincount(pixels.clouds, minlength=pixels.cloud_count)
    points = _draw_points(pixels, sizes)
    ground = _classify_ground(flags)
    heights_m, offsets = _trial_heights(pixel_steps_m, sun, height_range_m)

    # A cloud's level is its index in `heights_m` and `offsets`.
    scores, levels = _best_levels(ground, points, offsets)
    certain_paired = is_certain & (scores >= _MIN_SCORE_CERTAIN)
    if certain_paired.any():
        weights = np.minimum(sizes[certain_paired], _POINTS_PER_CLOUD)
        typical_level = _weighted_median(levels[certain_paired], weights)
        near_levels = _levels_near(heights_m, typical_level)
        near_scores, best_near = _best_levels(ground, points, offsets[near_levels])
        scores = np.where(is_certain, scores, near_scores)
        levels = np.where(is_certain, levels, near_levels[best_near])
        levels[is_certain & ~certain_paired] = typical_level
    paired = certain_paired | (~is_certain & (scores >= _min_score_possible(ground)))

    cloud_zone = grow(has_flag(flags, CERTAIN_CLOUD), _NEAR_CERTAIN_PIXELS)
    in_paired_cloud = paired[pixels.clouds]
    cloud_zone[pixels.rows[in_paired_cloud], pixels.cols[in_paired_cloud]] = True

    has_height = paired | (is_certain & certain_paired.any())
    casting = pixels.subset(has_height[pixels.clouds])
    shadow_zone = _project_outlines(casting, offsets[levels], ground.shape)
    observed = has_flag(flags, OBSERVED)
    if sizes[certain_paired].sum() > _CLOUDY_SHARE * observed.sum():
        shadow_zone |= _shaded_from_outside(observed, offsets[typical_level])

    cloud_count = int((is_certain | paired).sum())
    return CloudPairs(cloud_zone, shadow_zone, cloud_count, heights_m[levels[paired]])


def _label_clouds(flags: np.ndarray) -> tuple[_CloudPixels, np.ndarray]:
    """Group the bright pixels into clouds. Also tell which clouds have a certain pixel."""
    bright = has_flag(flags, CERTAIN_CLOUD | POSSIBLE_CLOUD)
    labels, cloud_count = ndimage.label(bright, np.ones((3, 3)))
    rows, cols = (indices.astype(np.int32) for indices in np.nonzero(bright))
    clouds = labels[bright] - 1
    certain_pixels = has_flag(flags[bright], CERTAIN_CLOUD)
    is_certain = np.bincount(clouds[certain_pixels], minlength=cloud_count) > 0
    return _CloudPixels(rows, cols, clouds, cloud_count), is_certain


def _draw_points(pixels: _CloudPixels, sizes: np.ndarray) -> _CloudPixels:
    """Draw the pixels that stand for each cloud in the search."""
    probabilities = _POINTS_PER_CLOUD / np.maximum(sizes, _POINTS_PER_CLOUD)
    expected_points = float(probabilities @ sizes)
    probabilities *= min(1, _MAX_POINTS / max(1, expected_points))
    draws = np.random.default_rng(0).random(len(pixels.clouds))
    return pixels.subset(draws < probabilities[pixels.clouds])


def _classify_ground(flags: np.ndarray) -> np.ndarray:
    """Return _LIT_GROUND, _DARK_GROUND or 0 for each pixel, within a border of one pixel of 0."""
    bright = has_flag(flags, CERTAIN_CLOUD | POSSIBLE_CLOUD)
    lit_water = (flags & (DARK | WATER)) == WATER
    can_show_shadow = has_flag(flags, OBSERVED) & ~bright & ~lit_water
    ground = np.where(has_flag(flags, DARK), np.uint8(_DARK_GROUND), np.uint8(_LIT_GROUND))
    return np.pad(ground * can_show_shadow, 1)


def _trial_heights(
    pixel_steps_m: tuple[float, float], sun: SunPosition, height_range_m: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights to try, and for each the rows and columns from a cloud to its shadow."""
    lowest_m, highest_m = height_range_m
    azimuth = math.radians(sun.azimuth)
    away_from_sun = -np.array([math.cos(azimuth), math.sin(azimuth)])
    pixels_per_m = away_from_sun / pixel_steps_m / math.tan(math.radians(sun.elevation))
    span_pixels = int(np.abs(pixels_per_m).max() * (highest_m - lowest_m))
    heights_m = np.linspace(lowest_m, highest_m, min(_MAX_TRIAL_HEIGHTS, span_pixels + 2))
    return heights_m, np.rint(heights_m[:, None] * pixels_per_m).astype(np.int32)


def _best_levels(
    ground: np.ndarray, points: _CloudPixels, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cloud's best score, and the index of the first offset that gives it."""
    best_scores = np.zeros(points.cloud_count)
    best_levels = np.zeros(points.cloud_count, int)
    for level, offset in enumerate(offsets):
        ground_classes = ground[_move_pixels(points, offset, ground.shape)]
        counts = np.bincount(3 * points.clouds + ground_classes, minlength=3 * points.cloud_count)
        _, lit, dark = counts.reshape(-1, 3).T
        scores = dark / (lit + dark + _PRIOR_POINTS)
        best_levels[scores > best_scores] = level
        best_scores = np.maximum(scores, best_scores)
    return best_scores, best_levels


def _weighted_median(levels: np.ndarray, weights: np.ndarray) -> int:
    order = np.argsort(levels)
    cumulative = weights[order].cumsum()
    return int(levels[order][cumulative.searchsorted(cumulative[-1] / 2)])


def _levels_near(heights_m: np.ndarray, level: int) -> np.ndarray:
    lowest_m = heights_m[level] / _HEIGHT_RATIO
    highest_m = heights_m[level] * _HEIGHT_RATIO
    return np.flatnonzero((heights_m >= lowest_m) & (heights_m <= highest_m))


def _min_score_possible(ground: np.ndarray) -> float:
    """Return the score that pairs a possible cloud.

    The more ground is dark, as under a low sun, the easier it is to find some by chance.
    """
    dark_share = np.mean(ground[ground > 0] == _DARK_GROUND) if ground.any() else 0
    return float(_MIN_SCORE_POSSIBLE + 2 * dark_share * (1 - _MIN_SCORE_POSSIBLE))


def _project_outlines(
    pixels: _CloudPixels, cloud_offsets: np.ndarray, padded_shape: tuple[int, ...]
) -> np.ndarray:
    """Mark where the clouds' pixels fall, each moved by its cloud's offset, with some slack."""
    outlines = np.zeros(padded_shape, bool)
    outlines[_move_pixels(pixels, cloud_offsets[pixels.clouds].T, padded_shape)] = True
    return grow(outlines[1:-1, 1:-1], _SHADOW_SLACK_PIXELS)


def _shaded_from_outside(observed: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Mark the ground whose cloud would lie outside the scene."""
    footprint = ndimage.binary_fill_holes(observed)
    return np.asarray(~ndimage.shift(footprint, offset * _BORDER_REACH, order=0))


def _move_pixels(
    pixels: _CloudPixels, offset: np.ndarray, padded_shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return where moved pixels land in an image with a border of one, which takes the rest."""
    height, width = padded_shape
    down, across = offset
    rows = (pixels.rows + down + 1).clip(0, height - 1)
    cols = (pixels.cols + across + 1).clip(0, width - 1)
    return rows, cols
