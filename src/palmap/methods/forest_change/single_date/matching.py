"""Sets another year's limits so that its probabilities are nearest to a reference (section 7.2)."""

from typing import NamedTuple

import numpy as np

from palmap.methods.forest_change.single_date.thresholds import probability

LEAST_PIXELS = 20  # of forest, and of non-forest
_EACH = 2000
_LINES = 200
_GAINS = 0.4, 2.5  # by which an index may differ between years


class Match(NamedTuple):
    """The limits, the mean absolute difference that is left, and the share set aside as change."""

    limits: np.ndarray
    difference: float
    changed: float


def match(new: np.ndarray, old: np.ndarray, limits: np.ndarray, seed: int) -> Match | None:
    """Fit limits to (index, pixel) values, given the reference's values and limits.

    Real change must not drag the limits. So they start from a robust line between the two years,
    and pixels that lie off it and have changed class are set aside. What is left is the matching
    region. Return None if it lacks forest or non-forest.
    """
    rng, target = np.random.default_rng(seed), probability(old, limits)
    seen = ~np.isnan(target + new.sum(axis=0))
    kinds = [np.flatnonzero(seen & marks) for marks in (target > 0.5, target <= 0.5)]
    if min(map(len, kinds)) < LEAST_PIXELS:
        return None
    drawn = np.concatenate([rng.choice(own, _EACH, replace=len(own) < _EACH) for own in kinds])
    new, old, target = new[:, drawn], old[:, drawn], target[drawn]
    lines = [_line(before, after, rng) for before, after in zip(old, new, strict=True)]
    start = np.array(
        [gain * own + offset for own, (gain, offset, _) in zip(limits, lines, strict=True)]
    )
    off = np.any([strays for _, _, strays in lines], axis=0)
    kept = ~(off & ((probability(new, start) > 0.5) != (target > 0.5)))
    fitted = _descend(new[:, kept], target[kept], start)
    difference = np.abs(probability(new[:, kept], fitted) - target[kept]).mean()
    return Match(fitted, float(difference), float(1 - kept.mean()))


def as_if_in(values: np.ndarray, own: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Stretch (index, pixel) values, so that `limits` give them what their `own` did."""
    stretched = np.empty_like(values)
    for row, index, old, new in zip(stretched, values, own, limits, strict=True):
        beyond = (index - index.clip(old[0], old[-1])) * np.ptp(new) / max(np.ptp(old), 1e-12)
        row[:] = np.interp(index, old, new) + beyond
    return stretched


def _line(
    x: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> tuple[float, float, np.ndarray]:
    """Fit y = gain x + offset to the nearest 60 % of the pixels, and mark those far from it.

    The first half of the pixels is forest, so each trial line joins a pixel of either class.
    """
    one, other = rng.integers(_EACH, size=(2, _LINES)) + np.array([[0], [_EACH]])
    with np.errstate(divide="ignore", invalid="ignore"):
        gains = np.r_[
            1, np.nan_to_num((y[one] - y[other]) / (x[one] - x[other]), nan=1).clip(*_GAINS)
        ]
    offsets = np.r_[0, y[one] - gains[1:] * x[one]]
    misses = np.abs(y[::4] - gains[:, None] * x[::4] - offsets[:, None])
    best = np.quantile(misses, 0.6, axis=1).argmin()
    gain, offset = gains[best], offsets[best]
    for _ in range(2):
        miss = np.abs(y - gain * x - offset)
        near = miss <= 3 * np.quantile(miss, 0.6) + 1e-6 * x.std()
        if x[near].std() > 0:  # both years are noisy, so neither is regressed on the other
            gain = np.clip(y[near].std() / x[near].std(), *_GAINS)
        offset = np.median(y[near] - gain * x[near])
    return gain, offset, ~near


def _descend(values: np.ndarray, target: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Move limits, singly and by sides, in ever smaller steps, while the difference falls."""
    moves = np.r_[np.eye(4), [[1, 1, 0, 0], [0, 0, 1, 1]]]
    limits, steps = limits.copy(), np.ptp(limits, axis=1) / 16
    for halvings in np.arange(6).repeat(2):
        for number in range(len(limits)):
            others = probability(np.delete(values, number, 0), np.delete(limits, number, 0))
            own = values[number, None]
            lowest = np.abs(
                np.minimum(others, probability(own, limits[number, None])) - target
            ).sum()
            for move in np.r_[moves, -moves] * steps[number] / 2**halvings:
                trial = np.sort(limits[number] + move)
                cost = np.abs(np.minimum(others, probability(own, trial[None])) - target).sum()
                if cost < lowest - 0.1:
                    limits[number], lowest = trial, cost
    return limits
