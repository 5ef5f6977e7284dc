"""The states of a history, with what is expected of each before any training.

Land is either settled in one of the legend's classes, or in a phase: one of the first years after a
clearing or a planting. A classifier takes a young stand for shrub, so a phase says what it looks
like, apart from what it is.

Values of the canopy index are in units of NBR, and count from that of a closed canopy.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple


class Cover(IntEnum):
    """The part that a class plays in a history."""

    FOREST = 0
    PLANTATION = 1
    OPEN = 2


class Phase(NamedTuple):
    """One year of the way from a clearing to settled land.

    Attributes:
        cover: What the land is.
        looks: How often a classifier takes it for forest, for plantation and for open land.
        step: The index is expected at `step` + `persistence` * that of the year before.
        spread: The standard deviation around that, besides the pixel's own noise.
        level: The index where there is no year before to compare with.
        clears: Whether the vegetation is removed in this year.
        plants: Whether a stand is planted in this year.
    """

    cover: Cover
    looks: tuple[float, float, float]
    step: float
    persistence: float
    spread: float
    level: float
    clears: bool = False
    plants: bool = False


_OPEN = Cover.OPEN
_PLANTED = Cover.PLANTATION
PHASES = {
    "cleared": Phase(_OPEN, (0.2, 0.1, 0.7), -0.3, 0.4, 0.1, -0.35, clears=True),
    "partly cleared": Phase(_OPEN, (0.2, 0.1, 0.7), -0.14, 0.9, 0.05, -0.15, clears=True),
    "fallow 1": Phase(_OPEN, (0.2, 0.1, 0.7), -0.03, 0.75, 0.06, -0.3),
    "fallow 2": Phase(_OPEN, (0.22, 0.15, 0.63), -0.03, 0.75, 0.04, -0.25),
    "regrowing": Phase(_OPEN, (0.3, 0.15, 0.55), 0, 0.8, 0.03, -0.15),
    "cleared and planted": Phase(_PLANTED, (0.1, 0.2, 0.7), -0.28, 0.3, 0.08, -0.35, True, True),
    "planted": Phase(_PLANTED, (0.1, 0.2, 0.7), -0.12, 0.5, 0.05, -0.35, plants=True),
    "replanted": Phase(_PLANTED, (0.1, 0.3, 0.6), -0.28, 0.3, 0.08, -0.35, True, True),
    "young 2": Phase(_PLANTED, (0.1, 0.3, 0.6), 0, 0.6, 0.04, -0.22),
    "young 3": Phase(_PLANTED, (0.1, 0.5, 0.4), 0, 0.6, 0.03, -0.14),
    "young 4": Phase(_PLANTED, (0.1, 0.65, 0.25), 0, 0.65, 0.02, -0.09),
    "young 5": Phase(_PLANTED, (0.1, 0.8, 0.1), 0, 0.7, 0.01, -0.06),
}

# The weight of each step from one year to the next. A cover stands for its settled classes, which
# share the weight, and each of those stays as it is with a weight of 1.
TransitionWeights = dict[Cover | str, dict[Cover | str, float]]
TRANSITIONS: TransitionWeights = {
    Cover.FOREST: {
        "cleared": 0.02,
        "partly cleared": 0.01,
        "cleared and planted": 0.005,
        Cover.FOREST: 0.01,
        Cover.PLANTATION: 1e-4,
        Cover.OPEN: 1e-3,
    },
    Cover.PLANTATION: {"cleared": 0.003, "replanted": 0.03, Cover.FOREST: 1e-5, Cover.OPEN: 1e-4},
    Cover.OPEN: {
        "cleared": 0.001,
        "cleared and planted": 0.005,
        "planted": 0.002,
        Cover.FOREST: 1e-3,
        Cover.PLANTATION: 1e-4,
        Cover.OPEN: 0.05,
    },
    "cleared": {"fallow 1": 0.75, "planted": 0.25},
    "partly cleared": {
        "cleared": 0.2,
        "fallow 1": 0.65,
        "cleared and planted": 0.1,
        "planted": 0.05,
    },
    "fallow 1": {"fallow 2": 0.7, "planted": 0.25, Cover.OPEN: 0.05},
    "fallow 2": {"regrowing": 0.5, "planted": 0.05, Cover.FOREST: 0.03, Cover.OPEN: 0.4},
    "regrowing": {
        "cleared": 0.01,
        "regrowing": 0.6,
        "cleared and planted": 0.005,
        Cover.FOREST: 0.1,
        Cover.OPEN: 0.3,
    },
    "cleared and planted": {"young 2": 1},
    "planted": {"young 2": 1},
    "replanted": {"young 2": 1},
    "young 2": {"young 3": 1},
    "young 3": {"young 4": 0.8, Cover.PLANTATION: 0.2},
    "young 4": {"young 5": 0.8, Cover.PLANTATION: 0.2},
    "young 5": {"replanted": 0.02, "young 5": 0.3, Cover.PLANTATION: 0.7},
}


def phases_for(covers: Sequence[Cover]) -> tuple[str, ...]:
    """Return the phases that a legend can map: it needs trees, and a class of the phase's cover."""
    if set(covers) == {Cover.OPEN}:
        return ()
    return tuple(name for name, phase in PHASES.items() if phase.cover in covers)
