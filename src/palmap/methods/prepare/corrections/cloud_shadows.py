"""Pairs clouds with their shadows, by the sun's direction and over a range of heights."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from palmap.methods.prepare.corrections.clouds import (
    CERTAIN,
    DARK,
    OBSERVED,
    POSSIBLE,
    WATER,
    buffered,
)
from palmap.methods.prepare.inputs.raw_scene import Sun

_MOST_POINTS, _POINTS_A_CLOUD, _MOST_HEIGHTS = 200_000, 200, 400
_PAIRED, _UNSURE_PAIRED = 0.3, 0.5  # the share of a cloud's cast outline that must be dark
_FEWEST_POINTS = 3  # added to those that are judged, so that a speck cannot pair by chance
_NEAR, _SLACK = 3, 2  # pixels: from certain cloud to possible; around a cast outline
_CLOUDY = 0.01  # of a scene
_LIKE = 2.0  # the factor within which an unsure cloud lies as high as the sure ones


class Pairs(NamedTuple):
    """Where possible cloud counts as cloud, and dark ground as shadow; and the clouds' heights."""

    cloud: np.ndarray
    shadow: np.ndarray
    clouds: int
    heights: np.ndarray


def pair(
    flags: np.ndarray, metres: tuple[float, float], sun: Sun, heights: Sequence[float]
) -> Pairs:
    """Find each cloud's height as that at which its outline falls on most dark ground."""
    certain, bright = flags & CERTAIN > 0, flags & (CERTAIN | POSSIBLE) > 0
    labels, count = ndimage.label(bright, np.ones((3, 3)))
    rows, cols = (axis.astype(np.int32) for axis in np.nonzero(bright))
    owner = labels[bright] - 1
    sure = np.bincount(owner[certain[bright]], minlength=count) > 0
    elevation, azimuth = map(math.radians, sun)
    away = -np.array([math.cos(azimuth), math.sin(azimuth)]) / metres / math.tan(elevation)
    steps = min(_MOST_HEIGHTS, int(np.abs(away).max() * (heights[1] - heights[0])) + 2)
    tried = np.linspace(heights[0], heights[1], steps)
    casts = np.rint(tried[:, None] * away).astype(np.int32)

    # Ground is 0 where it cannot be judged, 1 where it is lit, and 2 where it is dark.
    ground = ((flags & OBSERVED > 0) & ~bright & (flags & (DARK | WATER) != WATER)).astype(np.uint8)
    ground = np.pad(ground << (flags & DARK > 0), 1)
    sizes = np.bincount(owner, minlength=count)
    chance = _POINTS_A_CLOUD / np.maximum(sizes, _POINTS_A_CLOUD)
    chance *= min(1, _MOST_POINTS / max(1, float(chance @ sizes)))
    drawn = np.random.default_rng(0).random(len(owner)) < chance[owner]
    points = rows[drawn], cols[drawn], owner[drawn]
    scores, best = _best_casts(ground, *points, count, casts)
    found = sure & (scores >= _PAIRED)
    if found.any():
        order = np.argsort(best[found])
        weights = np.minimum(sizes[found], _POINTS_A_CLOUD)[order].cumsum()
        usual = best[found][order][weights.searchsorted(weights[-1] / 2)]
        like = np.flatnonzero((tried <= tried[usual] * _LIKE) & (tried >= tried[usual] / _LIKE))
        own, at = _best_casts(ground, *points, count, casts[like])
        scores, best = np.where(sure, scores, own), np.where(sure, best, like[at])
        best[sure & ~found] = usual
    # The more ground is dark, as under a low sun, the easier it is to find some by chance.
    by_chance = np.mean(ground[ground > 0] == 2) if ground.any() else 0
    paired = found | (~sure & (scores >= _UNSURE_PAIRED + 2 * by_chance * (1 - _UNSURE_PAIRED)))

    cloud, shadow = buffered(certain, _NEAR), np.zeros(ground.shape, bool)
    cloud[rows[paired[owner]], cols[paired[owner]]] = True
    casting = (paired | (sure & found.any()))[owner]
    shadow[_landing(shadow, rows[casting], cols[casting], casts[best[owner[casting]]].T)] = True
    shadow = buffered(shadow[1:-1, 1:-1], _SLACK)
    seen = flags & OBSERVED > 0
    if sizes[found].sum() > _CLOUDY * seen.sum():  # so clouds lie beyond the border too
        cast = casts[usual] * 1.5
        shadow |= ~ndimage.shift(ndimage.binary_fill_holes(seen), cast, order=0)
    return Pairs(cloud, shadow, int((sure | paired).sum()), tried[best[paired]])


def _best_casts(
    ground: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    owner: np.ndarray,
    count: int,
    casts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    scores, best = np.zeros(count), np.zeros(count, int)
    for number, cast in enumerate(casts):
        under = ground[_landing(ground, rows, cols, cast)]
        _, lit, dark = np.bincount(3 * owner + under, minlength=3 * count).reshape(-1, 3).T
        score = dark / (lit + dark + _FEWEST_POINTS)
        best[score > scores], scores = number, np.maximum(score, scores)
    return scores, best


def _landing(
    padded: np.ndarray, rows: np.ndarray, cols: np.ndarray, cast: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return where moved pixels land in an image with a border of one, which takes the rest."""
    height, width = padded.shape
    return (rows + cast[0] + 1).clip(0, height - 1), (cols + cast[1] + 1).clip(0, width - 1)
