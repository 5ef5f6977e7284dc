"""How sure the year of an event is."""

from typing import NamedTuple

import numpy as np

_COVERAGE = 0.9


class DatedEvents(NamedTuple):
    """Events of one kind, as (event,) arrays. Years are rows of the record.

    Attributes:
        pixel: Where it happens.
        row: Its year in the likeliest history.
        earliest, latest: The ends of its 90 % interval, given that it happened.
        probability: That it happened, in any year nearer to it than to another of its kind.
    """

    pixel: np.ndarray
    row: np.ndarray
    earliest: np.ndarray
    latest: np.ndarray
    probability: np.ndarray


def date_events(happens: np.ndarray, probabilities: np.ndarray, lag: float = 0.0) -> DatedEvents:
    """List the events of one kind, by pixel and year.

    Args:
        happens: (year, pixel) bool, where the likeliest history has one.
        probabilities: (year, pixel) that such an event first shows in the year.
        lag: The probability that one happened in the year before it shows.
    """
    pixels, rows = np.nonzero(happens.T)
    is_followed = pixels[:-1] == pixels[1:]
    is_past_middle = 2 * np.arange(len(happens))[:, None] > rows[:-1] + rows[1:]
    weights = probabilities[:, pixels].astype(float)
    weights[:, :-1] *= ~(is_followed & is_past_middle)
    weights[:, 1:] *= ~is_followed | is_past_middle
    weights = _nearest_whole(rows, weights)
    total = weights.sum(axis=0)

    shares = weights / np.maximum(total, np.finfo(float).tiny)
    lagged = lag * shares[1:]
    shares[1:] -= lagged
    shares[:-1] += lagged
    return DatedEvents(pixels, rows, *_interval_around(rows, shares), total)


def _nearest_whole(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Keep (year, event) probabilities up to a sum of 1, from each event's row outwards.

    What is left over is of another event, such as a second fall in land that is cleared already.
    """
    by_distance = np.abs(np.arange(len(weights))[:, None] - rows).argsort(axis=0, kind="stable")
    cumulative = np.take_along_axis(weights, by_distance, axis=0).cumsum(axis=0).clip(max=1)
    kept = np.empty_like(weights)
    np.put_along_axis(kept, by_distance, np.diff(cumulative, axis=0, prepend=0), axis=0)
    return kept


def _interval_around(rows: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shortest runs of years around some rows that hold about 90 % of the shares.

    Whole years seldom add up to just that. To ask for at least 90 % would hold the true year far
    more often than it says, so a year is added only if it brings the sum nearer.

    Args:
        rows: (event,) the year that each interval must hold.
        shares: (year, event) probabilities that sum to 1.
    """
    events = np.arange(len(rows))
    cumulative = np.concatenate([np.zeros_like(shares[:1]), shares.cumsum(axis=0)])
    earliest = rows.copy()
    latest = rows.copy()
    held = shares[rows, events]
    for length in range(2, len(shares) + 1):
        starts = (rows - np.arange(length)[:, None]).clip(0, len(shares) - length)
        sums = cumulative[starts + length, events] - cumulative[starts, events]
        best = sums.argmax(axis=0)
        is_nearer = np.abs(sums[best, events] - _COVERAGE) < _COVERAGE - held
        earliest[is_nearer] = starts[best, events][is_nearer]
        latest[is_nearer] = earliest[is_nearer] + length - 1
        held[is_nearer] = sums[best, events][is_nearer]
    return earliest, latest
