"""How sure the year of an event is."""

from typing import NamedTuple

import numpy as np

_COVERAGE = 0.9
# The model is surer than it should be, because years are less independent than it takes them for.
# So much of each year's probability is moved to each of the years beside it.
_BLUR = 0.1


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


def date_events(happens: np.ndarray, probabilities: np.ndarray) -> DatedEvents:
    """List the events of one kind, by pixel and year.

    Args:
        happens: (year, pixel) bool, where the likeliest history has one.
        probabilities: (year, pixel) of such an event. They are 0 in years that can have none.
    """
    pixels, rows = np.nonzero(happens.T)
    all_rows = np.arange(len(happens))[:, None]
    is_own = np.ones((len(happens), len(rows)), bool)
    is_followed = pixels[:-1] == pixels[1:]
    is_past_middle = 2 * all_rows > rows[:-1] + rows[1:]
    is_own[:, :-1] &= ~(is_followed & is_past_middle)
    is_own[:, 1:] &= ~is_followed | is_past_middle

    weights = probabilities[:, pixels].astype(float) * is_own
    blurred = weights * (1 - 2 * _BLUR)
    blurred[1:] += _BLUR * weights[:-1]
    blurred[:-1] += _BLUR * weights[1:]
    cumulative = np.cumsum(blurred * (weights > 0), axis=0)
    tail = cumulative[-1] * (1 - _COVERAGE) / 2
    has_weight = tail > 0
    earliest = np.where(has_weight, (cumulative > tail).argmax(axis=0), rows)
    latest = np.where(has_weight, (cumulative >= cumulative[-1] - tail).argmax(axis=0), rows)
    probability = weights.sum(axis=0).clip(max=1)
    return DatedEvents(
        pixels, rows, np.minimum(earliest, rows), np.maximum(latest, rows), probability
    )
