"""The names of changes of land cover, which several commands map or sample."""

from enum import IntEnum

# Between two years. The index is 2 * (forest in the earlier year) + (forest in the later year).
CHANGE_CLASSES = "stable non-forest", "regrowth", "loss", "stable forest"
CHANGE_CLASSES_WITH_PLANTATIONS = *CHANGE_CLASSES, "forest to plantation", "other plantation"


class History(IntEnum):
    """The kinds of history that `predict` tells apart. In history.tif, the code is one more."""

    STABLE_FOREST = 0
    OTHER_LAND = 1
    OLDER_PLANTATION = 2
    FOREST_TO_PLANTATION = 3
    CONVERTED_AND_REPLANTED = 4
    OTHER_TO_PLANTATION = 5
    REPLANTING = 6
    CLEARED = 7
    RECENTLY_CLEARED = 8
    REGROWTH = 9


_COLOUR_BY_HISTORY = {
    "stable forest": "#11633a",
    "other land": "#d9d4c7",
    "plantation older than the record": "#e69f00",
    "forest to plantation": "#d55e00",
    "forest to plantation, replanted": "#882255",
    "other land to plantation": "#f0e442",
    "replanting": "#cc79a7",
    "cleared without planting": "#332288",
    "cleared, sequel not yet known": "#56b4e9",
    "regrowth": "#44aa99",
}
HISTORY_NAMES = tuple(_COLOUR_BY_HISTORY)
HISTORY_COLOURS = tuple(_COLOUR_BY_HISTORY.values())

SINGLE_YEAR_NOTICE = "the record is a single year, so nothing can be dated"
