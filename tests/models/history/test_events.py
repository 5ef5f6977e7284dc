import numpy as np
import pytest

from palmap.core.changes import HISTORY_NAMES
from palmap.core.maps import MISSING
from palmap.models.history.events import CLEARS, PLANTS, describe_last_stand
from palmap.models.history.phases import Cover

# Forest, plantation and open land; "c" is open land in the year in which it is cleared, and "r" a
# plantation in the year in which it is cleared and planted.
LETTERS = {"F": (0, 0), "P": (1, 0), "o": (2, 0), "c": (2, CLEARS), "r": (1, CLEARS | PLANTS)}


@pytest.mark.parametrize(
    ("letters", "history", "clearing_year", "planting_year", "prior"),
    [
        ("FFFFFFFF", "stable forest", 0, 0, ""),
        ("ooocoooo", "other land", 0, 0, ""),
        ("rPPPPPPP", "plantation older than the record", 0, 0, ""),
        ("rrrPPPPP", "plantation older than the record", 0, 0, ""),  # first observed in 2003
        ("FFrPPPPP", "forest to plantation", 2003, 2003, "F"),
        ("FcooocoP", "forest to plantation", 2002, 2008, "F"),
        ("FcPPPPrP", "forest to plantation, replanted", 2007, 2007, "P"),
        ("oooooPPP", "other land to plantation", 0, 2006, "o"),
        ("ooocoPPP", "other land to plantation", 2004, 2006, "o"),
        ("PPPrPPPP", "replanting", 2004, 2004, "P"),
        ("PPcoPPPP", "replanting", 2003, 2005, "P"),
        ("FFFFcooo", "cleared without planting", 2005, 0, "F"),
        ("FFFFFcoo", "cleared, sequel not yet known", 2006, 0, "F"),
        ("FrPPPPPc", "cleared, sequel not yet known", 2008, 0, "P"),
        ("FcoooFFF", "regrowth", 2002, 0, "F"),
        ("oooooFFF", "regrowth", 0, 0, ""),
    ],
)
def test_each_history_is_told_apart_and_dated(
    letters, history, clearing_year, planting_year, prior
):
    classes, marks = np.array([LETTERS[letter] for letter in letters], "uint8").T[..., None]
    stand = describe_last_stand(classes, marks, list(Cover), np.c_[2001:2009])
    assert HISTORY_NAMES[stand.history.item()] == history
    assert (stand.clearing_year, stand.planting_year) == (clearing_year, planting_year)
    assert stand.prior_class == (LETTERS[prior][0] if prior else MISSING)


def test_a_pixel_without_classes_has_no_history():
    blank = np.full((3, 1), MISSING, "uint8")
    assert describe_last_stand(blank, blank, list(Cover), np.c_[1:4]) == (0, 0, MISSING, MISSING)
